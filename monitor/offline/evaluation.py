"""`monitor evaluate`: fits on the earlier part of a history, and tells what the later part would have brought."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from monitor.engine.step import Step
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import Timeline
from monitor.offline.assessment import Assessment, assess
from monitor.offline.replay import Replay
from monitor.offline.sensitivity import Trials
from monitor.text import when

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
    assessment: Assessment
    sensitivity: dict[str, float | None]  # by target, as Trials.smallest_noticed gives it


def evaluate(
    replay: Replay,
    batches: Iterable[Batch],
    rows: int,
    split: float | None = None,
    on_step: Callable[[Step], None] = lambda step: None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Evaluation:
    """Runs a fresh ``replay`` on the ``rows`` rows of ``batches``. ``on_progress`` follows the trials after that."""
    trials = Trials(replay, rows)
    for step in replay.run(trials.watch(batches)):
        trials.add_step(step)
        on_step(step)
    sensitivity = {}
    for target in replay.engine.targets:
        sensitivity[target] = trials.smallest_noticed(target)
        on_progress(len(sensitivity) / len(replay.engine.targets))
    return Evaluation(split, assess(replay, -np.inf if split is None else split), sensitivity)
