# Recording and alerting rules. docs/runbook.md has a section for each alert.
# All instances of one deployment share a job, and the rules drop `instance`, because units move between instances.
groups:
  - name: fleet-monitor
    rules:
      - record: job_unit_target:monitor_unit_anomalous:max
        expr: max by (job, unit, target) (monitor_unit_anomalous)
      # 2 for a unit that has changed from its own past, 1 for one that only differs from the fleet, and otherwise 0.
      - record: job_unit:monitor_unit_diagnosis:level
        expr: >
          2 * max by (job, unit) (monitor_unit_diagnosis_info{basis="own"})
          or max by (job, unit) (monitor_unit_diagnosis_info)
          or 0 * max by (job, unit) (job_unit_target:monitor_unit_anomalous:max)
      # No rule here needs the next two, but queries written for release 0.3 may.
      - record: job_unit:monitor_unit_diagnosis_number:max
        expr: max by (job, unit) (monitor_unit_diagnosis_number)
      # 1 if each of a unit's verdicts rests on a model that its own group has drifted from. `stuck` rests on no model.
      - record: job_unit:monitor_unit_in_drift:bool
        expr: >
          min by (job, unit) (
            monitor_unit_verdict_info{reason!="stuck"}
            and on (job, target, group) max_over_time(monitor_fleet_drift[5m]) == 1
            or 0 * monitor_unit_verdict_info
          )
      # The last value bridges a restart or a rebalance. The field is left out, since a sharper suspect is no news.
      - record: job_id:monitor_alert:last15m
        expr: max by (job, id, unit, group, severity) (last_over_time(monitor_alert[15m]))
      # These counters belong to the process, so a partition that moves does not make them jump.
      - record: job_target_status:monitor_records:rate5m
        expr: sum by (job, target, status) (rate(monitor_records_total[5m]))
      - record: job_target:monitor_records_scored:increase6h
        expr: sum by (job, target) (increase(monitor_records_total{status=~"normal|flagged"}[6h]))
      - record: job_target:monitor_flagged_per_alpha:ratio6h
        expr: >
          sum by (job, target) (increase(monitor_records_total{status="flagged"}[6h]))
          / job_target:monitor_records_scored:increase6h
          / max by (job, target) (monitor_alpha)
      - record: job:monitor_consumer_lag:sum
        expr: sum by (job) (max by (job, partition) (monitor_consumer_lag))

      - alert: FleetUnitDiagnosed
        # The daemon decides what alerts, and how gravely. The sentence is looked up, and is no label, so that a new
        # size does not page again.
        expr: job_id:monitor_alert:last15m{unit!=""}
        labels: {scope: unit}
        annotations:
          summary: >-
            {{ $labels.unit }}:
            {{- $series := printf "monitor_diagnosis_urgency{job=%q,id=%q}" $labels.job $labels.id }}
            {{- $newest := printf "topk(1, max_over_time(timestamp(%s)[15m:1m]))" $series }}
            {{- with printf "%s or on () %s" $series $newest | query }}
            {{ . | first | label "summary" }}
            {{- else }} a diagnosis is open{{ end }}
          page: >-
            {{- $series := printf "monitor_page_info{job=%q}" $labels.job }}
            {{- with printf "%s or on () last_over_time(%s[15m])" $series $series | query }}
            {{- . | first | label "url" }}{{ end }}?id={{ $labels.id }}
          runbook: docs/runbook.md#fleetunitdiagnosed

      - alert: FleetIncident
        expr: job_id:monitor_alert:last15m{unit=""}
        labels: {scope: fleet}
        annotations:
          summary: >-
            {{- $series := printf "monitor_diagnosis_urgency{job=%q,id=%q}" $labels.job $labels.id }}
            {{- $newest := printf "topk(1, max_over_time(timestamp(%s)[15m:1m]))" $series }}
            {{- with printf "%s or on () %s" $series $newest | query }}
            {{- . | first | label "summary" }}
            {{- else }}An incident is open{{ end }}
          page: >-
            {{- $series := printf "monitor_page_info{job=%q}" $labels.job }}
            {{- with printf "%s or on () last_over_time(%s[15m])" $series $series | query }}
            {{- . | first | label "url" }}{{ end }}?id={{ $labels.id }}
          runbook: docs/runbook.md#fleetincident

      - alert: FleetUnitAnomalous
        # One for each target, so one bad sensor can raise several. alertmanager.yml sends none of them.
        expr: last_over_time(job_unit_target:monitor_unit_anomalous:max[15m]) == 1
        labels: {severity: warning, scope: unit}
        annotations:
          summary: >-
            {{ $labels.unit }}: {{ $labels.target }} is anomalous
            {{- $series := printf "monitor_unit_verdict_info{job=%q,unit=%q,target=%q}" $labels.job $labels.unit $labels.target }}
            {{- with printf "%s or last_over_time(%s[15m])" $series $series | query }}
            ({{ . | first | label "reason" }}), suspect {{ . | first | label "suspect" }}
            {{- end }}
          runbook: docs/runbook.md#fleetunitanomalous

      - alert: FleetDrift
        # If it is large enough to act on, it is a FleetIncident too. alertmanager.yml sends neither this nor the next.
        expr: max by (job, target, group) (max_over_time(monitor_fleet_drift[5m])) == 1
        labels: {severity: info, scope: fleet}
        annotations:
          summary: "Most of the fleet has moved away from the model of {{ $labels.target }}"
          runbook: docs/runbook.md#fleetdrift

      - alert: FleetFlagRateFarFromAlpha
        expr: >
          (job_target:monitor_flagged_per_alpha:ratio6h > 3 or job_target:monitor_flagged_per_alpha:ratio6h < 1 / 3)
          and job_target:monitor_records_scored:increase6h * max by (job, target) (monitor_alpha) > 200
        for: 1h
        labels: {severity: info, scope: fleet}
        annotations:
          summary: '{{ $labels.target }} is flagged {{ printf "%.2g" $value }} times as often as alpha'
          runbook: docs/runbook.md#fleetflagratefarfromalpha

      - alert: FleetModelStale
        expr: >
          min by (job, target, group) (last_over_time(monitor_model_age_seconds[5m])) > 45 * 86400
          unless max by (job, target, group) (last_over_time(monitor_model_pinned[5m])) == 1
        for: 15m
        labels: {severity: info, scope: daemon}
        annotations:
          summary: "The model of {{ $labels.target }} is more than 45 days old"
          runbook: docs/runbook.md#fleetmodelstale

      - alert: FleetTrainingFailing
        expr: max by (job, target, group) (last_over_time(monitor_training_consecutive_failures[5m])) >= 3
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "The last {{ $value }} fits of {{ $labels.target }} failed or were rejected"
          runbook: docs/runbook.md#fleettrainingfailing

      - alert: FleetDeadLetters
        expr: sum by (job, reason) (increase(monitor_dead_letters_total{reason!="tombstone"}[30m])) > 0
        for: 5m
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "Input is being refused as {{ $labels.reason }}"
          runbook: docs/runbook.md#fleetdeadletters

      - alert: FleetNothingScored
        # First: records come that should be scored, and none is. A fleet at rest has a few incomplete ones too.
        # Second: all input is skipped, and has been since the start. Later on, that may just be heartbeats at night.
        expr: >
          (
            sum by (job, target) (increase(monitor_records_total{status=~"incomplete|outside"}[10m]))
              > 0.1 * sum by (job, target) (increase(monitor_records_total{status="idle"}[10m]))
            unless sum by (job, target) (increase(monitor_records_total{status=~"normal|flagged|no_model"}[10m])) > 0
          ) or (
            sum by (job, target) (max_over_time(monitor_records_total[1d])) == 0
            and on (job) sum by (job) (increase(monitor_skipped_total{reason!="deleted"}[10m])) > 0
          )
        for: 20m
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "Messages arrive, but none is scored for {{ $labels.target }}. The work list says why"
          runbook: docs/runbook.md#fleetnothingscored

      - alert: FleetUnitUnscored
        expr: max by (job, unit) (last_over_time(monitor_unit_unscored_seconds[5m])) > 1800
        for: 15m
        labels: {severity: warning, scope: unit}
        annotations:
          summary: "{{ $labels.unit }} sends records, but none is scored"
          runbook: docs/runbook.md#fleetunitunscored

      # Silence, warm-up and readings out of range have alerts of their own.
      - record: unit:monitor_unwatched_targets:count
        expr: >
          count by (job, unit, cause) (max by (job, unit, target, cause) (
            last_over_time(monitor_unit_unwatched_since_timestamp_seconds{kind=~"incomplete|logger"}[5m])))

      - alert: FleetUnitUnwatched
        expr: >
          unit:monitor_unwatched_targets:count
          unless on (job, cause) count by (job, cause) (unit:monitor_unwatched_targets:count) > 3
        for: 30m
        labels: {severity: warning, scope: unit}
        annotations:
          summary: "{{ $labels.unit }} is not watched in {{ $value }} of its targets: {{ $labels.cause }}"
          runbook: docs/runbook.md#fleetunitunwatched

      - alert: FleetManyUnwatched
        expr: count by (job, cause) (unit:monitor_unwatched_targets:count) > 3
        for: 30m
        labels: {severity: warning, scope: fleet}
        annotations:
          summary: "{{ $value }} units are not fully watched: {{ $labels.cause }}"
          runbook: docs/runbook.md#fleetmanyunwatched

      - alert: FleetLagGrowing
        expr: >
          last_over_time(job:monitor_consumer_lag:sum[5m]) > 10000
          and last_over_time(job:monitor_consumer_lag:sum[5m]) > last_over_time(job:monitor_consumer_lag:sum[5m] offset 10m)
        for: 10m
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "The backlog has grown to {{ humanize $value }} messages"
          runbook: docs/runbook.md#fleetlaggrowing

      - alert: FleetInputLost
        # Not the increase of monitor_input_lost_total: a gap is often found at a start, before the first scrape, and
        # a topic that is made anew may not say how much it held.
        expr: time() - max by (job, cause) (max_over_time(monitor_input_last_gap_timestamp_seconds[1h]) > 0) < 3600
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "The input has a gap ({{ $labels.cause }}), so some records may never be scored"
          runbook: docs/runbook.md#fleetinputlost

      - alert: FleetInputBlocked
        # Five times the usual transaction.timeout.ms, after which the broker should have ended it.
        expr: max by (job, topic, partition) (monitor_input_blocked_seconds) > 300
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "A producer's open transaction holds up {{ $labels.topic }}, partition {{ $labels.partition }}"
          runbook: docs/runbook.md#fleetinputblocked

      - alert: FleetUnitsSplit
        expr: max by (job) (max_over_time(monitor_split_units[5m])) > 0
        for: 15m
        labels: {severity: warning, scope: daemon}
        annotations:
          summary: "{{ $value }} units send to more than one partition, and are judged in parts"
          runbook: docs/runbook.md#fleetunitssplit

      - alert: FleetMonitorDown
        # If you rename the job, rename it here and in the next rule.
        expr: max by (job) (monitor_ready) == 0 or absent(monitor_ready{job="fleet-monitor"})
        for: 3m
        labels: {severity: critical, scope: daemon}
        annotations:
          summary: "No instance of {{ $labels.job }} is ready, so the fleet is not being watched"
          runbook: docs/runbook.md#fleetmonitordown

      - alert: FleetMonitorInstanceDown
        expr: max by (job, instance) (up{job="fleet-monitor"} == 0 or monitor_ready == 0)
        for: 10m
        labels: {severity: warning, scope: instance}
        annotations:
          summary: "{{ $labels.instance }} is down or not ready"
          runbook: docs/runbook.md#fleetmonitorinstancedown
