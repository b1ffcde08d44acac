# Three gateways on a Redis that you run. docs/operations.md says how to make the Secret `tokenward`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: tokenward
data:
  gateway.toml: |
    [server]
    listen = "0.0.0.0:8080"
    threads = 2
    data_dir = "/var/lib/tokenward"
    # Time for the pod to leave every load balancer, and then for its requests to finish.
    drain_delay = "10s"
    drain_timeout = "30s"

    [admin]
    token = { file = "/run/secrets/tokenward/admin-token" }

    [metrics]
    listen = "0.0.0.0:9464"

    [log]
    format = "json"

    [store]
    url = { file = "/run/secrets/tokenward/redis-url" }

    [signing]
    master_secret = { file = "/run/secrets/tokenward/master-secret" }

    [upstreams.app]
    servers = ["app:80"]

    [[routes]]
    path = "/login"
    upstream = "app"
    auth = "none"
    login = "default"

    [[routes]]
    path = "/"
    upstream = "app"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tokenward
spec:
  replicas: 3
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: tokenward }
  template:
    metadata:
      labels: { app: tokenward }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464" }
    spec:
      # Longer than drain_delay and drain_timeout together.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: tokenward }
      containers:
        - name: tokenward
          # Build deploy/Dockerfile, and name your copy here.
          image: tokenward:0.1.0
          ports:
            - { name: http, containerPort: 8080 }
            - { name: metrics, containerPort: 9464 }
          # A store outage fails every pod's /readyz at once. Half a minute rides out a failover, during
          # which clients are better off with the gateway's 503 and Retry-After than with no endpoint.
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 3
            failureThreshold: 10
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 10
          resources:
            requests: { cpu: "1", memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # Whole folders and no subPath, or Kubernetes would not update the files.
          volumeMounts:
            - { name: config, mountPath: /etc/tokenward, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/tokenward, readOnly: true }
            - { name: data, mountPath: /var/lib/tokenward }
      volumes:
        # Each pod notes here which data Redis had. If Redis loses it while no pod exists, nobody notices.
        - name: data
          emptyDir: {}
        - name: config
          configMap: { name: tokenward }
        - name: secrets
          secret: { secretName: tokenward, defaultMode: 0440 }
---
apiVersion: v1
kind: Service
metadata:
  name: tokenward
spec:
  selector: { app: tokenward }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tokenward
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: tokenward }
