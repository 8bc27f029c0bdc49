global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules and dashboards find the workers by "csm-stream" in the job's name.
  - job_name: csm-stream
    static_configs:
      - targets: ["monitor:9464"]
        # Alerts link to the live page at this address, so it is the one that a browser can reach.
        labels: {instance: "127.0.0.1:9464"}
