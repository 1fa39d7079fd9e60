# A cluster of any size, whose nodes find each other by the service's DNS name.
# docs/deploying.md has the commands, and makes the two secrets.
services:
  node:
    build: .
    image: ${RUMORD_IMAGE:-rumord}
    deploy:
      replicas: 3
    environment:
      RUMORD_JOIN: node
      RUMORD_CLIENT: 0.0.0.0:4222
      RUMORD_KEY_FILE: /run/secrets/key
      RUMORD_TOKEN_FILE: /run/secrets/token
    # Each node's live page gets one of these ports, on this machine only. `docker compose port node 8222` names one.
    ports: ["127.0.0.1:${PAGE_PORTS:-8222-8321}:8222"]
    secrets: [key, token]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 15s

secrets:
  key:
    file: ${SECRETS_DIR:-.secrets}/key
  token:
    file: ${SECRETS_DIR:-.secrets}/token
