"""Tells the records that have been counted from new ones, however files repeat, grow and overlap.

A record is known by its unit and group, its time and its cycle, and not by its readings, which a second export may
round otherwise. Different records of one moment are told apart by their order. Each leaves a *mark* of eight bytes.
Marks are stored, so the way in which they are made must never change.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from monitor.ingest.batch import Batch
from monitor.settings import Settings
from monitor.stats.runs import Runs, mixed_bits
from monitor.store.database import Database
from monitor.text import stable_hash

_MARK = np.dtype("<u8")


class Seen:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings
        self._unsaved: list[tuple[float, float, bytes]] = []

    def new_among(self, batch: Batch) -> np.ndarray:
        """A mask of the rows that have not come before. From now on they have. See ``in_whole_moments``."""
        if not len(batch):
            return np.zeros(0, bool)
        keys = self._keys(batch)
        contents = keys
        for column in np.nan_to_num(batch.values, nan=np.pi).T:
            contents = _mixed(contents, column + 0.0)
        distinct = np.sort(np.unique(contents, return_index=True)[1])
        rows = distinct[np.argsort(keys[distinct], kind="stable")]
        marks = _mixed(keys[rows], Runs(keys[rows]).counted_from(0).astype(np.int64))

        first = float(batch.time.min())
        last = float(batch.time.max())
        known = self._database.marks(first, last)
        known += [others for start, end, others in self._unsaved if end >= first and start <= last]
        is_new = ~np.isin(marks, np.frombuffer(b"".join(known), _MARK))
        if is_new.any():
            self._unsaved.append((first, last, marks[is_new].astype(_MARK).tobytes()))
        mask = np.zeros(len(batch), bool)
        mask[rows[is_new]] = True
        return mask

    def _keys(self, batch: Batch) -> np.ndarray:
        keys = _hashes(batch.unit)
        if self._settings.records.group:
            keys = _mixed(keys, _hashes(batch.group))
        if self._settings.assembles:  # a row is then a reading, and its field is part of its name
            names = np.array(list(map(stable_hash, self._settings.fields)))
            keys = _mixed(keys, ~np.isnan(batch.values) @ names)
        return _mixed(_mixed(keys, batch.cycle), np.round(batch.time, 6) + 0.0)

    def save(self) -> None:
        """Within the transaction that stores what those records have done."""
        for first, last, marks in self._unsaved:
            self._database.add_marks(first, last, marks)
        self._unsaved = []


def _hashes(names: np.ndarray) -> np.ndarray:
    hashes = {name: stable_hash(name) for name in set(names)}
    return np.fromiter(map(hashes.__getitem__, names), np.int64, len(names)).view(np.uint64)


def _mixed(state: np.ndarray, more: np.ndarray) -> np.ndarray:
    """A round of SplitMix64 over the bits of ``more``, which has eight bytes an entry."""
    return mixed_bits(state ^ more.view(np.uint64), 1)


def in_whole_moments(batches: Iterable[Batch]) -> Iterator[Batch]:
    """The same rows, but no batch ends among those of one time. So they can be compared and counted."""
    held = None
    for batch in batches:
        batch = Batch.join([held, batch]) if held else batch
        end = np.flatnonzero(batch.time != batch.time[-1]).max(initial=-1) + 1
        held = batch[end:]
        if end:
            yield batch[:end]
    if held:
        yield held
