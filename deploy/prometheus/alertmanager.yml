route:
  receiver: engineers
  group_by: [alertname, job, unit]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 24h
  routes:
    # FleetUnitDiagnosed says once for each unit what FleetUnitAnomalous says for each of its targets.
    - matchers: [alertname=~"FleetUnitAnomalous|FleetUnitInDrift"]
      receiver: nobody

receivers:
  - name: engineers
    webhook_configs:
      - url: http://127.0.0.1:5001/  # replace with your pager, chat or mail
  - name: nobody

inhibit_rules:
  # While the whole fleet has moved, the model says little about any one unit.
  - source_matchers: [alertname="FleetUnitInDrift"]
    target_matchers: [alertname=~"FleetUnitDiagnosed|FleetUnitAnomalous"]
    equal: [job, unit]
  # The flag rate is that of all groups together, so a drift in any one of them explains it.
  - source_matchers: [alertname="FleetDrift"]
    target_matchers: [alertname="FleetFlagRateFarFromAlpha"]
    equal: [job, target]
  - source_matchers: [alertname="FleetNothingScored"]
    target_matchers: [alertname="FleetUnitUnscored"]
    equal: [job]
  # While the daemon is down or behind, what is known about units is out of date.
  - source_matchers: [alertname=~"FleetMonitorDown|FleetLagGrowing"]
    target_matchers: [scope="unit"]
    equal: [job]
  - source_matchers: [alertname="FleetMonitorDown"]
    target_matchers: [scope="instance"]
    equal: [job]
