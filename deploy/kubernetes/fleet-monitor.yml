apiVersion: v1
kind: ConfigMap
metadata:
  name: fleet-monitor
data:
  monitor.toml: |
    [records]
    unit = "tail"
    time = "timestamp"

    [[targets]]
    name = "fuel_flow"
    features = ["airspeed", "altitude"]

    [http]
    public_url = "https://fleet-monitor.example/"  # where people reach the Service; notifications link there

    [kafka]
    bootstrap_servers = "kafka:9092"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: fleet-monitor
spec:
  replicas: 2
  # Instances with other settings, or of another release, must not run side by side. See docs/runbook.md.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: fleet-monitor}
  template:
    metadata:
      labels: {app: fleet-monitor}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: monitor
          image: fleet-monitor:0.4.0  # build deploy/Dockerfile, and push it to your registry
          args: [run, -c, /etc/fleet-monitor/monitor.toml]
          envFrom:
            - secretRef: {name: fleet-monitor, optional: true}  # such as MONITOR_KAFKA__PASSWORD
          ports:
            - {name: http, containerPort: 9350}
          # With http.cert_file, give each probe `scheme: HTTPS`.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150  # a new pod compiles its loops before it answers
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            # Any replica may become the trainer, whose fits take a second core.
            # The daemon reads this memory limit, and refuses the units that would not fit. See docs/operations.md.
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/fleet-monitor, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            - {name: cache, mountPath: /var/cache/fleet-monitor}  # the image's NUMBA_CACHE_DIR
      volumes:
        - name: config
          configMap: {name: fleet-monitor}
        - name: tmp
          emptyDir: {}
        - name: cache
          emptyDir: {}
---
# Headless, so that Prometheus can find every replica, also those that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: fleet-monitor
  labels: {app: fleet-monitor}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: fleet-monitor}
  ports:
    - {name: http, port: 9350, targetPort: http}
---
# Only Prometheus may reach the fleet's data. Change the namespace to that of yours. Probes and port-forward still work.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fleet-monitor
spec:
  podSelector:
    matchLabels: {app: fleet-monitor}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - {port: http}
