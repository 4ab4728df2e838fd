# The host names are those of ../compose.yml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml
  # - rules-silent.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # Each instance exports only its own units, so scrape every one, and never a load balancer.
  - job_name: fleet-monitor
    static_configs:
      - targets: ["monitor:9350"]
    # With http.cert_file and http.username:
    # scheme: https
    # tls_config: {ca_file: ca.pem}
    # basic_auth: {username: prometheus, password_file: password}
