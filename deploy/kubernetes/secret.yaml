# A placeholder. Keep the real password out of version control: create this Secret by your own means.
apiVersion: v1
kind: Secret
metadata:
  name: csm-stream
stringData:
  sasl-password: change-me
