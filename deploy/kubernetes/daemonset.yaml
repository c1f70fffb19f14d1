# shmqd on every node, delivering the log of every container to OpenSearch.
# Set the image and OPENSEARCH; docs/containers.md explains the rest.
#
#   kubectl apply -f daemonset.yaml
#   kubectl create secret generic shmqd-opensearch --namespace shmq --from-file=password --from-file=ca.crt
apiVersion: v1
kind: Namespace
metadata:
  name: shmq
  labels:
    # The stricter levels allow no hostPath.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: shmqd
  namespace: shmq
data:
  shmqd.toml: |
    expand = true
    metrics = "0.0.0.0:9464"
    state_dir = "/var/lib/shmq"
    # The next pod on this node delivers what is left, so a stop need not wait long.
    stop_timeout = "5s"

    [queue.pods]
    size = "64MiB"
    mode = "0600"
    fields = { node = "${NODE_NAME}" }
    redact = { keys = ["password", "authorization"] }
    time_field = "time"

    [[queue.pods.input]]
    type = "file"
    paths = ["/var/log/pods/*/*/*.log"]
    exclude = ["/var/log/pods/${POD_NAMESPACE}_${POD_NAME}_*/*/*.log"]
    start = "beginning"
    parse = "cri"

    [[queue.pods.sink]]
    type = "opensearch"
    endpoint = "${OPENSEARCH}"
    index = "logs-%Y.%m.%d"
    user = "shmqd"
    password = "${file:/run/secrets/shmqd/password}"
    ca_file = "/run/secrets/shmqd/ca.crt"
    spool = "1GiB"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: shmqd
  namespace: shmq
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: shmqd
  # A queue has one consumer, so the old pod must end before the new one starts.
  updateStrategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 10%}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shmqd
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      securityContext:
        # Root owns the kubelet's logs and the folders that it makes for a hostPath. It needs no capability for them.
        runAsUser: 0
        runAsGroup: 0
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: shmqd
          image: registry.example.com/shmq
          args: [--config, /etc/shmq/shmqd.toml]
          env:
            - {name: OPENSEARCH, value: "https://opensearch.example.com:9200"}
            - {name: SHMQ_DIR, value: /run/shmq}
            - {name: POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
          ports:
            - {name: shmq-metrics, containerPort: 9464}
          # Not /healthz: an outage of OpenSearch would restart every pod, and hold up a rollout.
          startupProbe:
            httpGet: {path: /livez, port: 9464}
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /livez, port: 9464}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /livez, port: 9464}
            timeoutSeconds: 5
          resources:
            # The queue counts as this container's memory.
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: logs, mountPath: /var/log/pods, readOnly: true}
            - {name: queues, mountPath: /run/shmq}
            - {name: state, mountPath: /var/lib/shmq}
            - {name: config, mountPath: /etc/shmq, readOnly: true}
            - {name: secret, mountPath: /run/secrets/shmqd, readOnly: true}
      volumes:
        - name: logs
          hostPath: {path: /var/log/pods, type: Directory}
        # These two outlive the pod, and are not those of a shmqd.service on the node.
        - name: queues
          hostPath: {path: /run/shmq-pods, type: DirectoryOrCreate}
        - name: state
          hostPath: {path: /var/lib/shmq-pods, type: DirectoryOrCreate}
        - name: config
          configMap: {name: shmqd}
        - name: secret
          secret: {secretName: shmqd-opensearch, defaultMode: 0400}
