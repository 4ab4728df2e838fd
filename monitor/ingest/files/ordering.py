"""Sorts Batches that may be larger than memory."""

from collections.abc import Iterable, Iterator
from tempfile import TemporaryFile

import numpy as np

from monitor.ingest.batch import Batch
from monitor.ingest.columns import Memo
from monitor.ingest.files.tables.chunks import CHUNK_ROWS


def in_time_order(batches: Iterable[Batch], cycle_by_cycle: bool = False) -> Iterator[Batch]:
    """Sorts through a temporary file, and keeps the order of equal times. Memory holds about 24 bytes a row.

    With ``cycle_by_cycle``, each cycle label's rows stay together, for a clock that starts anew with each cycle.
    """
    names: dict[str, int] = {}
    codes = Memo(lambda name: names.setdefault(name, len(names)))
    times = []
    with TemporaryFile() as spill:
        for batch in batches:
            rows = np.empty(len(batch), _row_type(batch.values.shape[1]))
            rows["unit"] = codes.column(batch.unit, "i4")
            rows["group"] = codes.column(batch.group, "i4")
            rows["cycle"] = batch.cycle
            rows["position"] = batch.position
            rows["values"] = batch.values
            spill.write(rows.tobytes())
            times.append(batch.time)
        if not sum(map(len, times)):
            return
        spill.flush()
        stored: np.ndarray = np.memmap(spill, rows.dtype, "r")
        time = np.concatenate(times)
        del times
        order = np.argsort(time, kind="stable")
        if cycle_by_cycle:
            # Cycles follow one another as their earliest rows do.
            _, first_rows, cycle = np.unique(stored["cycle"][order], return_index=True, return_inverse=True)
            order = order[np.argsort(first_rows[cycle], kind="stable")]
        labels = np.array(list(names), object)
        for start in range(0, len(order), CHUNK_ROWS):
            at = order[start : start + CHUNK_ROWS]
            rows = np.array(stored[at])
            yield Batch(
                unit=labels[rows["unit"]],
                group=labels[rows["group"]],
                time=time[at],
                cycle=rows["cycle"],
                values=rows["values"],
                position=rows["position"],
                element=np.full(len(at), -1),
            )


def _row_type(n_fields: int) -> np.dtype:
    columns = [("unit", "i4"), ("group", "i4"), ("cycle", "i8"), ("position", "i8"), ("values", "f8", (n_fields,))]
    return np.dtype(columns)
