"""Streams files as Batches."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Batch, Refusal
from monitor.ingest.columns import Column, Converter, Memo, join_time
from monitor.ingest.numbers import infer_decimal
from monitor.ingest.tables import CHUNK_ROWS, Chunk, read_chunks
from monitor.ingest.times import infer_date_order, look_like_spreadsheet_days
from monitor.settings import Settings
from monitor.text import stable_hash

log = logging.getLogger(__name__)

_REPORTS_PER_FILE = 10
_EXTENSIONS = re.compile(r"(\.(csv|tsv|tab|txt|dat|log|jsonl?|ndjson|parquet|pq|xlsx|xlsm|gz))+$", re.IGNORECASE)


def unit_of(path: Path) -> str:
    """The file's name without its extensions. Other dots stay, as in N123.2017-05-09.csv."""
    return _EXTENSIONS.sub("", path.name) or path.name


def check_exist(paths: Sequence[Path]) -> None:
    """Fails now for a file that is missing, and not after hours spent on the others."""
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path} is {'not a regular file' if path.exists() else 'missing'}.")


class FileReader:
    """Bad rows are counted by reason, and the first few of each file are logged with their lines."""

    def __init__(self, settings: Settings, on_bytes: Callable[[int], None] = lambda count: None) -> None:
        self.bad_rows: Counter[str] = Counter()
        self._settings, self._on_bytes = settings, on_bytes
        records = settings.records
        labels = [name for name in (records.unit, records.cycle, records.group) if name]
        self._wanted = list(dict.fromkeys([*labels, *records.time, *settings.fields]))

    def read(self, paths: Sequence[Path]) -> Iterator[Batch]:
        check_exist(paths)
        return chain.from_iterable(self._read(path, number) for number, path in enumerate(paths))

    def _read(self, path: Path, number: int) -> Iterator[Batch]:
        records = self._settings.records
        converter, rows, good, bad, first_problem = None, 0, 0, 0, None
        for chunk in read_chunks(path, self._wanted, self._settings.files, self._on_bytes):
            converter = converter or self._converter(path, chunk)
            columns, n = chunk.columns, len(chunk.lines)
            converted = converter.convert(
                columns,
                columns[records.unit] if records.unit else [unit_of(path)] * n,
                self._times(chunk) if records.time else np.arange(rows, rows + n, dtype=float),
                columns[records.cycle] if records.cycle else [stable_hash(f"{number}/{path.name}")] * n,
                chunk.lines,
                np.full(n, -1),
            )
            for problem in sorted(chunk.refusals + converted.refusals + converted.unreadable):
                if "set records." in problem.detail:
                    raise InputError(_located(path, problem))
                self.bad_rows[problem.reason] += 1
                first_problem = first_problem or problem
                if (bad := bad + 1) <= _REPORTS_PER_FILE:
                    outcome = "taken as missing" if problem.reason == "bad_value" else "row skipped"
                    log.warning("%s (%s)", _located(path, problem), outcome)
            rows, good = rows + n, good + len(converted.batch)
            if len(converted.batch):
                yield converted.batch
        if first_problem and not good:
            raise InputError(f"No row could be read. {_located(path, first_problem)}")
        if bad > _REPORTS_PER_FILE:
            log.warning("%s: %d bad rows in all", path, bad)
        if not good:
            log.warning("%s has no records", path)

    def _times(self, chunk: Chunk) -> Column:
        parts = [chunk.columns[name] for name in self._settings.records.time]
        return parts[0] if len(parts) == 1 else [join_time(row) for row in zip(*parts, strict=True)]

    def _converter(self, path: Path, first: Chunk) -> Converter:
        """A file keeps to one decimal mark and one date order, so a value that shows them decides for all."""
        settings = self._settings
        step = len(first.lines) // 500 + 1
        decimal = infer_decimal(chain.from_iterable(first.columns[name][::step] for name in settings.fields))
        order, records = None, settings.records
        if records.time and not records.epoch_unit and look_like_spreadsheet_days(self._times(first)[:200]):
            raise InputError(
                f"{path}: times such as {self._times(first)[0]} may be a spreadsheet's day numbers or seconds: "
                'set records.epoch_unit to "spreadsheet" or "s".'
            )
        if settings.records.time and not settings.records.date_order:
            order = infer_date_order(self._times(first))
            if order is None and re.match(r"\s*\d\d?[/-]", str(next(filter(None, self._times(first)), ""))):
                chunks = read_chunks(path, settings.records.time, settings.files)
                order = infer_date_order(chain.from_iterable(map(self._times, chunks)))
        return Converter(settings, decimal, order)


def _located(path: Path, problem: Refusal) -> str:
    return f"{path}, line {problem.position}: {problem.detail}"


def in_time_order(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Sorts through a temporary file. Memory holds about 24 bytes a record."""
    names: dict[str, int] = {}
    times = []
    with TemporaryFile() as spill:
        for batch in batches:
            columns = [("unit", "i4"), ("group", "i4"), ("cycle", "i8"), ("position", "i8")]
            rows = np.empty(len(batch), [*columns, ("values", "f8", batch.values.shape[1:])])
            codes = Memo(lambda name: names.setdefault(name, len(names)))
            rows["unit"], rows["group"] = codes.column(batch.unit, "i4"), codes.column(batch.group, "i4")
            rows["cycle"], rows["position"], rows["values"] = batch.cycle, batch.position, batch.values
            spill.write(rows.tobytes())
            times.append(batch.time)
        if not times:
            return
        spill.flush()
        stored, time, labels = np.memmap(spill, rows.dtype, "r"), np.concatenate(times), np.array(list(names), object)
        del times
        order = np.argsort(time, kind="stable")
        for start in range(0, len(order), CHUNK_ROWS):
            at = order[start : start + CHUNK_ROWS]
            rows = np.array(stored[at])
            unit, group = labels[rows["unit"]], labels[rows["group"]]
            yield Batch(unit, group, time[at], rows["cycle"], rows["values"], rows["position"], np.full(len(at), -1))
