# Values for the NATS project's chart, for a release named nats. The Secret tocsin-nats holds the token.
config:
  cluster: {enabled: true, replicas: 3}
  # It keeps alerts while PostgreSQL is away. By default it would sync to the disk only every two minutes.
  jetstream:
    enabled: true
    fileStore: {pvc: {size: 2Gi}}
    merge: {sync_interval: always}
  merge:
    authorization: {token: << $TOKEN >>}
    # A replica that hangs gets its share of events until the server drops it.
    ping_interval: 1s
    ping_max: 3
container:
  env:
    TOKEN: {valueFrom: {secretKeyRef: {name: tocsin-nats, key: token}}}
podTemplate:
  topologySpreadConstraints:
    kubernetes.io/hostname: {maxSkew: 1, whenUnsatisfiable: DoNotSchedule}
natsBox: {enabled: false}
