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
