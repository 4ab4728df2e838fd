"""`monitor evaluate`: fits on the earlier part of a history, and tells what the later part would have brought."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from monitor.engine.counts import COUNTS
from monitor.engine.step import Step
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import Timeline
from monitor.offline.assessment import Assessment, Exposure, assess
from monitor.offline.desk import Desk
from monitor.offline.replay import Replay
from monitor.offline.sensitivity import Trials
from monitor.settings import Settings
from monitor.state import Key
from monitor.text import when

Sensitivity = dict[str, float | None]  # by target, as Trials.smallest_noticed gives it

_OTHER_TOLERANCES = (0.5, 2.0)
_LEAST_SHARE = 0.2  # of the rows, on each side of the middle of the time; with less, some clock was far off


@dataclass(frozen=True)
class Split:
    time: float | None  # None for files without calendar times
    earlier: Timeline
    later: Timeline


def split_history(timeline: Timeline, time: float | None) -> Split:
    """At ``time``, or else in the middle."""
    if len(timeline) < 2:
        raise InputError("The files have too few records to split.")
    if not timeline.dated:
        if time is not None:
            raise InputError("--split needs calendar times in every file. Without it, the first files are fitted on.")
        return Split(None, *timeline.halves())
    first, last = timeline.span()
    if time is None:
        time = float(np.ceil((first + last) / 2))
        if min(map(len, timeline.cut_at(time))) < _LEAST_SHARE * len(timeline):
            time = timeline.median_time()
    if not first < time <= last:
        raise InputError(
            f"The split at {when(time)} leaves one side empty: the records run from {when(first)} to {when(last)}."
        )
    return Split(time, *timeline.cut_at(time))


@dataclass(frozen=True)
class Evaluation:
    split: float | None
    trade: dict[float, Assessment]  # by the factor on the configured tolerances
    sensitivity: Sensitivity

    @property
    def assessment(self) -> Assessment:
        return self.trade[1]


def evaluate(
    replay: Replay,
    batches: Iterable[Batch],
    rows: int,
    split: float | None = None,
    on_step: Callable[[Step], None] = lambda step: None,
    on_progress: Callable[[float], None] = lambda share: None,
    sensitivity: Sensitivity | None = None,
) -> Evaluation:
    """Runs a fresh ``replay`` on the ``rows`` rows of ``batches``.

    It also measures the ``sensitivity``, unless that is given, and ``on_progress`` follows those trials.
    """
    desks = {factor: Desk(_with_factor(replay.settings, factor), None) for factor in _OTHER_TOLERANCES}
    replay.other_desks = list(desks.values())
    trials = Trials(replay, rows) if sensitivity is None else None
    first_times: dict[str, float] = {}
    for step in replay.run(trials.watch(batches) if trials else batches, replay.threads):
        for row in step.newcomers:
            first_times.setdefault(step.readings.unit[row], float(step.readings.time[row]))
        if trials:
            trials.add_step(step)
        on_step(step)
    sensitivity = dict(sensitivity or {})
    for target in replay.engine.targets if trials else ():
        assert trials
        sensitivity[target] = trials.smallest_noticed(target)
        on_progress(len(sensitivity) / len(replay.engine.targets))
    exposure = _exposure(replay, first_times)
    start = -np.inf if split is None else split
    desks[1] = replay.desk
    trade = {factor: assess(desks[factor], replay.engine.log, exposure, start) for factor in sorted(desks)}
    return Evaluation(split, trade, sensitivity)


def _with_factor(settings: Settings, factor: float) -> Settings:
    alerts = settings.alerts.model_copy(update={"tolerance_factor": factor * settings.alerts.tolerance_factor})
    return settings.model_copy(update={"alerts": alerts})


def _exposure(replay: Replay, first_times: dict[str, float]) -> Exposure:
    lives = {
        name: (min(first_times[name], last), last)
        for units in replay.engine.groups.values()
        for name, last in zip(units.names, units.roster["last_time"].tolist(), strict=False)
    }
    targets = replay.engine.targets
    flagged = {name: replay.counts[name, "flagged"] for name in targets}
    scored = {name: replay.counts[name, "normal"] + flagged[name] for name in targets}
    return Exposure(lives, _unit_hours(replay), scored, flagged)


def _unit_hours(replay: Replay) -> float:
    """As verdicts.false_per_1000_hours counts them: each active, complete record stands for the usual step."""
    seconds = 0.0
    for group, units in replay.engine.groups.items():
        longest = np.zeros(len(units))
        for target in units.targets:
            model = replay.serving.get(Key(target, group))
            if model and model.baseline:
                records = units.table(COUNTS, target).rows["eligible"][: len(units)]
                longest = np.maximum(longest, records * model.baseline.cadence)
        seconds += longest.sum()
    return float(seconds / 3600)
