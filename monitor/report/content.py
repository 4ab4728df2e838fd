"""What the pages and the terminal say, apart from how it is laid out."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.detect.counts import COUNTS, cycle_history
from monitor.detect.outlook import Outlook
from monitor.detect.traces import TRACE
from monitor.engine import Engine
from monitor.model import Key, Model
from monitor.report.standings import Standing, View, standings
from monitor.settings import Settings
from monitor.text import when
from monitor.training.schedule import Progress, warmup_records


@dataclass(frozen=True)
class Health:
    key: Key
    state: str
    troubled: bool
    model: Model | None
    live_error: float | None
    last_decision: str


@dataclass(frozen=True)
class Fleet:
    settings: Settings
    views: list[View]
    health: list[Health]
    scope: str
    not_ready: str | None = None

    @cached_property
    def entries(self) -> list[Standing]:
        return standings(self.views)

    def cycles(self, target: str, unit: str | None = None) -> np.ndarray:
        """The CYCLE rows of one unit, or of all, in time order."""
        snapshots = [own for view in self.views for own in view.snapshots if own.key.target == target]
        parts = [
            cycle_history(own.rows(COUNTS)[slice(None) if unit is None else [own.names.index(unit)]]).ravel()
            for own in snapshots
            if unit is None or unit in own.names
        ]
        rows = np.concatenate(parts)
        rows = rows[rows["scored"] > 0]
        return rows[np.argsort(rows["start"], kind="stable")]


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
        model, outlook, own = serving.get(key), outlooks.get(key, Outlook()), progress.get(key, Progress(*key, []))
        if model is None and not settings.training.enabled:
            state = "no model, and training is off"
        elif model is None:
            needed = warmup_records(settings, key.target)
            state = (
                "fitting the first model"
                if own.fitting
                else f"warming up: {own.sample_records:,} of {needed:,} records"
            )
        elif outlook.drifting:
            state = f"most of the fleet has moved away from the model ({outlook.moving})"
        elif model.baseline is None:
            state = "serving intervals; too little training data for verdicts"
        else:
            state = "serving" + (", pinned" if key in pinned else "") + (", retraining" if own.fitting else "")
        troubled = model is None or outlook.drifting or own.failures > 1
        healths.append(Health(key, state, troubled, model, outlook.live_error, own.last_decision))
    return healths


def unit_traces(engines: Iterable[Engine], unit: str) -> dict[str, np.ndarray]:
    """Copies of the unit's POINT rows by target, in time order."""
    traces: dict[str, np.ndarray] = {}
    for units in (units for engine in engines for units in engine.groups.values() if unit in units.slots):
        for target in units.targets:
            points = units.table(TRACE, target).rows["points"][units.slots[unit]]
            points = np.concatenate([traces.get(target, points[:0]), points[points["upper"] > points["lower"]]])
            traces[target] = points[np.argsort(points["time"], kind="stable")]
    return traces


def sentence(entry: Standing) -> str:
    if entry.verdict == "unknown":
        return "Too few scored records to judge."
    if entry.reason is None or entry.since is None:
        return f"{entry.target} reads as expected."
    size = float(f"{abs(entry.deviation or 0):.2g}")
    finding = {
        "high": f"{entry.target} has read about {size:g} above expected",
        "low": f"{entry.target} has read about {size:g} below expected",
        "noisy": f"{entry.target} has scattered more than expected",
        "stuck": "A reading has been stuck",
        "outside": "An input has been far outside the training range",
    }[entry.reason]
    suspects = f" Check {', then '.join(entry.suspects)}." if entry.suspects else ""
    return f"{finding} since {when(entry.since)}.{suspects}"
