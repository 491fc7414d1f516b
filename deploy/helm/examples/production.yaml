# Behind a core, with the servers of cloudnative-pg.yaml and nats.yaml.
image:
  repository: registry.example.org/tocsin
secrets:
  TOCSIN_DATABASE_URL: {name: tocsin-database-app, key: uri}
  # nats://TOKEN@nats:4222
  TOCSIN_NATS_URL: {name: tocsin-nats, key: url}
settings:
  TOCSIN_IDMS_JWKS: https://idms.example.org/jwks
  TOCSIN_IDMS_ISSUER: https://idms.example.org
  TOCSIN_RETENTION_DAYS: 400
  OTEL_EXPORTER_OTLP_ENDPOINT: http://collector.monitoring:4318
sip:
  core: sip:scscf.example.org;transport=tcp
  trusted: [192.0.2.0/24]
  advertise: tocsin.example.org:5060
  tls:
    secret: tocsin-sip
    hasAuthorities: true
    trusted: [mcptt.partner.example=partner.example]
    from: [203.0.113.0/24]
media:
  advertise: {10.0.1.11: 198.51.100.11, 10.0.1.12: 198.51.100.12}
roles:
  media:
    nodeSelector: {example.org/media: "true"}
networkPolicy:
  apiFrom:
    - namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: ingress}}

# Streets for the console, from a claim that you have made and filled:
# map: {claim: tocsin-map, file: region.pmtiles}
