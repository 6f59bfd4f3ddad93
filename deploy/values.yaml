image:
  # Build the Dockerfile, push it to your registry, and name it here.
  repository: ""
  # By default, the chart's appVersion.
  tag: ""
  pullSecrets: []

# A Secret that you make. Each of its keys becomes a variable, and it must have ACTIVITY_API_KEYS.
secret: activity-service

# sqlite, or a URL such as cassandra://app:$(CASSANDRA_PASSWORD)@db1,db2,db3/activity?datacenter=dc1
# $(NAME) is a key of the Secret.
store: sqlite
# A Secret to mount at /tls, for the store's tls_ca, tls_cert and tls_key.
tlsSecret: ""

# On Cassandra. On SQLite there is always one.
replicas: 2
# On SQLite. It must be a block device, since locks are not safe on a network file system.
volume:
  size: 10Gi
  storageClass: ""

port: 8081
# More variables, such as ACTIVITY_WORKERS: 2. Allow about 1Gi for each worker.
settings: {}
resources:
  requests: {cpu: 500m, memory: 512Mi}
  limits: {memory: 1Gi}

# For all pods.
podAnnotations: {}
nodeSelector: {}
tolerations: []

ingress:
  # Without one there is no Ingress.
  host: ""
  className: ""
  tlsSecret: ""
  # Allow bodies of 8 MB and replies after 330 s, and keep paths out of the access log.
  annotations: {}

# A ServiceMonitor and the rules of alerts.yaml, for the Prometheus Operator.
prometheus:
  enabled: false
  # The key of the Secret that holds a root key with the scope read.
  key: PROMETHEUS_KEY
  # Those by which your Prometheus selects them.
  labels: {}

# Each gets a Deployment and a Service, named RELEASE-activity-service-NAME.
#   backups:
#     file: …                    # The TOML. Pass it with --set-file wrappers.backups.file=backups.toml
#     secret: backups-wrapper    # It has ACTIVITY_KEY, and the variables that the file names.
#     replicas: 2
#     port: 8090
#     metricsPort: 9090
#     resources: {}
wrappers: {}
