# Two replicas on your own PostgreSQL. docs/guides/deploy.md has the steps, and the Secret that this needs.
apiVersion: v1
kind: ConfigMap
metadata:
  name: promptgate
data:
  promptgate.toml: |
    log_format = "json"
    expand = "standalone"
---
apiVersion: v1
kind: Service
metadata:
  name: promptgate
spec:
  selector:
    app.kubernetes.io/name: promptgate
  ports:
    - {name: http, port: 4400, targetPort: http}
---
# Gives each replica a name. Prometheus must scrape them all.
apiVersion: v1
kind: Service
metadata:
  name: promptgate-replicas
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: promptgate
  ports:
    - {name: http, port: 4400, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: promptgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: promptgate
---
# Not a Deployment, because a replica that restarts must find its own journal again.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: promptgate
spec:
  replicas: 2
  # One replica that is not ready must not hold up the others.
  podManagementPolicy: Parallel
  serviceName: promptgate-replicas
  selector:
    matchLabels:
      app.kubernetes.io/name: promptgate
  template:
    metadata:
      labels:
        app.kubernetes.io/name: promptgate
    spec:
      # The preStop pause, timeouts.shutdown_seconds for open calls, and time to store the journal.
      terminationGracePeriodSeconds: 960
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: promptgate
      containers:
        - name: promptgate
          # Build the Dockerfile, and put your image's name here.
          image: registry.example.com/promptgate:0.2.0
          args: [serve]
          env:
            - {name: PROMPTGATE_LISTEN, value: "0.0.0.0:4400"}
            - {name: PROMPTGATE_DATA_DIR, value: /data}
            - {name: PROMPTGATE_CONFIG, value: /etc/promptgate/promptgate.toml}
            # Required. Otherwise each pod would create its own SQLite database and admin key.
            - name: PROMPTGATE_DATABASE_URL
              valueFrom: {secretKeyRef: {name: promptgate, key: PROMPTGATE_DATABASE_URL}}
            - name: PROMPTGATE_ADMIN_KEY
              valueFrom: {secretKeyRef: {name: promptgate, key: PROMPTGATE_ADMIN_KEY}}
          envFrom:
            - secretRef: {name: promptgate}
          ports:
            - {name: http, containerPort: 4400}
          # The first start of a release runs its migrations, which may read every stored call.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 1800
          # It stays ready while the database is down, because calls still work then.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # After SIGTERM new calls get a 503, so the Service must drop the pod first.
          lifecycle:
            preStop:
              exec: {command: [sleep, "10"]}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            # Twice limits.in_flight_bytes, and the rest of the gateway.
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/promptgate, readOnly: true}
      volumes:
        - name: config
          configMap: {name: promptgate}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # journal.max_bytes is 4 GiB.
          requests: {storage: 8Gi}
