# Two gateways on one Redis, with Prometheus and Grafana. docs/operations.md has the commands.
name: tokenward

x-gateway: &gateway
  build: { context: .., dockerfile: deploy/Dockerfile }
  environment:
    ADMIN_TOKEN: ${ADMIN_TOKEN:?put it in deploy/.env}
    MASTER_SECRET: ${MASTER_SECRET:?put it in deploy/.env}
    REDIS_PASSWORD: ${REDIS_PASSWORD:?put it in deploy/.env}
  depends_on: [redis, app]
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Longer than server.drain_timeout.
  stop_grace_period: 35s
  restart: unless-stopped

services:
  gateway-a:
    <<: *gateway
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./gateway.toml:/etc/tokenward/gateway.toml:ro", "gateway-a:/var/lib/tokenward"]
  gateway-b:
    <<: *gateway
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["./gateway.toml:/etc/tokenward/gateway.toml:ro", "gateway-b:/var/lib/tokenward"]

  # It echoes the request, so that you can see the identity headers.
  app:
    image: traefik/whoami:v1.10

  redis:
    image: redis:7.2
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD}"]
    volumes: ["redis:/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?put it in deploy/.env}
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/tokenward.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/tokenward.yaml:ro
      - ./grafana/dashboard.json:/var/lib/grafana/dashboards/tokenward.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  gateway-a:
  gateway-b:
  redis:
