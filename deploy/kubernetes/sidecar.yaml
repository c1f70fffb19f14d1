# shmqd beside an application that appends to its queue, delivering to an OpenTelemetry collector.
# It needs Kubernetes 1.29. Set the two images and COLLECTOR; docs/containers.md explains the rest.
#
#   kubectl create secret generic shmqd-collector --from-file=token
#   kubectl apply -f sidecar.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: shmqd-sidecar
data:
  shmqd.toml: |
    expand = true
    metrics = "0.0.0.0:9464"
    state_dir = "/var/lib/shmq"
    # The spool goes with the pod, so a stop keeps trying the collector.
    stop_timeout = "20s"

    [queue.app]
    size = "32MiB"
    history = "16MiB"
    fields = { namespace = "${POD_NAMESPACE}", pod = "${POD_NAME}", node = "${NODE_NAME}" }
    redact = { keys = ["password", "authorization"] }

    [[queue.app.sink]]
    type = "otlp"
    endpoint = "${COLLECTOR}"
    headers = { Authorization = "Bearer ${file:/run/secrets/shmqd/token}" }
    spool = "256MiB"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
    spec:
      # The usual 30 s for the application, and then stop_timeout and 10 s for shmqd.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        # The queue gets this group, and every container is in it, whatever its user.
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        - name: shmqd
          image: registry.example.com/shmq
          args: [--config, /etc/shmq/shmqd.toml]
          # This makes it a sidecar: it starts before the application, and is stopped after it.
          restartPolicy: Always
          env:
            - {name: COLLECTOR, value: "https://collector.example.com:4318"}
            - {name: SHMQ_DIR, value: /run/shmq}
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
          ports:
            - {name: shmq-metrics, containerPort: 9464}
          # The application starts when this passes, and so finds its queue.
          startupProbe:
            httpGet: {path: /livez, port: 9464}
            periodSeconds: 1
            failureThreshold: 60
          # Not /healthz, which fails with the collector. And no readinessProbe, which would decide for the whole pod.
          livenessProbe:
            httpGet: {path: /livez, port: 9464}
            timeoutSeconds: 5
          resources:
            # The volume `queues` counts as this container's memory.
            requests: {cpu: 50m, memory: 128Mi, ephemeral-storage: 512Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: queues, mountPath: /run/shmq}
            - {name: shmqd-state, mountPath: /var/lib/shmq}
            - {name: shmqd-config, mountPath: /etc/shmq, readOnly: true}
            - {name: shmqd-secret, mountPath: /run/secrets/shmqd, readOnly: true}
      containers:
        - name: app
          image: registry.example.com/app
          env:
            - {name: SHMQ_DIR, value: /run/shmq}
            - {name: SHMQ_QUEUE, value: app}
          securityContext:
            runAsUser: 1000
            runAsGroup: 1000
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: queues, mountPath: /run/shmq}
      volumes:
        # For the queue and its history.
        - name: queues
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
        - name: shmqd-state
          emptyDir: {}
        - name: shmqd-config
          configMap: {name: shmqd-sidecar}
        - name: shmqd-secret
          secret: {secretName: shmqd-collector, defaultMode: 0440}
