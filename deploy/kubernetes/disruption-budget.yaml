# Draining nodes takes one worker at a time, so that another is there to take its partitions.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: csm-stream
spec:
  maxUnavailable: 1
  # While Kafka is down no worker is ready, and that must not block a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: csm-stream}
