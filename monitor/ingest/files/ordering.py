"""An external merge sort by time, for more rows than fit in memory.

Rows are gathered, sorted and written to a file as *runs*. Merging reads a little of each run at a time. Memory holds
one run or one window of the merge, and 16 bytes for every few hundred rows. Equal times keep their order.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from monitor.state import concatenated

RUN_BYTES = 32 * 2**20
WINDOW_BYTES = 8 * 2**20

_MARK_ROWS = 256


def row_type(n_fields: int) -> np.dtype:
    """``unit`` and ``group`` index a list of names."""
    return np.dtype([("time", "f8"), ("cycle", "i8"), ("unit", "i4"), ("group", "i4"), ("values", "f8", (n_fields,))])


def by_time(rows: np.ndarray) -> np.ndarray:
    time = np.ascontiguousarray(rows["time"])
    return rows if (time[1:] >= time[:-1]).all() else rows.take(np.argsort(time, kind="stable"))


@dataclass(frozen=True, slots=True)
class Run:
    """Rows ``start`` to ``stop`` of a file, with the time of every few hundredth one as an index."""

    start: int
    stop: int
    mark_rows: np.ndarray
    mark_times: np.ndarray
    last_time: float

    def __len__(self) -> int:
        return self.stop - self.start


def write_run(file: BinaryIO, rows: np.ndarray) -> Run:
    start = file.tell() // rows.itemsize
    file.write(rows.view(np.uint8).data)
    marks = np.arange(0, len(rows), _MARK_ROWS)
    return Run(start, start + len(rows), start + marks, rows["time"][marks], float(rows["time"][-1]))


@dataclass(frozen=True)
class Spill:
    """A file of runs. ``codes`` turns its own numbers for names into those that all files share."""

    file: BinaryIO
    rows: np.dtype
    codes: np.ndarray

    def read(self, start: int, stop: int) -> np.ndarray:
        """Several threads may read at once."""
        rows = np.empty(stop - start, self.rows)
        if os.preadv(self.file.fileno(), [rows.view(np.uint8).data], start * rows.itemsize) < rows.nbytes:
            raise OSError("a temporary file was cut short")
        rows["unit"] = self.codes[rows["unit"]]
        rows["group"] = self.codes[rows["group"]]
        return rows


StoredRun = tuple[Spill, Run]


def first_row_from(spill: Spill, run: Run, time: float) -> int:
    """The number, in the file, of the sorted run's first row at or after ``time``."""
    after = int(np.searchsorted(run.mark_times, time))
    if after == 0:
        return run.start
    start = int(run.mark_rows[after - 1])
    rows = spill.read(start, min(start + _MARK_ROWS, run.stop))
    return start + int(np.searchsorted(rows["time"], time))


def cut_run(spill: Spill, run: Run, row: int) -> tuple[Run, Run]:
    """The parts before ``row`` and from it on. Neither may be empty."""
    last_time, first_time = spill.read(row - 1, row + 1)["time"]
    before = run.mark_rows < row
    after = run.mark_rows > row
    earlier = Run(run.start, row, run.mark_rows[before], run.mark_times[before], float(last_time))
    mark_rows = np.append(row, run.mark_rows[after])
    return earlier, replace(
        run, start=row, mark_rows=mark_rows, mark_times=np.append(first_time, run.mark_times[after])
    )


def merged(runs: Sequence[StoredRun]) -> Iterator[np.ndarray]:
    """The rows of sorted runs in the order of time, a window at a time. A lone run comes as it is, sorted or not."""
    window_rows = max(WINDOW_BYTES // runs[0][0].rows.itemsize, _MARK_ROWS)
    if len(runs) == 1:
        spill, run = runs[0]
        for start in range(run.start, run.stop, window_rows):
            yield spill.read(start, min(start + window_rows, run.stop))
        return
    done = [run.start for _, run in runs]
    for end_time, end_run, bounds in _windows([run for _, run in runs], window_rows // _MARK_ROWS):
        parts = []
        for number in np.flatnonzero(bounds > done).tolist():
            rows = runs[number][0].read(done[number], bounds[number])
            # Rows at the window's very end go with it, if their run comes no later than the one that set the end.
            rows = rows[: np.searchsorted(rows["time"], end_time, "right" if number <= end_run else "left")]
            done[number] += len(rows)
            parts.append(rows)
        if parts:
            yield by_time(concatenated(parts))


def _windows(runs: Sequence[Run], marks_each: int) -> Iterator[tuple[float, int, np.ndarray]]:
    """For each window: the time and the run of the mark that ends it, and a row of each run that it does not reach."""
    counts = [len(run.mark_rows) for run in runs]
    times = np.concatenate([run.mark_times for run in runs])
    order = np.argsort(times, kind="stable")
    owner = np.repeat(np.arange(len(runs), dtype=np.int32), counts)
    # Each run's marks and then its end, so that passing n of its marks leads to entry n.
    edges = np.concatenate([np.append(run.mark_rows, run.stop) for run in runs])
    passed = np.cumsum([0, *counts[:-1]]) + np.arange(len(runs))
    for start in range(0, len(order), marks_each):
        passed += np.bincount(owner[order[start : start + marks_each]], minlength=len(runs))
        if start + marks_each < len(order):
            ending = order[start + marks_each]
            yield float(times[ending]), int(owner[ending]), edges[passed]
        else:
            yield np.inf, len(runs), edges[passed]
