"""The --records file: one row for each record and target."""

import csv
from typing import TextIO

import numpy as np

from monitor.engine.scoring import Scored
from monitor.engine.step import Step
from monitor.ingest.columns import Memo
from monitor.ingest.times import iso_array
from monitor.intervals.scores import STATUS_NAMES
from monitor.settings import Settings

_COLUMNS = ["unit", "time", "target", "observed", "expected", "lower", "upper", "status"]


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


class RecordsFile:
    def __init__(self, file: TextIO, settings: Settings) -> None:
        self._writer = csv.writer(file)
        self._dated = bool(settings.records.time)
        self._texts = Memo(as_text)
        self._writer.writerow(_COLUMNS)

    def add(self, step: Step) -> None:
        """Writes the step's records in the order of the input, each with all its targets."""
        if not step.scored:
            return
        rows = np.concatenate([scored.rows for scored in step.scored])
        order = np.argsort(rows, kind="stable")
        by_column = zip(*map(_results, step.scored), strict=True)
        target, *numbers, status = (np.concatenate(parts)[order] for parts in by_column)
        time = step.batch.time[rows[order]]
        columns = [
            self._texts.column(step.batch.unit[rows[order]], object),
            iso_array(time) if self._dated else time.astype(int),
            target,
            *(np.where(np.isnan(column), np.array(None), column) for column in numbers),
            np.array(STATUS_NAMES)[status],
        ]
        self._writer.writerows(zip(*(column.tolist() for column in columns), strict=True))


def _results(scored: Scored) -> list[np.ndarray]:
    """The file's columns from `target` on."""
    target = np.full(len(scored.rows), as_text(scored.key.target), object)
    scores = scored.scores
    return [target, scored.observed, scores.expected, scores.lower, scores.upper, scores.status]
