apiVersion: apps/v1
kind: Deployment
metadata:
  name: csm-stream
spec:
  # Workers beyond the input's number of partitions stand idle.
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: csm-stream}
  template:
    metadata:
      labels: {app.kubernetes.io/name: csm-stream}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # A worker takes up to 25 s to store its state.
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # numba reads compiled kernels only from a folder that it can also write to.
        - name: kernels
          image: csm-stream:0.1.0
          command: [cp, -R, /var/cache/csm-stream/., /kernels]
          resources:
            requests: {cpu: 100m, memory: 64Mi}
            limits: {cpu: "1", memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kernels, mountPath: /kernels}
      containers:
        - name: monitor
          image: csm-stream:0.1.0
          args: [run]
          envFrom:
            - configMapRef: {name: csm-stream}
          env:
            - {name: NUMBA_CACHE_DIR, value: /kernels}
            # What fits in the memory limit below, at a dozen channels; more streams wait in the state topic.
            - {name: CSM_STREAMS_IN_MEMORY, value: "1000"}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kernels, mountPath: /kernels}
            - {name: secret, mountPath: /etc/csm-stream, readOnly: true}
      volumes:
        - name: kernels
          emptyDir: {sizeLimit: 256Mi}
        - name: secret
          secret: {secretName: csm-stream}
