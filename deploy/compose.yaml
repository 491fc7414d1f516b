# A lab on one machine, with the sample crew. In this folder:
#
#   printf 'POSTGRES_PASSWORD=%s\nTOCSIN_API_TOKEN=%s\n' $(openssl rand -hex 16) $(openssl rand -hex 16) > .env
#   docker compose up --detach                     # the console is on http://127.0.0.1:8080/
#   docker compose run client --user bob listen
#   docker compose run client --user alice alert crew
name: tocsin

x-tocsin: &tocsin
  image: ${TOCSIN_IMAGE:-localhost/tocsin}
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  environment:
    TOCSIN_DATABASE_URL: postgres://tocsin:${POSTGRES_PASSWORD:?}@postgres/tocsin
    TOCSIN_NATS_URL: nats://nats:4222
    TOCSIN_API_TOKEN: ${TOCSIN_API_TOKEN:?}
    TOCSIN_SIP_TRUSTED: 172.30.50.0/24
    TOCSIN_MEDIA_ADDRESS: 172.30.50.200

services:
  postgres:
    image: ${POSTGRES_IMAGE:-docker.io/library/postgres:17-bookworm}
    restart: unless-stopped
    environment: {POSTGRES_USER: tocsin, POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?}"}
    volumes: [postgres:/var/lib/postgresql/data]
  nats:
    image: ${NATS_IMAGE:-docker.io/library/nats:2.11}
    restart: unless-stopped
    command: [--config, /nats.conf]
    volumes: [./nats.conf:/nats.conf:ro, nats:/data]

  # Each is repeated until what it needs is there.
  migrate: {<<: *tocsin, command: [migrate], restart: on-failure, build: ..}
  import:
    <<: *tocsin
    command: [directory, import, /directory.json]
    restart: on-failure
    volumes: [../examples/directory.json:/directory.json:ro]

  edge: {<<: *tocsin, command: [serve, edge]}
  participating: {<<: *tocsin, command: [serve, participating]}
  controlling: {<<: *tocsin, command: [serve, controlling]}
  determination: {<<: *tocsin, command: [serve, determination]}
  iwf: {<<: *tocsin, command: [serve, iwf]}
  api: {<<: *tocsin, command: [serve, api], ports: ["127.0.0.1:8080:8080"]}
  media:
    <<: *tocsin
    command: [serve, media]
    stop_grace_period: 30s
    networks: {default: {ipv4_address: 172.30.50.200}}

  client:
    image: ${TOCSIN_IMAGE:-localhost/tocsin}
    profiles: [client]
    entrypoint: [tocsin, client, --server, "edge:5060"]

networks:
  default:
    ipam: {config: [{subnet: 172.30.50.0/24}]}
volumes:
  postgres: {}
  nats: {}
