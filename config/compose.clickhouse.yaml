# Adds ClickHouse to compose.yaml, for the calls:
#   export CLICKHOUSE_PASSWORD=$(openssl rand -hex 24)    # and the two that compose.yaml needs
#   docker compose -f config/compose.yaml -f config/compose.clickhouse.yaml up --build
x-replica: &replica
  depends_on:
    clickhouse: {condition: service_healthy}
  environment:
    PROMPTGATE_CLICKHOUSE_URL: http://promptgate@clickhouse:8123/promptgate
    CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?set it to a long random text}

services:
  clickhouse:
    image: clickhouse/clickhouse-server:26.11
    restart: unless-stopped
    environment:
      CLICKHOUSE_USER: promptgate
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?set it to a long random text}
    healthcheck:
      test: [CMD, wget, --quiet, --spider, "http://127.0.0.1:8123/ping"]
      interval: 2s
      retries: 30
    ulimits: {nofile: 262144}
    volumes: ["clickhouse:/var/lib/clickhouse"]

  first: *replica
  second: *replica

volumes:
  clickhouse:
