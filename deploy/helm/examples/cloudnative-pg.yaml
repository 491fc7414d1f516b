# For `kubectl apply`, with the CloudNativePG operator installed. It makes the Secret tocsin-database-app.
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: tocsin-database
spec:
  instances: 3
  postgresql:
    # Without a synchronous standby, a failover can lose alerts that have been accepted.
    synchronous: {method: any, number: 1}
    parameters:
      # Room for every role at its autoscaler's limit, during an upgrade.
      max_connections: "300"
      shared_buffers: 1GB
  bootstrap:
    initdb: {database: tocsin, owner: tocsin}
  storage: {size: 50Gi}
  resources:
    requests: {cpu: "2", memory: 4Gi}
    limits: {memory: 4Gi}
