apiVersion: apps/v1
kind: Deployment
metadata:
  name: assocd
  labels: &labels
    app.kubernetes.io/name: assocd
spec:
  # The autoscaler sets the number of replicas.
  selector:
    matchLabels: *labels
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8000"
    spec:
      # Otherwise the Service makes ASSOCD_PORT=tcp://..., which is not a port.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The drain time, the deadline, and the upload timeout three times: to receive, to send and to close.
      terminationGracePeriodSeconds: 130
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: assocd
          image: assocd:0.4.0 # push it to your registry, and name it here
          ports:
            - {name: http, containerPort: 8000}
          env:
            # Requests still arrive until every node has heard that the pod is going.
            - {name: ASSOCD_DRAIN_SECONDS, value: "5"}
            # Scraping by the annotations above cannot send a key.
            - {name: ASSOCD_METRICS_NEED_KEY, value: "false"}
            # No pod starts without this secret, so that a slip in its name cannot leave the service open.
            - name: ASSOCD_API_KEYS
              valueFrom:
                secretKeyRef: {name: assocd, key: api-keys}
          resources:
            # No limit on processor time: throttling would stall small requests during a long solve.
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 10Gi}
          startupProbe:
            httpGet: {path: /health/ready, port: http}
            periodSeconds: 2
            timeoutSeconds: 15
            failureThreshold: 150
          # The timeouts are long, so that a pod on an overloaded node is not restarted in the middle of its work.
          readinessProbe:
            httpGet: {path: /health/ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 15
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /health/live, port: http}
            periodSeconds: 10
            timeoutSeconds: 15
            failureThreshold: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp} # for the metrics of several workers
      volumes:
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 64Mi}
