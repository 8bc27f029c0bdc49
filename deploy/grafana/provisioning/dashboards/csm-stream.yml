apiVersion: 1
providers:
  - name: csm-stream
    folder: csm-stream
    type: file
    options:
      path: /etc/grafana/dashboards
