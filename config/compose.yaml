# Two replicas on one PostgreSQL, at ports 4400 and 4401:
#   export PROMPTGATE_ADMIN_KEY=$(openssl rand -hex 24) PGPASSWORD=$(openssl rand -hex 24)
#   docker compose -f config/compose.yaml up --build
name: promptgate

x-replica: &replica
  build: ..
  restart: unless-stopped
  # Open calls run to their end, and the journal is then stored.
  stop_grace_period: 16m
  depends_on:
    postgres: {condition: service_healthy}
  environment:
    PROMPTGATE_ADMIN_KEY: ${PROMPTGATE_ADMIN_KEY:?set it to a long random text}
    PROMPTGATE_DATABASE_URL: postgres://promptgate@postgres/promptgate
    PGPASSWORD: ${PGPASSWORD:?set it to a long random text}
    OPENAI_API_KEY: ${OPENAI_API_KEY:-}
    ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: promptgate
      POSTGRES_PASSWORD: ${PGPASSWORD:?set it to a long random text}
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, promptgate]
      interval: 2s
      retries: 30
    volumes: ["postgres:/var/lib/postgresql/data"]

  # Each needs a volume of its own for its journal, so they cannot be one service that is scaled.
  first:
    <<: *replica
    ports: ["127.0.0.1:4400:4400"]
    volumes: ["first:/data"]
  second:
    <<: *replica
    ports: ["127.0.0.1:4401:4400"]
    volumes: ["second:/data"]

volumes:
  postgres:
  first:
  second:
