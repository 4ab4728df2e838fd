"""What the driver knows and HTTP shows. Only the event loop writes to it."""

import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from prometheus_client import Histogram

from monitor.alerts.answers import Answers
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.listing import View
from monitor.fleet.outlook import Outlook
from monitor.kafka.elsewhere import Elsewhere
from monitor.kafka.outbox import Outbox
from monitor.maintenance import Log
from monitor.model import Model
from monitor.report.input_health import InputHealth
from monitor.settings import Settings
from monitor.state import Key
from monitor.training.controls import Command
from monitor.training.schedule import Progress

log = logging.getLogger(__name__)

_FRESH_SECONDS = 150  # longer than Prometheus advises between two scrapes


def _batch_histogram() -> Histogram:
    buckets = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)
    return Histogram(
        "monitor_batch_duration_seconds", "Time to decode and score one batch.", buckets=buckets, registry=None
    )


@dataclass
class DaemonStatus:
    settings: Settings
    model_directory: Path | None = None  # from --model
    log: Log = field(default_factory=Log)  # that of maintenance.file, and once connected, the imported entries too
    not_ready: str | None = "starting"  # the reason
    views: dict[int, View] = field(default_factory=dict)  # by partition, as last committed
    incidents: list[Diagnosis] = field(default_factory=list)  # of the whole fleet, closed ones too
    answers: Answers = field(default_factory=dict)
    send: Callable[[Command], Awaitable[None]] | None = None  # gives the daemon a command, once it is under way
    elsewhere: Elsewhere | None = None  # on Kafka
    page_url: str = ""  # where people find the first page; it ends in a slash
    serving: dict[Key, Model] = field(default_factory=dict)
    pinned: set[Key] = field(default_factory=set)
    paused: bool = False
    outlooks: dict[Key, Outlook] = field(default_factory=dict)
    progress: dict[Key, Progress] = field(default_factory=dict)
    is_trainer: bool = False
    lag: dict[int, int] = field(default_factory=dict)  # by partition, over all input topics
    restoring: dict[int, float] = field(default_factory=dict)  # the share that is read, for each partition not yet open
    blocked_seconds: dict[tuple[str, int], float] = field(default_factory=dict)  # by topic and partition
    lost_messages: int = 0
    last_gap_at: dict[str, float] = field(default_factory=dict)  # by cause
    split_units: int = 0
    passed_over: int = 0  # partitions that verdicts do not wait for
    records: Counter[tuple[str, str]] = field(default_factory=Counter)
    dead_letters: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    decisions: Counter[tuple[str, str]] = field(default_factory=Counter)
    refused_models: int = 0
    unkeyed_units: int = 0
    expired_units: int = 0
    reconnects: int = 0
    reload: Callable[["DaemonStatus"], None] | None = None  # what SIGHUP does
    has_new_rules: bool = False  # from a reload, until the driver has graded what is open by them
    reload_failed: bool = False  # the last time
    longest_stall: float = 0.0
    batch_seconds: Histogram = field(default_factory=_batch_histogram)
    input_health: InputHealth = field(init=False)
    _alerted_at: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.input_health = InputHealth(self.settings)

    def count(self, outbox: Outbox) -> None:
        """Adds what a commit has made durable."""
        self.records.update(outbox.counts)
        self.note_alerts(outbox.alerts)
        self.dead_letters.update(outbox.refused)
        self.skipped.update(outbox.skipped)
        self.expired_units += len(outbox.gone) - outbox.moved_away
        self.unkeyed_units += outbox.unkeyed_units
        for gap in outbox.gaps:
            self.lost_messages += gap.lost
            self.last_gap_at[gap.cause] = time.time()

    def note_alerts(self, alerts: list[dict[str, Any]]) -> None:
        """Logs these events, and keeps them fresh."""
        for alert in alerts:
            log.warning("alert, %s: %s. See %s?id=%s", alert["severity"], alert["summary"], self.page_url, alert["id"])
            self._alerted_at[alert["id"]] = time.monotonic()
        self._alerted_at = {name: self._alerted_at[name] for name in self.fresh_alerts()}

    def fresh_alerts(self) -> set[str]:
        """Their ids. In a backlog a fault may come and go between two scrapes, and must be exported all the same."""
        return {name for name, at in self._alerted_at.items() if time.monotonic() < at + _FRESH_SECONDS}

    def forget_partition(self, number: int) -> None:
        for by_partition in (self.views, self.lag, self.restoring):
            by_partition.pop(number, None)

    def disconnect(self) -> None:
        """Another instance may own the partitions by now, so nothing is shown of them."""
        self.not_ready = "disconnected"
        self.views = {}
        self.incidents = []
        self.send = None
        self.elsewhere = None
        self.lag = {}
        self.restoring = {}
        self.blocked_seconds = {}
        self.outlooks = {}
