"""The --records file: one row for each record and target."""

import csv
from typing import TextIO

import numpy as np

from monitor.engine import Step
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
        self._writer, self._dated, self._texts = csv.writer(file), bool(settings.records.time), Memo(as_text)
        self._writer.writerow(_COLUMNS)

    def add(self, step: Step) -> None:
        if not step.scored:
            return
        rows = np.concatenate([scored.rows for scored in step.scored])
        order = np.argsort(rows, kind="stable")
        rows, time = rows[order], step.batch.time[rows[order]]
        parts = [
            (np.full(len(s.rows), as_text(s.key.target), object), s.observed, *s.scores[1:4], s.scores.status)
            for s in step.scored
        ]
        target, *numbers, status = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
        columns = [
            self._texts.column(step.batch.unit[rows], object),
            iso_array(time) if self._dated else time.astype(int),
            target,
            *(np.where(np.isnan(column), np.array(None), column) for column in numbers),
            np.array(STATUS_NAMES)[status],
        ]
        self._writer.writerows(zip(*(column.tolist() for column in columns), strict=True))
