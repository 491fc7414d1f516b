# Everything within the cluster, without a SIP core. Any pod can be any user.
evaluation:
  enabled: true
sip:
  trusted: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16]
  service: {type: ClusterIP}
media:
  hostNetwork: false
shutdownDelaySeconds: 5
defaults:
  autoscaling: {enabled: false}
  resources: {requests: {cpu: 50m}}
roles:
  media:
    resources: {requests: {cpu: 100m}}
