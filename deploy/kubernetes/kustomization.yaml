apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - secret.yaml
  - deployment.yaml
  - disruption-budget.yaml
  - service.yaml
  # With the Prometheus Operator:
  # - service-monitor.yaml
images:
  # Set newName to where you pushed the image.
  - name: csm-stream
    newName: csm-stream
