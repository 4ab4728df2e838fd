# promtool test rules rules.test.yml
rule_files: [rules.yml, rules-silent.yml]
evaluation_interval: 1m

tests:
  - name: one alert for a diagnosis, with the newest sentence, through a sharper suspect and a move to another instance
    interval: 1m
    input_series:
      - series: 'monitor_page_info{job="fleet-monitor",instance="a",url="https://fleet.example/"}'
        values: 1x9 stale
      - series: 'monitor_alert{job="fleet-monitor",instance="a",id="1a",unit="N1",severity="warning",field="fuel"}'
        values: _x5 2x1 stale
      - series: 'monitor_alert{job="fleet-monitor",instance="a",id="1a",unit="N1",severity="warning",field="rpm"}'
        values: _x7 2x2 stale
      - series: 'monitor_alert{job="fleet-monitor",instance="b",id="1a",unit="N1",severity="warning",field="rpm"}'
        values: _x15 2x4 stale
      - series: 'monitor_diagnosis_urgency{job="fleet-monitor",instance="a",id="1a",unit="N1",severity="warning",summary="rpm reads about 70 too low, since 2026-05-03 14:05 UTC"}'
        values: _x5 1x1 stale
      - series: 'monitor_diagnosis_urgency{job="fleet-monitor",instance="a",id="1a",unit="N1",severity="warning",summary="rpm reads about 90 too low, since 2026-05-03 14:05 UTC"}'
        values: _x7 1x2 stale
      - series: 'monitor_diagnosis_urgency{job="fleet-monitor",instance="b",id="1a",unit="N1",severity="warning",summary="rpm reads about 90 too low, since 2026-05-03 14:05 UTC"}'
        values: _x15 1x4 stale
    alert_rule_test:
      - alertname: FleetUnitDiagnosed
        eval_time: 4m
        exp_alerts: []
      - alertname: FleetUnitDiagnosed
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, id: 1a, unit: N1, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1: rpm reads about 70 too low, since 2026-05-03 14:05 UTC"
              page: https://fleet.example/?id=1a
              runbook: docs/runbook.md#fleetunitdiagnosed
      - alertname: FleetUnitDiagnosed
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, id: 1a, unit: N1, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1: rpm reads about 90 too low, since 2026-05-03 14:05 UTC"
              page: https://fleet.example/?id=1a
              runbook: docs/runbook.md#fleetunitdiagnosed
      - alertname: FleetUnitDiagnosed
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, id: 1a, unit: N1, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1: rpm reads about 90 too low, since 2026-05-03 14:05 UTC"
              page: https://fleet.example/?id=1a
              runbook: docs/runbook.md#fleetunitdiagnosed
      - alertname: FleetUnitDiagnosed
        eval_time: 36m
        exp_alerts: []
      - alertname: FleetIncident
        eval_time: 6m
        exp_alerts: []

  - name: every instance exports an incident, and it alerts once
    interval: 1m
    input_series:
      - series: 'monitor_page_info{job="fleet-monitor",instance="a",url="https://fleet.example/"}'
        values: 1x9 stale
      - series: 'monitor_alert{job="fleet-monitor",instance="a",id="2b",severity="critical",field="air"}'
        values: 4x9
      - series: 'monitor_diagnosis_urgency{job="fleet-monitor",instance="a",id="2b",severity="critical",summary="air, which the units share, is stuck"}'
        values: 2.8x9
      - series: 'monitor_alert{job="fleet-monitor",instance="b",id="2b",severity="critical",field="air"}'
        values: 4x9
      - series: 'monitor_diagnosis_urgency{job="fleet-monitor",instance="b",id="2b",severity="critical",summary="air, which the units share, is stuck"}'
        values: 2.8x9
    alert_rule_test:
      - alertname: FleetIncident
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, id: 2b, severity: critical, scope: fleet}
            exp_annotations:
              summary: "air, which the units share, is stuck"
              page: https://fleet.example/?id=2b
              runbook: docs/runbook.md#fleetincident
      - alertname: FleetUnitDiagnosed
        eval_time: 5m
        exp_alerts: []

  - name: a verdict pages through a move to another instance, and clears at once
    interval: 1m
    input_series:
      - series: 'monitor_unit_anomalous{job="fleet-monitor",instance="a",unit="N1",target="fuel"}'
        values: 0x4 1x4 stale
      - series: 'monitor_unit_verdict_info{job="fleet-monitor",instance="a",unit="N1",target="fuel",reason="high",suspect="rpm"}'
        values: _x5 1x4 stale
      - series: 'monitor_unit_anomalous{job="fleet-monitor",instance="b",unit="N1",target="fuel"}'
        values: _x15 1x4 0x9
      - series: 'monitor_unit_verdict_info{job="fleet-monitor",instance="b",unit="N1",target="fuel",reason="high",suspect="rpm"}'
        values: _x15 1x4 stale
      - series: 'monitor_unit_anomalous{job="fleet-monitor",instance="a",unit="N2",target="fuel"}'
        values: 0x30
    alert_rule_test:
      - alertname: FleetUnitAnomalous
        eval_time: 4m
        exp_alerts: []
      - alertname: FleetUnitAnomalous
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, unit: N1, target: fuel, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1: fuel is anomalous (high), suspect rpm"
              runbook: docs/runbook.md#fleetunitanomalous
      - alertname: FleetUnitAnomalous
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, unit: N1, target: fuel, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1: fuel is anomalous (high), suspect rpm"
              runbook: docs/runbook.md#fleetunitanomalous
      - alertname: FleetUnitAnomalous
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, unit: N1, target: fuel, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1: fuel is anomalous (high), suspect rpm"
              runbook: docs/runbook.md#fleetunitanomalous
      - alertname: FleetUnitAnomalous
        eval_time: 21m
        exp_alerts: []

  - name: a silent unit
    interval: 1m
    input_series:
      - series: 'monitor_unit_last_heard_timestamp_seconds{job="fleet-monitor",instance="a",unit="N1",target="fuel"}'
        values: 0x90
      - series: 'monitor_unit_last_heard_timestamp_seconds{job="fleet-monitor",instance="a",unit="N2",target="fuel"}'
        values: 0x90
      - series: 'monitor_unit_last_heard_timestamp_seconds{job="fleet-monitor",instance="b",unit="N2",target="fuel"}'
        values: 0+60x90
    alert_rule_test:
      - alertname: FleetUnitSilent
        eval_time: 55m
        exp_alerts: []
      - alertname: FleetUnitSilent
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, unit: N1, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1 has sent nothing for more than an hour"
              runbook: docs/runbook.md#fleetunitsilent

  - name: two instances give one drift alert
    interval: 1m
    input_series:
      - series: 'monitor_fleet_drift{job="fleet-monitor",instance="a",target="fuel"}'
        values: 0x4 1x4 0x20
      - series: 'monitor_fleet_drift{job="fleet-monitor",instance="b",target="fuel"}'
        values: 0x4 1x4 0x20
    alert_rule_test:
      - alertname: FleetDrift
        eval_time: 3m
        exp_alerts: []
      - alertname: FleetDrift
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, target: fuel, severity: info, scope: fleet}
            exp_annotations:
              summary: "Most of the fleet has moved away from the model of fuel"
              runbook: docs/runbook.md#fleetdrift
      - alertname: FleetDrift
        eval_time: 20m
        exp_alerts: []

  - name: too many flags, across a restart, but not at alpha and not on few records
    interval: 1m
    input_series:
      - series: 'monitor_records_total{job="fleet-monitor",instance="a",target="fuel",status="normal"}'
        values: 0+9500x50 0+9500x50
      - series: 'monitor_records_total{job="fleet-monitor",instance="a",target="fuel",status="flagged"}'
        values: 0+500x50 0+500x50
      - series: 'monitor_alpha{job="fleet-monitor",instance="a",target="fuel"}'
        values: 0.01x101
      - series: 'monitor_records_total{job="fleet-monitor",instance="a",target="oil",status="normal"}'
        values: 0+9900x50 0+9900x50
      - series: 'monitor_records_total{job="fleet-monitor",instance="a",target="oil",status="flagged"}'
        values: 0+100x50 0+100x50
      - series: 'monitor_alpha{job="fleet-monitor",instance="a",target="oil"}'
        values: 0.01x101
      - series: 'monitor_records_total{job="fleet-monitor",instance="a",target="rare",status="normal"}'
        values: 0+5x50 0+5x50
      - series: 'monitor_records_total{job="fleet-monitor",instance="a",target="rare",status="flagged"}'
        values: 0+5x50 0+5x50
      - series: 'monitor_alpha{job="fleet-monitor",instance="a",target="rare"}'
        values: 0.01x101
    alert_rule_test:
      - alertname: FleetFlagRateFarFromAlpha
        eval_time: 30m
        exp_alerts: []
      - alertname: FleetFlagRateFarFromAlpha
        eval_time: 90m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, target: fuel, severity: info, scope: fleet}
            exp_annotations:
              summary: "fuel is flagged 5 times as often as alpha"
              runbook: docs/runbook.md#fleetflagratefarfromalpha

  - name: a stale model, unless it is pinned
    interval: 1m
    input_series:
      - series: 'monitor_model_age_seconds{job="fleet-monitor",instance="a",target="fuel"}'
        values: 3887000+60x60
      - series: 'monitor_model_pinned{job="fleet-monitor",instance="a",target="fuel"}'
        values: 0x60
      - series: 'monitor_model_age_seconds{job="fleet-monitor",instance="a",target="oil"}'
        values: 3887000+60x60
      - series: 'monitor_model_pinned{job="fleet-monitor",instance="a",target="oil"}'
        values: 1x60
    alert_rule_test:
      - alertname: FleetModelStale
        eval_time: 15m
        exp_alerts: []
      - alertname: FleetModelStale
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, target: fuel, severity: info, scope: daemon}
            exp_annotations:
              summary: "The model of fuel is more than 45 days old"
              runbook: docs/runbook.md#fleetmodelstale

  - name: the third failed fit
    interval: 1m
    input_series:
      - series: 'monitor_training_consecutive_failures{job="fleet-monitor",instance="a",target="fuel"}'
        values: 2x9 3x9 0x9
    alert_rule_test:
      - alertname: FleetTrainingFailing
        eval_time: 8m
        exp_alerts: []
      - alertname: FleetTrainingFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, target: fuel, severity: warning, scope: daemon}
            exp_annotations:
              summary: "The last 3 fits of fuel failed or were rejected"
              runbook: docs/runbook.md#fleettrainingfailing
      - alertname: FleetTrainingFailing
        eval_time: 22m
        exp_alerts: []

  - name: new dead letters, and neither tombstones nor a counter that restarts
    interval: 1m
    input_series:
      - series: 'monitor_dead_letters_total{job="fleet-monitor",instance="a",reason="bad_time"}'
        values: 7x9 0x9 0+5x20
      - series: 'monitor_dead_letters_total{job="fleet-monitor",instance="a",reason="tombstone"}'
        values: 0+5x40
    alert_rule_test:
      - alertname: FleetDeadLetters
        eval_time: 19m
        exp_alerts: []
      - alertname: FleetDeadLetters
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, reason: bad_time, severity: warning, scope: daemon}
            exp_annotations:
              summary: "Input is being refused as bad_time"
              runbook: docs/runbook.md#fleetdeadletters

  - name: input that is all incomplete or all skipped, and not a fleet at rest, a warm-up or gaps in good input
    interval: 1m
    input_series:
      - series: 'monitor_records_total{job="incomplete",instance="a",target="y",status="incomplete"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="incomplete",instance="a",target="y",status="idle"}'
        values: 0x40
      - series: 'monitor_records_total{job="incomplete",instance="a",target="y",status="normal"}'
        values: 500x40
      - series: 'monitor_records_total{job="skipped",instance="a",target="y",status="idle"}'
        values: 0x40
      - series: 'monitor_records_total{job="skipped",instance="a",target="y",status="normal"}'
        values: 0x40
      - series: 'monitor_skipped_total{job="skipped",instance="a",reason="keep_when"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="at-rest",instance="a",target="y",status="incomplete"}'
        values: 0+1x40
      - series: 'monitor_records_total{job="at-rest",instance="a",target="y",status="idle"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="at-rest",instance="a",target="y",status="normal"}'
        values: 500x40
      - series: 'monitor_records_total{job="heartbeats",instance="a",target="y",status="idle"}'
        values: 0x40
      - series: 'monitor_records_total{job="heartbeats",instance="a",target="y",status="normal"}'
        values: 500x40
      - series: 'monitor_skipped_total{job="heartbeats",instance="a",reason="keep_when"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="warm-up",instance="a",target="y",status="incomplete"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="warm-up",instance="a",target="y",status="idle"}'
        values: 0x40
      - series: 'monitor_records_total{job="warm-up",instance="a",target="y",status="no_model"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="gaps",instance="a",target="y",status="incomplete"}'
        values: 0+100x40
      - series: 'monitor_records_total{job="gaps",instance="a",target="y",status="idle"}'
        values: 0x40
      - series: 'monitor_records_total{job="gaps",instance="a",target="y",status="normal"}'
        values: 0+10x40
    alert_rule_test:
      - alertname: FleetNothingScored
        eval_time: 15m
        exp_alerts: []
      - alertname: FleetNothingScored
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: incomplete, target: "y", severity: warning, scope: daemon}
            exp_annotations:
              summary: "Messages arrive, but none is scored for y. The work list says why"
              runbook: docs/runbook.md#fleetnothingscored
          - exp_labels: {job: skipped, target: "y", severity: warning, scope: daemon}
            exp_annotations:
              summary: "Messages arrive, but none is scored for y. The work list says why"
              runbook: docs/runbook.md#fleetnothingscored

  - name: a lag that grows, and not one that drains
    interval: 1m
    input_series:
      - series: 'monitor_consumer_lag{job="fleet-monitor",instance="a",partition="0"}'
        values: 0+1000x40 40000-500x40
    alert_rule_test:
      - alertname: FleetLagGrowing
        eval_time: 15m
        exp_alerts: []
      - alertname: FleetLagGrowing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, severity: warning, scope: daemon}
            exp_annotations:
              summary: "The backlog has grown to 30k messages"
              runbook: docs/runbook.md#fleetlaggrowing
      - alertname: FleetLagGrowing
        eval_time: 60m
        exp_alerts: []

  - name: the daemon is down only when no instance is ready
    interval: 1m
    input_series:
      - series: 'monitor_ready{job="fleet-monitor",instance="a"}'
        values: 1x4 0x24 stale
      - series: 'monitor_ready{job="fleet-monitor",instance="b"}'
        values: 1x19 0x9 stale
    alert_rule_test:
      - alertname: FleetMonitorDown
        eval_time: 15m
        exp_alerts: []
      - alertname: FleetMonitorDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, severity: critical, scope: daemon}
            exp_annotations:
              summary: "No instance of fleet-monitor is ready, so the fleet is not being watched"
              runbook: docs/runbook.md#fleetmonitordown
      - alertname: FleetMonitorDown
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, severity: critical, scope: daemon}
            exp_annotations:
              summary: "No instance of fleet-monitor is ready, so the fleet is not being watched"
              runbook: docs/runbook.md#fleetmonitordown

  - name: one instance down
    interval: 1m
    input_series:
      - series: 'up{job="fleet-monitor",instance="a"}'
        values: 1x4 0x20
      - series: 'up{job="fleet-monitor",instance="b"}'
        values: 1 0 1x23
    alert_rule_test:
      - alertname: FleetMonitorInstanceDown
        eval_time: 10m
        exp_alerts: []
      - alertname: FleetMonitorInstanceDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, instance: a, severity: warning, scope: instance}
            exp_annotations:
              summary: "a is down or not ready"
              runbook: docs/runbook.md#fleetmonitorinstancedown

  - name: a gap that was found before the first scrape alerts for an hour, though the instance goes away
    interval: 1m
    input_series:
      - series: 'monitor_input_last_gap_timestamp_seconds{job="fleet-monitor",instance="a",cause="expired"}'
        values: _x10 590x5 stale
      - series: 'monitor_input_last_gap_timestamp_seconds{job="fleet-monitor",instance="a",cause="replaced"}'
        values: 0x80
    alert_rule_test:
      - alertname: FleetInputLost
        eval_time: 5m
        exp_alerts: []
      - alertname: FleetInputLost
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, cause: expired, severity: warning, scope: daemon}
            exp_annotations:
              summary: "The input has a gap (expired), so some records may never be scored"
              runbook: docs/runbook.md#fleetinputlost
      - alertname: FleetInputLost
        eval_time: 71m
        exp_alerts: []

  - name: a transaction that stays open, beside ones that come and go
    interval: 1m
    input_series:
      - series: 'monitor_input_blocked_seconds{job="fleet-monitor",instance="a",topic="records",partition="0"}'
        values: 0+60x10
      - series: 'monitor_input_blocked_seconds{job="fleet-monitor",instance="a",topic="records",partition="1"}'
        values: 2x10
    alert_rule_test:
      - alertname: FleetInputBlocked
        eval_time: 4m
        exp_alerts: []
      - alertname: FleetInputBlocked
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, topic: records, partition: "0", severity: warning, scope: daemon}
            exp_annotations:
              summary: "A producer's open transaction holds up records, partition 0"
              runbook: docs/runbook.md#fleetinputblocked

  - name: split units alert once for all instances, and not for a moment's disagreement
    interval: 1m
    input_series:
      - series: 'monitor_split_units{job="fleet-monitor",instance="a"}'
        values: 0 3 0x17 27x20
      - series: 'monitor_split_units{job="fleet-monitor",instance="b"}'
        values: 0x19 27x20
    alert_rule_test:
      - alertname: FleetUnitsSplit
        eval_time: 18m
        exp_alerts: []
      - alertname: FleetUnitsSplit
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, severity: warning, scope: daemon}
            exp_annotations:
              summary: "27 units send to more than one partition, and are judged in parts"
              runbook: docs/runbook.md#fleetunitssplit

  - name: unwatched targets give one alert for their unit, or for many units with one cause, and a parked unit gives none
    interval: 1m
    input_series:
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N1",target="fuel",kind="incomplete",cause="rpm is missing"}'
        values: 1x60
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N1",target="oil",kind="incomplete",cause="rpm is missing"}'
        values: 1x60
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N2",target="fuel",kind="silent",cause="the unit has stopped sending"}'
        values: 1x60
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N3",target="fuel",kind="incomplete",cause="air is missing"}'
        values: 1x60
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N4",target="fuel",kind="incomplete",cause="air is missing"}'
        values: 1x60
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N5",target="fuel",kind="incomplete",cause="air is missing"}'
        values: 1x60
      - series: 'monitor_unit_unwatched_since_timestamp_seconds{job="fleet-monitor",instance="a",unit="N6",target="fuel",kind="incomplete",cause="air is missing"}'
        values: 1x60
    alert_rule_test:
      - alertname: FleetManyUnwatched
        eval_time: 20m
        exp_alerts: []
      - alertname: FleetManyUnwatched
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, cause: air is missing, severity: warning, scope: fleet}
            exp_annotations:
              summary: "4 units are not fully watched: air is missing"
              runbook: docs/runbook.md#fleetmanyunwatched
      - alertname: FleetUnitUnwatched
        eval_time: 20m
        exp_alerts: []
      - alertname: FleetUnitUnwatched
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, unit: N1, cause: rpm is missing, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1 is not watched in 2 of its targets: rpm is missing"
              runbook: docs/runbook.md#fleetunitunwatched

  - name: a unit that is not scored alerts, but not for a short while
    interval: 1m
    input_series:
      - series: 'monitor_unit_unscored_seconds{job="fleet-monitor",instance="a",unit="N1"}'
        values: 60+60x60
      - series: 'monitor_unit_unscored_seconds{job="fleet-monitor",instance="a",unit="N2"}'
        values: _x40 90000x2 stale
    alert_rule_test:
      - alertname: FleetUnitUnscored
        eval_time: 40m
        exp_alerts: []
      - alertname: FleetUnitUnscored
        eval_time: 58m
        exp_alerts:
          - exp_labels: {job: fleet-monitor, unit: N1, severity: warning, scope: unit}
            exp_annotations:
              summary: "N1 sends records, but none is scored"
              runbook: docs/runbook.md#fleetunitunscored
