"""The daemon's own metrics. Those of the units are in unit_metrics.py, and docs/metrics.md describes them all."""

import math
from collections.abc import Iterator, Mapping, Sequence
from time import time
from typing import Any

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from monitor.failures import failure_counts
from monitor.ingest.batch import REFUSAL_REASONS, SKIP_REASONS
from monitor.intervals.scores import STATUS_NAMES
from monitor.kafka.continuity import GAP_CAUSES
from monitor.service.status import DaemonStatus
from monitor.state import Key
from monitor.training.gate import OUTCOMES
from monitor.training.schedule import warmup_records

_PROCESS = ProcessCollector(registry=None)
_BY_MODEL = Key._fields


def daemon_metrics(daemon: DaemonStatus) -> bytes:
    return generate_latest(_Collector(daemon))


class _Collector:
    def __init__(self, daemon: DaemonStatus) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        for part in (_records, _health, _input_faults, _models, _training):
            yield from part(self._daemon)
        yield from _PROCESS.collect()


def _metric(name: str, text: str, values: Mapping[Any, float | None] | float, by: Sequence[str] = ()) -> Metric:
    """A counter if the name ends in _total, and else a gauge.

    With labels to go ``by``, ``values`` is keyed by a label's value or a tuple of them. None leaves a series out.
    """
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"monitor_{name}", text, labels=by)
    for key, value in (values if isinstance(values, Mapping) else {(): values}).items():
        if value is not None and math.isfinite(value):
            family.add_metric([str(label) for label in (key if isinstance(key, tuple) else [key])], value)
    return family


def _records(daemon: DaemonStatus) -> Iterator[Metric]:
    targets = daemon.settings.targets
    # Every series starts at zero, so that rate() sees its first increase.
    records = {
        (target.name, status): daemon.records[target.name, status] for target in targets for status in STATUS_NAMES
    }
    refused = {reason: daemon.dead_letters[reason] for reason in REFUSAL_REASONS}
    skipped = {reason: daemon.skipped[reason] for reason in SKIP_REASONS}
    alphas = {target.name: target.alpha for target in targets}
    yield _metric("records_total", "Records committed.", records, ["target", "status"])
    yield _metric("dead_letters_total", "Messages and records refused.", refused, ["reason"])
    yield _metric("skipped_total", "Sound messages and readings that gave no record.", skipped, ["reason"])
    yield _metric("unkeyed_units_total", "New units whose message key was not their name.", daemon.unkeyed_units)
    yield _metric(
        "expired_units_total", "Units forgotten: after a long silence, by command, or for room.", daemon.expired_units
    )
    yield _metric("alpha", "The share of healthy records that should be flagged.", alphas, ["target"])


def _health(daemon: DaemonStatus) -> Iterator[Metric]:
    yield _metric("ready", "1 when /readyz succeeds.", daemon.not_ready is None)
    yield _metric("page_info", "Where people find the pages.", {daemon.page_url: 1}, ["url"])
    yield _metric("config_last_reload_successful", "0 if the last SIGHUP found a bad file.", not daemon.reload_failed)
    yield _metric("reconnects_total", "Times that the daemon started over with the broker.", daemon.reconnects)
    yield _metric("internal_failures_total", "Searches, sentences and charts that failed.", failure_counts(), ["part"])
    yield _metric("partitions_passed_over", "Silent or late ones, which verdicts do not wait for.", daemon.passed_over)
    yield _metric("consumer_lag", "Input messages not yet scored.", daemon.lag, ["partition"])
    yield _metric(
        "restore_progress_ratio",
        "The share of a partition's state that has been read, until it is open.",
        daemon.restoring,
        ["partition"],
    )
    yield _metric(
        "event_loop_longest_stall_seconds",
        "The longest that the event loop was held up in the last minute.",
        daemon.longest_stall,
    )
    for family in daemon.batch_seconds.collect():
        family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
        yield family


def _input_faults(daemon: DaemonStatus) -> Iterator[Metric]:
    yield _metric("input_lost_total", "Messages that left the input before they were read.", daemon.lost_messages)
    yield _metric(
        "input_last_gap_timestamp_seconds",
        "When this process last found a gap in the input; 0 for never.",
        {cause: daemon.last_gap_at.get(cause, 0) for cause in GAP_CAUSES},
        ["cause"],
    )
    yield _metric(
        "input_blocked_seconds",
        "How long a producer's open transaction has held up the input.",
        daemon.blocked_seconds,
        ["topic", "partition"],
    )
    yield _metric("split_units", "Units heard in several partitions in the last day.", daemon.split_units)


def _known_keys(daemon: DaemonStatus) -> set[Key]:
    """Without groups, a model's series are there before the first record."""
    settings = daemon.settings
    expected = [] if settings.records.group else [Key(target.name, "") for target in settings.targets]
    return {*daemon.serving, *daemon.progress, *expected}


def _models(daemon: DaemonStatus) -> Iterator[Metric]:
    models = daemon.serving
    versions = dict.fromkeys(_known_keys(daemon), 0) | {key: model.version for key, model in models.items()}
    ages = {key: time() - model.created for key, model in models.items()}
    pinned = {key: key in daemon.pinned or not daemon.settings.training.enabled for key in models}
    bounds = {key: model.risk_bound for key, model in models.items()}
    errors = {key: outlook.live_error for key, outlook in daemon.outlooks.items()}
    drifting = {key: outlook.drifting for key, outlook in daemon.outlooks.items()}
    alerting = [incident for incident in daemon.incidents if incident.closed is None and incident.severity != "notice"]
    drifting |= {
        Key(target, incident.group): True for incident in alerting for target in incident.targets
    }  # for earlier rules
    yield _metric("model_version", "The serving model; 0 for none.", versions, _BY_MODEL)
    yield _metric("model_age_seconds", "Time since it was fitted.", ages, _BY_MODEL)
    yield _metric("model_pinned", "1 if it will not be replaced.", pinned, _BY_MODEL)
    yield _metric("model_risk_bound", "The 95% bound on its mean absolute error.", bounds, _BY_MODEL)
    yield _metric("model_live_error", "Its mean absolute error across the fleet now.", errors, _BY_MODEL)
    yield _metric("fleet_drift", "1 while most of the fleet has moved away from it.", drifting, _BY_MODEL)
    yield _metric("models_refused", "Stored models that are corrupt, partial or too new.", daemon.refused_models)


def _training(daemon: DaemonStatus) -> Iterator[Metric]:
    settings = daemon.settings
    fitting = {key: progress.fitting for key, progress in daemon.progress.items()}
    sampled = {key: progress.sample_records for key, progress in daemon.progress.items()}
    failures = {key: progress.failures for key, progress in daemon.progress.items()}
    warmup = {key: min(1, sampled.get(key, 0) / warmup_records(settings, key.target)) for key in _known_keys(daemon)}
    warmup |= dict.fromkeys(daemon.serving, 1)
    outcomes = [(target.name, outcome) for target in settings.targets for outcome in OUTCOMES]
    decisions = {outcome: daemon.decisions[outcome] for outcome in outcomes}
    yield _metric("warmup_progress_ratio", "Records held, over those that a first model needs.", warmup, _BY_MODEL)
    yield _metric("trainer", "1 on the instance that trains.", daemon.is_trainer)
    yield _metric("training_paused", "1 while an operator has paused learning.", daemon.paused)
    yield _metric("training_in_progress", "1 during a fit.", fitting, _BY_MODEL)
    yield _metric("training_sample_records", "Records in the training sample.", sampled, _BY_MODEL)
    yield _metric("training_consecutive_failures", "Fits in a row that failed or were rejected.", failures, _BY_MODEL)
    yield _metric("training_decisions_total", "Fits by outcome.", decisions, ["target", "outcome"])
