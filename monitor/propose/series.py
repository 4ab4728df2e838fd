"""The readings of one file, or of some that are joined, field by field and in the order of time."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.ingest.columns import Memo
from monitor.ingest.files.reader import FileReader
from monitor.ingest.files.sources import Source
from monitor.ingest.records.cycles import GAP_FACTOR
from monitor.propose.reading import Reading, settings_to_survey
from monitor.settings import Records

# The most that is read of one file: about 200 MB in memory, or hours of an airliner's recorder.
_MOST_CELLS = 25_000_000


@dataclass(frozen=True)
class Series:
    """``unit``, ``cycle`` and ``time`` have an entry for each record. Rows that share a record were joined."""

    unit: np.ndarray  # of str
    cycle: np.ndarray  # counts from 1
    time: np.ndarray
    readings: dict[str, tuple[np.ndarray, np.ndarray]]  # by field: the records that have it, and its values there
    measures: dict[str, str]  # by field
    joined: bool  # a record was spread over several rows
    cut_short: bool


@dataclass
class _Rows:
    """Batch by batch, in the order of the file. A field has only the rows in which it is present."""

    count: int = 0
    unit_codes: dict[str, int] = field(default_factory=dict)
    unit: list[np.ndarray] = field(default_factory=list)
    cycle: list[np.ndarray] = field(default_factory=list)
    time: list[np.ndarray] = field(default_factory=list)
    readings: dict[str, list[tuple[np.ndarray, np.ndarray]]] = field(default_factory=lambda: defaultdict(list))

    def add(self, batch: Batch, fields: list[str], units: np.ndarray) -> None:
        for name, column in zip(fields, batch.values.T.astype(np.float32), strict=True):
            present = np.flatnonzero(~np.isnan(column))
            self.readings[name].append(((self.count + present).astype(np.int32), column[present]))
        codes = Memo(lambda name: self.unit_codes.setdefault(name, len(self.unit_codes)))
        self.unit.append(codes.column(units, np.int32))
        self.cycle.append(batch.cycle)
        self.time.append(batch.time)
        self.count += len(batch)


def read_series(
    sources: Sequence[Source], reading: Reading, most_text_cells: int, on_bytes: Callable[[int], None]
) -> Series:
    """The ``sources`` are joined, with each other and with the files that serve every unit."""
    everything = [*sources, *reading.shared]
    is_text = not sources[0].name.lower().endswith((".parquet", ".pq"))
    most_rows = (min(most_text_cells, _MOST_CELLS) if is_text else _MOST_CELLS) // len(sources) // reading.width
    settings = settings_to_survey(reading, everything, most_rows)
    reader = FileReader(settings, on_bytes, alone=False, guesses=True)
    rows = _Rows()
    cut_short = False
    for source in everything:
        batches = reader.read(source, cycle="")
        for batch in _first_rows(batches, most_rows):
            if source in reading.shared:
                for unit in list(rows.unit_codes):
                    rows.add(batch, settings.fields, np.full(len(batch), unit, object))
            else:
                rows.add(batch, settings.fields, batch.unit)
        cut_short |= bool(list(islice(batches, 1)))
    if not rows.count:
        raise InputError(f"{sources[0]} has no record with a reading.")
    in_tables = len(reader.contents.tables) > 1  # `fit` joins those by itself
    return _in_order(rows, bool(reading.layout.cycle), in_tables, settings.measures(settings.fields), cut_short)


def _first_rows(batches: Iterator[Batch], most: int) -> Iterator[Batch]:
    for batch in batches:
        yield batch
        most -= len(batch)
        if most <= 0:
            return


def _in_order(rows: _Rows, has_cycles: bool, in_tables: bool, measures: dict[str, str], cut_short: bool) -> Series:
    unit = np.concatenate(rows.unit)
    run = np.concatenate(rows.cycle) if has_cycles else unit
    time = np.concatenate(rows.time)
    order = np.lexsort((time, run, unit))
    unit = unit[order]
    time = time[order]
    new_run = (np.diff(unit, prepend=-1) != 0) | (np.diff(run[order], prepend=-1) != 0)

    # Full rows that share a time stay apart: their clock is only coarse.
    filled = [sum(len(values) for _, values in parts) for parts in rows.readings.values()]
    sparse = in_tables or sum(filled) <= 0.6 * rows.count * np.count_nonzero(filled)
    new_record = new_run | (np.diff(time, prepend=np.nan) != 0) if sparse else np.ones(len(order), bool)
    record_of_row = np.empty(rows.count, int)
    record_of_row[order] = np.cumsum(new_record) - 1

    readings = {}
    for name, parts in rows.readings.items():
        record = record_of_row[np.concatenate([present for present, _ in parts])]
        values = np.concatenate([values for _, values in parts])
        records, first = np.unique(record, return_index=True)
        readings[name] = records, values[first]
    time = time[new_record]
    begins = new_run[new_record] if has_cycles else new_run[new_record] | _gaps(time)
    names = np.array(list(rows.unit_codes), object)
    joined = not in_tables and new_record.mean() < 0.9
    return Series(names[unit[new_record]], np.cumsum(begins), time, readings, measures, joined, cut_short)


def _gaps(time: np.ndarray) -> np.ndarray:
    """As ingest/records/cycles.py finds them with the default settings."""
    step = np.abs(np.diff(time, prepend=np.inf))
    return (step > Records().cycle_gap) & (step > GAP_FACTOR * np.append(0, step[:-1]))
