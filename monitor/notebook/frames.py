"""Makes the DataFrames of a result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from monitor.engine.step import Step
from monitor.errors import InputError
from monitor.intervals.scores import STATUS_NAMES
from monitor.offline.replay import Replay
from monitor.text import A_YEAR

if TYPE_CHECKING:
    from pandas import DataFrame

_TIMES = {"time", "opened", "since", "closed", "reaches_limit", "first_since", "last_time"}
_RECORD_COLUMNS = ("unit", "time", "target", "observed", "expected", "lower", "upper", "status")
_PERIOD_COLUMNS = ("unit", "target", "time", "error", "lower", "upper")


def pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise InputError("Results are DataFrames, which need pandas: pip install pandas") from None
    return pandas


def frame_of(rows: Sequence[dict[str, Any]], columns: str) -> "DataFrame":
    """From a list of --json. It has the ``columns``, which are words, even if it is empty."""
    frame = pandas().DataFrame(rows)
    frame = frame.reindex(columns=list(dict.fromkeys([*columns.split(), *frame.columns])))
    for name in _TIMES & set(frame.columns):
        frame[name] = pandas().to_datetime(frame[name].astype(object), utc=True, format="ISO8601", errors="coerce")
    return frame


class Collector:
    """Keeps what a replay's steps hold of each period, and if asked, of each record."""

    def __init__(self, replay: Replay, with_records: bool) -> None:
        self._replay = replay
        self._targets = list(replay.engine.targets)
        self._records: list[list[np.ndarray]] | None = [] if with_records else None
        self._periods: list[list[np.ndarray]] = []

    def add(self, step: Step) -> None:
        for key, periods in step.periods:
            names = self._replay.engine.groups[key.group].names
            units = np.array([names[slot] for slot in periods["unit"].tolist()], object)
            limits = periods["normal"] - periods["reach"], periods["normal"] + periods["reach"]
            self._periods.append(
                [units, np.full(len(units), key.target, object), periods["time"], periods["error"], *limits]
            )
        if self._records is None or not step.scored:
            return
        parts = []
        for scored in step.scored:
            target = np.full(len(scored.rows), self._targets.index(scored.key.target), np.int16)
            scores = scored.scores
            parts.append(
                [scored.rows, target, scored.observed, scores.expected, scores.lower, scores.upper, scores.status]
            )
        rows, *results = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        batch = step.batch
        self._records.append([batch.unit[rows[order]], batch.time[rows[order]], *(column[order] for column in results)])

    def periods(self) -> "DataFrame":
        frame = _joined(self._periods, _PERIOD_COLUMNS)
        return frame.sort_values(["unit", "target", "time"], kind="stable", ignore_index=True)

    def records(self) -> "DataFrame":
        if self._records is None:
            raise InputError("No records were kept, since `records` was False.")
        frame = _joined(self._records, _RECORD_COLUMNS)
        for name, words in (("target", self._targets), ("status", STATUS_NAMES)):
            frame[name] = pandas().Categorical.from_codes(frame[name].astype(int), words)
        return frame


def _joined(parts: list[list[np.ndarray]], names: Sequence[str]) -> "DataFrame":
    """Times stay seconds if the records have no calendar."""
    columns = map(np.concatenate, zip(*parts, strict=True)) if parts else [np.zeros(0)] * len(names)
    frame = pandas().DataFrame(dict(zip(names, columns, strict=True)))
    if not (frame["time"] < A_YEAR).all() or frame.empty:
        frame["time"] = pandas().to_datetime((frame["time"] * 1e6).round(), unit="us", utc=True, errors="coerce")
    return frame
