apiVersion: 1
providers:
  - name: fleet-monitor
    folder: fleet-monitor
    type: file
    options:
      path: /etc/grafana/dashboards
