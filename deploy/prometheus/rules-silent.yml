# Load this file only if your units always report, as turbines do. It would page for every parked aircraft.
groups:
  - name: fleet-monitor-silent
    rules:
      - alert: FleetUnitSilent
        expr: time() - max by (job, unit) (last_over_time(monitor_unit_last_heard_timestamp_seconds[15m])) > 3600
        for: 5m
        labels: {severity: warning, scope: unit}
        annotations:
          summary: "{{ $labels.unit }} has sent nothing for more than an hour"
          runbook: docs/runbook.md#fleetunitsilent
