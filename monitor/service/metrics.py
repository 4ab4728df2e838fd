"""The Prometheus exposition. docs/metrics.md describes every metric."""

import math
from collections.abc import Callable, Iterable, Iterator
from time import time

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from monitor.ingest.batch import REFUSAL_REASONS
from monitor.intervals.scores import STATUS_NAMES
from monitor.kafka.continuity import GAP_CAUSES
from monitor.model import Key
from monitor.report.standings import Standing, View, standings
from monitor.service.status import DaemonStatus
from monitor.training.gate import OUTCOMES
from monitor.training.schedule import warmup_records

_UNIT_METRICS: list[tuple[str, str, str, Callable[[Standing], float | None]]] = [
    ("scored_total", "counter", "Records scored.", lambda s: s.scored),
    ("flagged_total", "counter", "Records outside their interval.", lambda s: s.flagged),
    ("cycles_total", "counter", "Cycles seen.", lambda s: s.cycles),
    ("flagged_ratio", "gauge", "Share flagged in the recent operating time.", lambda s: s.recent_flagged_ratio),
    ("anomalous", "gauge", "1 while a verdict is open.", lambda s: int(s.verdict == "anomalous")),
    ("observed", "gauge", "Latest scored value.", lambda s: s.observed),
    ("expected", "gauge", "Its prediction.", lambda s: s.expected),
    ("lower", "gauge", "The lower end of its interval.", lambda s: s.lower),
    ("upper", "gauge", "The upper end of its interval.", lambda s: s.upper),
    ("last_record_timestamp_seconds", "gauge", "The time in the latest record.", lambda s: s.last_time),
    ("last_heard_timestamp_seconds", "gauge", "When the latest record arrived.", lambda s: int(s.heard_at)),
    ("anomalous_since_timestamp_seconds", "gauge", "The estimated start of the fault.", lambda s: s.since),
    ("deviation", "gauge", "Observed less expected during the fault, in the target's units.", lambda s: s.deviation),
]

_PROCESS = ProcessCollector(registry=None)


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def unit_metrics(views: list[View], most_units: int) -> bytes:
    """Written directly, because prometheus_client's objects take several times as long for a large fleet."""
    entries = standings(views)
    ranked = list(dict.fromkeys(entry.unit for entry in entries))
    exported = set(ranked[:most_units])
    entries = [entry for entry in entries if entry.unit in exported]
    labels = [f"unit={_quoted(entry.unit)},target={_quoted(entry.target)}" for entry in entries]
    lines: list[str] = []

    def family(name: str, kind: str, text: str, samples: Iterable[tuple[str, float | None]]) -> None:
        lines.append(f"# HELP {name} {text}\n# TYPE {name} {kind}\n")
        lines.append("".join([f"{name}{{{own}}} {value}\n" for own, value in samples if value is not None]))

    for name, kind, text, value in _UNIT_METRICS:
        family(f"monitor_unit_{name}", kind, text, zip(labels, map(value, entries), strict=True))
    verdicts = (
        (f'{own},reason="{entry.reason}",suspect={_quoted(" or ".join(entry.suspects))}', 1)
        for own, entry in zip(labels, entries, strict=True)
        if entry.reason
    )
    family("monitor_unit_verdict_info", "gauge", "The reason and the suspects of an open verdict.", verdicts)
    held = [('exported="true"', len(exported)), ('exported="false"', len(ranked) - len(exported))]
    family("monitor_units", "gauge", "Units that this instance holds.", held)
    return "".join(lines).encode()


def daemon_metrics(daemon: DaemonStatus) -> bytes:
    return generate_latest(_Collector(daemon))


def _gauge(
    name: str, text: str, labels: tuple[str, ...], samples: Iterable[tuple[Iterable[str], float | None]]
) -> Metric:
    family = GaugeMetricFamily(f"monitor_{name}", text, labels=labels)
    for values, value in samples:
        if value is not None and math.isfinite(value):
            family.add_metric(list(values), value)
    return family


def _counter(name: str, text: str, labels: tuple[str, ...], samples: Iterable[tuple[Iterable[str], float]]) -> Metric:
    family = CounterMetricFamily(f"monitor_{name}", text, labels=labels)
    for values, value in samples:
        family.add_metric(list(values), value)
    return family


class _Collector:
    def __init__(self, daemon: DaemonStatus) -> None:
        self._daemon = daemon

    def collect(self) -> Iterator[Metric]:
        yield from self._stream()
        yield from self._models()
        yield from _PROCESS.collect()

    def _stream(self) -> Iterator[Metric]:
        daemon, targets = self._daemon, self._daemon.settings.targets
        # Every series starts at zero, so that rate() sees its first increase.
        statuses = [(target.name, status) for target in targets for status in STATUS_NAMES]
        yield _counter(
            "records", "Records committed.", ("target", "status"), ((k, daemon.records[k]) for k in statuses)
        )
        yield _counter(
            "dead_letters",
            "Messages and records refused.",
            ("reason",),
            (([r], daemon.dead_letters[r]) for r in REFUSAL_REASONS),
        )
        yield _counter(
            "unkeyed_units", "New units whose message key was not their name.", (), [((), daemon.unkeyed_units)]
        )
        yield _counter("expired_units", "Units forgotten after a long silence.", (), [((), daemon.expired_units)])
        yield _counter(
            "reconnects", "Times that the daemon started over with the broker.", (), [((), daemon.reconnects)]
        )
        yield _gauge("ready", "1 when /readyz succeeds.", (), [((), daemon.not_ready is None)])
        yield _gauge(
            "alpha",
            "The share of healthy records that should be flagged.",
            ("target",),
            (([t.name], t.alpha) for t in targets),
        )
        yield _gauge(
            "consumer_lag",
            "Input messages not yet scored.",
            ("partition",),
            (([str(p)], lag) for p, lag in daemon.lag.items()),
        )
        yield from self._input_faults()
        yield _gauge(
            "event_loop_longest_stall_seconds",
            "The longest that the event loop was held up in the last minute.",
            (),
            [((), daemon.longest_stall)],
        )
        for family in daemon.batch_seconds.collect():
            family.samples = [sample for sample in family.samples if not sample.name.endswith("_created")]
            yield family

    def _input_faults(self) -> Iterator[Metric]:
        daemon = self._daemon
        yield _counter(
            "input_lost", "Messages that left the input before they were read.", (), [((), daemon.lost_messages)]
        )
        yield _gauge(
            "input_last_gap_timestamp_seconds",
            "When this process last found a gap in the input; 0 for never.",
            ("cause",),
            (([cause], daemon.last_gap_at.get(cause, 0)) for cause in GAP_CAUSES),
        )
        yield _gauge(
            "input_blocked_seconds",
            "How long a producer's open transaction has held up the input.",
            ("topic", "partition"),
            (([topic, str(number)], seconds) for (topic, number), seconds in daemon.blocked_seconds.items()),
        )
        yield _gauge(
            "split_units", "Units heard in several partitions in the last day.", (), [((), daemon.split_units)]
        )
        yield _gauge(
            "restore_progress_ratio",
            "The share of a partition's state that has been read, until it is open.",
            ("partition",),
            (([str(number)], share) for number, share in daemon.restoring.items()),
        )

    def _models(self) -> Iterator[Metric]:
        daemon, settings, labels = self._daemon, self._daemon.settings, Key._fields
        models, outlooks, progress = daemon.serving.items(), daemon.outlooks.items(), daemon.progress.items()
        keys = {
            *daemon.serving,
            *daemon.progress,
            *(() if settings.records.group else (Key(t.name, "") for t in settings.targets)),
        }

        def warmup(key: Key) -> float:
            held = daemon.progress[key].sample_records if key in daemon.progress else 0
            return 1 if key in daemon.serving else min(1, held / warmup_records(settings, key.target))

        outcomes = [(target.name, outcome) for target in settings.targets for outcome in OUTCOMES]
        yield _gauge(
            "model_version",
            "The serving model; 0 for none.",
            labels,
            ((k, daemon.serving[k].version if k in daemon.serving else 0) for k in keys),
        )
        yield _gauge(
            "model_age_seconds", "Time since it was fitted.", labels, ((k, time() - m.created) for k, m in models)
        )
        yield _gauge(
            "model_pinned",
            "1 if it will not be replaced.",
            labels,
            ((k, k in daemon.pinned or not settings.training.enabled) for k, _ in models),
        )
        yield _gauge(
            "model_risk_bound",
            "The 95% bound on its mean absolute error.",
            labels,
            ((k, m.risk_bound) for k, m in models),
        )
        yield _gauge(
            "model_live_error",
            "Its mean absolute error across the fleet now.",
            labels,
            ((k, o.live_error) for k, o in outlooks),
        )
        yield _gauge(
            "fleet_drift",
            "1 while most of the fleet has moved away from it.",
            labels,
            ((k, o.drifting) for k, o in outlooks),
        )
        yield _gauge(
            "models_refused", "Stored models that are corrupt, partial or too new.", (), [((), daemon.refused_models)]
        )
        yield _gauge(
            "warmup_progress_ratio",
            "Records held, over those that a first model needs.",
            labels,
            ((k, warmup(k)) for k in keys),
        )
        yield _gauge("trainer", "1 on the instance that trains.", (), [((), daemon.is_trainer)])
        yield _gauge("training_paused", "1 while an operator has paused learning.", (), [((), daemon.paused)])
        yield _gauge("training_in_progress", "1 during a fit.", labels, ((k, p.fitting) for k, p in progress))
        yield _gauge(
            "training_sample_records",
            "Records in the training sample.",
            labels,
            ((k, p.sample_records) for k, p in progress),
        )
        yield _gauge(
            "training_consecutive_failures",
            "Fits in a row that failed or were rejected.",
            labels,
            ((k, p.failures) for k, p in progress),
        )
        yield _counter(
            "training_decisions",
            "Fits by outcome.",
            ("target", "outcome"),
            ((k, daemon.decisions[k]) for k in outcomes),
        )
