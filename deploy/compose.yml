# The whole stack on a simulated fleet: docker compose -f deploy/compose.yml up --build
name: fleet-monitor

x-monitor: &monitor
  build: {context: .., dockerfile: deploy/Dockerfile}
  environment:
    MONITOR_KAFKA__BOOTSTRAP_SERVERS: kafka:9092
    MONITOR_HTTP__PUBLIC_URL: http://127.0.0.1:9350/
  volumes:
    - ../monitor/simulate/demo.toml:/etc/fleet-monitor/monitor.toml:ro
  depends_on:
    kafka: {condition: service_healthy}
  restart: unless-stopped

services:
  kafka:
    image: apache/kafka:4.1.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  monitor:
    <<: *monitor
    command: [run, -c, /etc/fleet-monitor/monitor.toml]
    stop_grace_period: 30s
    ports: ["127.0.0.1:9350:9350"]

  fleet:
    <<: *monitor
    command: [simulate, -c, /etc/fleet-monitor/monitor.toml]

  prometheus:
    image: prom/prometheus:v3.5.0
    # A unit's dashboard looks back 90 days, and the default keeps 15.
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus, --storage.tsdb.retention.time=100d]
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  alertmanager:
    image: prom/alertmanager:v0.28.1
    volumes: ["./prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]
    ports: ["127.0.0.1:9093:9093"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
