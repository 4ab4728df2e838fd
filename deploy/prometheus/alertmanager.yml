route:
  receiver: engineers
  group_by: [alertname, job, unit, id]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 24h
  routes:
    # FleetUnitDiagnosed and FleetIncident say once for each cause what these say for each target.
    - matchers: [alertname=~"FleetUnitAnomalous|FleetUnitInDrift|FleetDrift|FleetFlagRateFarFromAlpha"]
      receiver: nobody
    - matchers: [severity="critical"]
      receiver: engineers  # replace with whoever is to be woken
      repeat_interval: 12h

receivers:
  - name: engineers
    webhook_configs:
      - url: http://127.0.0.1:5001/  # replace with your pager, chat or mail
  - name: nobody

inhibit_rules:
  # A cause that has become critical stays a warning too for a quarter of an hour.
  - source_matchers: [severity="critical", id!=""]
    target_matchers: [severity="warning"]
    equal: [job, id]
  # A shared sensor that is far out of range leaves every unit unscored.
  - source_matchers: [alertname="FleetIncident"]
    target_matchers: [alertname="FleetNothingScored"]
    equal: [job]
  - source_matchers: [alertname="FleetNothingScored"]
    target_matchers: [alertname=~"FleetUnitUnscored|FleetUnitUnwatched|FleetManyUnwatched"]
    equal: [job]
  - source_matchers: [alertname="FleetUnitUnwatched"]
    target_matchers: [alertname="FleetUnitUnscored"]
    equal: [job, unit]
  # While the daemon is down or behind, what is known about units is out of date.
  - source_matchers: [alertname=~"FleetMonitorDown|FleetLagGrowing"]
    target_matchers: [scope="unit"]
    equal: [job]
  - source_matchers: [alertname="FleetMonitorDown"]
    target_matchers: [scope="instance"]
    equal: [job]
