image:
  # No image is published. Build the Dockerfile, and push it to your own registry.
  repository: tocsin
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# Variables that come from Secrets of yours. Each role gets only those that it uses.
secrets:
  TOCSIN_DATABASE_URL: {name: tocsin-database, key: uri}
  TOCSIN_API_TOKEN: {name: tocsin-tokens, key: api, optional: true}
  TOCSIN_IWF_TOKEN: {name: tocsin-tokens, key: iwf, optional: true}
  # See docs/security.md, which has the steps for a system that is running already.
  TOCSIN_SEALING_KEYS: {name: tocsin-sealing, key: keys, optional: true}
  TOCSIN_KMS_CLIENT_SECRET: {name: tocsin-tokens, key: kms, optional: true}

# Any other variable of docs/configuration.md, and the OTEL_ ones. One that is also under `secrets` is left out.
settings:
  TOCSIN_NATS_URL: nats://nats:4222
  TOKIO_WORKER_THREADS: 2

# Secrets with certificates and keys. Each is mounted at /etc/tocsin/NAME, for a setting to name.
files: []

# The console's street map: a PersistentVolumeClaim that every `api` pod can read, and the PMTiles file on it.
map: {claim: "", file: map.pmtiles}

sip:
  # The next hops of every request. Without any, this is a lab.
  core: ""
  # The networks of the core. Their P-Asserted-Identity counts, and the network policy lets them in.
  trusted: []
  # The load balancer's host and port, as peers see it. It is needed with a core outside the cluster.
  advertise: ""
  tls:
    # A kubernetes.io/tls Secret. It opens port 5061.
    secret: ""
    # Whether its ca.crt has the authorities of peers' certificates.
    hasAuthorities: false
    # Certificate names that make a peer trusted.
    trusted: []
    # Networks beyond `sip.trusted` that may reach port 5061.
    from: []
  service:
    # A LoadBalancer or NodePort keeps source addresses, provided that the balancer passes packets through.
    type: LoadBalancer
    annotations: {}

media:
  # Each pod uses its node's address, so there is one to a node. Turn it off where clients can reach pods' addresses.
  hostNetwork: true
  # For nodes behind one-to-one NAT: each node's own address, and the one that clients see.
  advertise: {}
  ports: {first: 20000, last: 29999}
  # The port of the probes and metrics, which has to be free on the node.
  httpPort: 18080
  # How long a terminating pod may take to hand its calls over.
  drainSeconds: 60

# How long a terminating edge, participating, api or iwf pod still serves, while load balancers notice that it is
# unready. Make it longer than your balancer's health checks take.
shutdownDelaySeconds: 30

# What every role has, unless it says otherwise under `roles`.
defaults:
  enabled: true
  replicas: 2
  autoscaling: {enabled: true, maxReplicas: 6, cpuPercent: 60}
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    # There is no CPU limit, because throttling would delay an alert.
    limits: {memory: 512Mi}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
  settings: {}

roles:
  edge: {}
  participating:
    resources: {requests: {memory: 256Mi}, limits: {memory: 1Gi}}
  controlling:
    # An adhoc alert to a million users takes about 950 MB.
    resources: {limits: {memory: 1536Mi}}
  determination:
    # Every replica takes every position, so more of them share only the criteria.
    autoscaling: {maxReplicas: 3}
    resources: {requests: {memory: 256Mi}, limits: {memory: 1Gi}}
  media:
    # On the nodes' network, a replica beyond their number stays pending, and holds up upgrades and drains.
    autoscaling: {enabled: false}
    resources: {requests: {cpu: 1}}
  iwf:
    resources: {requests: {cpu: 100m}}
  api:
    resources: {requests: {cpu: 100m}}

# Only what comes in is restricted. Most network plugins apply no policy to a pod on its node's network.
networkPolicy:
  enabled: true
  # Who may reach the HTTP port of every role.
  metricsFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}
  # Who may reach that of api and iwf, such as your ingress controller.
  apiFrom:
    - podSelector: {}
  # Who may reach that of participating, which serves handsets their documents: your ingress controller.
  xcapFrom: []

# For the Prometheus operator. The pods also have the usual prometheus.io annotations.
podMonitor:
  enabled: false
  labels: {}

# One PostgreSQL and one NATS of its own, without replication or backups.
evaluation:
  enabled: false
  postgresImage: docker.io/library/postgres:17-bookworm
  natsImage: docker.io/library/nats:2.11
  storage: 2Gi
  # With much less, alerts are refused while other pods keep its node busy.
  postgresCpu: 750m
  # An upgrade that turns `enabled` off is refused without this. The volume and its password stay until the uninstall.
  leave: false
