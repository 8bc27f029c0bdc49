# Optional: it needs the Prometheus Operator. Add the label that your Prometheus selects ServiceMonitors by.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: csm-stream
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: csm-stream}
  endpoints:
    - {port: metrics, path: /metrics, interval: 15s}
