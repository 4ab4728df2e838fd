"""A thin sample of the whole fleet's records, in which to search for the field behind an incident.

Each record is drawn by a lot from its unit and its time, so the sample is the same however units are partitioned. It
travels and is pooled like the ticks' readings, under a key of its own.
"""

import numpy as np

from monitor.ingest.records.memory import average_names
from monitor.settings import Settings
from monitor.stats.compiled import array, compiled
from monitor.text import stable_hash

RECORDS_IN_A_SPAN = 32

_ALIKE = 4  # sampled records in a row that show a field standing still in the whole fleet
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash


def record_type(columns: int, targets: int) -> np.dtype:
    """`normals` are as in ``Kept``."""
    return np.dtype([("time", "<f8"), ("hash", "<i8"), ("values", "<f4", (columns,)), ("normals", "<f4", (targets,))])


def column_names(settings: Settings) -> list[str]:
    """Of a whole record's values."""
    return [*settings.fields, *average_names(settings)]


def records_name(settings: Settings) -> str:
    """It stands for a target in the sample's Key. Instances with other columns must not mix their records."""
    layout = column_names(settings), [target.name for target in settings.targets]
    return f"records {stable_hash(repr(layout)):x}"


def drawn(hashes: np.ndarray, time: np.ndarray, share: float) -> np.ndarray:
    """The rows of the records that join the sample. ``hashes`` are their units'."""
    lot = (hashes.view(np.uint64) ^ time.view(np.uint64)) * _MIXER
    lot = (lot ^ lot >> np.uint64(32)) * _MIXER
    return np.flatnonzero(lot <= share * 2.0**64)


class FleetStills:
    """Where a field has stood still in the whole fleet. A frozen sensor that units share is no one unit's fault."""

    def __init__(self, records: np.ndarray | None, fields: int) -> None:
        """``records`` are the sampled ones, whose first columns are so many ``fields``."""
        self._time = np.zeros(0)
        self._values = np.zeros((0, fields), np.float32)  # after each record: the value that stands, or NaN
        if records is not None and len(records) >= _ALIKE:
            self._time = records["time"]
            self._values = _standing_values(records["values"][:, :fields], records["hash"])
        self._has_stood = np.asarray(~np.isnan(self._values).all(axis=0))

    def masked(self, values: np.ndarray, columns: list[int], time: np.ndarray, moment: float) -> np.ndarray:
        """``values`` (block, field) of those ``columns``, with NaN where the fleet has been standing at that value."""
        if not self._has_stood[columns].any():
            return values
        latest = np.searchsorted(self._time, (time // moment - 1) * moment) - 1
        is_shared = (values == self._values[:, columns][latest]) & (latest >= 0)[:, None]
        return np.where(is_shared, np.float32(np.nan), values)


@compiled(array("f4", 2), array("i8"))
def _standing_values(values: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """It takes a few records in a row with one value, and of more than one unit."""
    standing = np.full(values.shape, np.nan, np.float32)
    for field in range(values.shape[1]):
        first = 0  # of the spell
        alike = 0
        has_witness = False
        for record in range(len(values)):
            value = values[record, field]
            if value == values[first, field]:
                alike += 1
                has_witness |= hashes[record] != hashes[first]
            elif not np.isnan(value):
                first = record
                alike = 1
                has_witness = False
            if alike >= _ALIKE and has_witness:
                standing[record, field] = values[first, field]
    return standing
