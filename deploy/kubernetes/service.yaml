# For Prometheus to find each worker. A ServiceMonitor that selects it names the job csm-stream, as the rules expect.
apiVersion: v1
kind: Service
metadata:
  name: csm-stream
  labels: {app.kubernetes.io/name: csm-stream}
spec:
  clusterIP: None
  # A worker that is not ready is the one whose metrics matter most.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: csm-stream}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
