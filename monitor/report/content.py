"""What the pages and the terminal say, apart from how it is laid out."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.alerts.answers import Answers, answered
from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import View
from monitor.engine.traces import Trace, trace_of
from monitor.failures import guarded
from monitor.fleet.outlook import Outlook
from monitor.ledger.chart import CHART, ROW
from monitor.maintenance import Entry, Log
from monitor.model import Model
from monitor.report.standings import Standing, standings
from monitor.report.unwatched import Unwatched, unwatched, unwatched_sentence
from monitor.report.watch_list import Watched, watch_list
from monitor.settings import Settings
from monitor.state import ROSTER, Key, Snapshot
from monitor.text import when
from monitor.training.schedule import Progress, warmup_records


@dataclass(frozen=True)
class Health:
    """Of one model."""

    key: Key
    state: str
    troubled: bool
    model: Model | None
    live_error: float | None
    last_decision: str


class Unit(NamedTuple):
    group: str
    name: str


@dataclass(frozen=True)
class Fleet:
    """All that a page is made from. ``scope`` says in words which units the ``views`` cover."""

    settings: Settings
    views: list[View]
    health: list[Health]
    scope: str
    not_ready: str | None = None
    warnings: Sequence[str] = ()
    log: Log = field(default_factory=Log)
    incidents: Sequence[Diagnosis] = ()  # closed ones too
    answers: Answers = field(default_factory=dict)  # which the views may not have taken in yet

    @cached_property
    def entries(self) -> list[Standing]:
        return standings(self.views)

    @cached_property
    def by_id(self) -> dict[str, Diagnosis]:
        """All diagnoses and incidents, closed ones too, the worst first."""
        known = [*self.incidents, *(diagnosis for view in self.views for diagnosis in view.diagnoses)]
        if self.answers:
            known = [answered(diagnosis, self.answers) for diagnosis in known]
        return {diagnosis.id: diagnosis for diagnosis in worst_first(known)}

    @cached_property
    def diagnoses(self) -> list[Diagnosis]:
        """The open ones among them."""
        return [diagnosis for diagnosis in self.by_id.values() if diagnosis.closed is None]

    @cached_property
    def closed(self) -> list[Diagnosis]:
        return [diagnosis for diagnosis in self.by_id.values() if diagnosis.closed is not None]

    @cached_property
    def units(self) -> dict[Unit, tuple[Snapshot, int]]:
        """Each with one of its snapshots, and its slot there. One that is in several counts where it was last heard."""
        places = []
        for view in self.views:
            for group, snapshot in {snapshot.key.group: snapshot for snapshot in view.snapshots}.items():
                heard = snapshot.rows(ROSTER)["heard_at"].tolist()
                places += [(Unit(group, name), heard[slot], snapshot, slot) for slot, name in enumerate(snapshot.names)]
        return {unit: (snapshot, slot) for unit, _, snapshot, slot in sorted(places, key=lambda place: place[:2])}

    @cached_property
    def _names(self) -> set[str]:
        return {unit.name for unit in self.units}

    def units_of(self, group: str) -> list[Unit]:
        return [unit for unit in self.units if unit.group == group]

    def entries_of(self, name: str) -> list[Entry]:
        """In the maintenance log."""
        return self.log.of(name, self._names)

    def trace(self, unit: Unit) -> Trace:
        return trace_of(*self.units[unit], self.settings) if unit in self.units else Trace()

    def periods(self, unit: Unit, target: str) -> np.ndarray:
        """The ROWs of its ledger, in the order of time. A field that is no target has none."""
        chart = None
        if unit in self.units and any(target == configured.name for configured in self.settings.targets):
            snapshot, slot = self.units[unit]
            chart = snapshot.shelves((CHART.name, target), slot)
        rows = chart.rows if chart else np.zeros(0, ROW)
        return np.sort(rows[(rows["blocks"] > 0) & np.isfinite(rows["error"])], order="time")

    @cached_property
    def watched(self) -> list[Watched]:
        return watch_list(self.views)

    @cached_property
    def unwatched(self) -> list[Unwatched]:
        return unwatched(self.views)


def model_health(
    settings: Settings,
    serving: Mapping[Key, Model],
    outlooks: Mapping[Key, Outlook],
    progress: Mapping[Key, Progress],
    pinned: Collection[Key] = (),
) -> list[Health]:
    keys = {*serving, *outlooks, *progress} or {Key(target.name, "") for target in settings.targets}
    healths = []
    for key in sorted(keys):
        model = serving.get(key)
        outlook = outlooks.get(key, Outlook())
        own = progress.get(key, Progress(*key, []))
        state = _serving_state(model, outlook, own, key in pinned) if model else _waiting_state(settings, own)
        troubled = model is None or outlook.drifting or own.failures > 1
        healths.append(Health(key, state, troubled, model, outlook.live_error, own.last_decision))
    return healths


def _waiting_state(settings: Settings, progress: Progress) -> str:
    if not settings.training.enabled:
        return "no model, and training is off"
    if progress.fitting:
        return "fitting the first model"
    return f"warming up: {progress.sample_records:,} of {warmup_records(settings, progress.target):,} records"


def _serving_state(model: Model, outlook: Outlook, progress: Progress, pinned: bool) -> str:
    if outlook.drifting:
        return f"most of the fleet has moved away from the model ({outlook.moving})"
    if model.baseline is None:
        return "serving intervals; too little training data for verdicts"
    return "serving" + (", pinned" if pinned else "") + (", retraining" if progress.fitting else "")


@guarded("sentence", lambda entry: f"{entry.target} is {entry.verdict}.")
def sentence(entry: Standing) -> str:
    if entry.unwatched and not entry.reason:
        return f"{unwatched_sentence([entry.target], entry.unwatched.since, entry.unwatched.cause)}."
    if entry.verdict == "unknown":
        return f"{entry.target} has too few scored records to judge."
    if entry.reason is None or entry.since is None:
        return f"{entry.target} reads as expected."
    size = float(f"{abs(entry.deviation or 0):.2g}")
    finding = {
        "high": f"{entry.target} has read about {size:g} above expected",
        "low": f"{entry.target} has read about {size:g} below expected",
        "noisy": f"{entry.target} has scattered more than expected",
        "stuck": f"{entry.target} or one of its features has been stuck",
        "outside": f"A feature of {entry.target} has been far outside the training range",
    }[entry.reason]
    suspects = f" Check {', then '.join(entry.suspects)}." if entry.suspects else ""
    return f"{finding} since {when(entry.since)}.{suspects}"
