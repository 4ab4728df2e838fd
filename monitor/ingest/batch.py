"""Records as columns of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Batch:
    """Rows as they were read, or records. Where records are assembled, a row may hold as little as one reading."""

    unit: np.ndarray  # of str
    group: np.ndarray  # of str, empty when there are no groups
    time: np.ndarray  # seconds since 1970
    cycle: np.ndarray  # a hash of the cycle's label, or 0
    values: np.ndarray  # (record, field in Settings.fields); NaN where missing
    position: np.ndarray  # the Kafka offset, or the line in a file
    element: np.ndarray  # the index in a message's array, or -1

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: np.ndarray | slice) -> "Batch":
        return Batch(*(getattr(self, column.name)[rows] for column in fields(self)))

    def has_reading(self) -> np.ndarray:
        """Which rows have a value for any configured field. The others play no part in assembling."""
        return ~np.isnan(self.values).all(axis=1)

    @staticmethod
    def empty(n_fields: int) -> "Batch":
        names = np.empty(0, object)
        integers = np.empty(0, np.int64)
        return Batch(names, names, np.empty(0), integers, np.empty((0, n_fields)), integers, integers)

    @staticmethod
    def join(batches: Sequence["Batch"]) -> "Batch":
        return Batch(*(np.concatenate([getattr(batch, column.name) for batch in batches]) for column in fields(Batch)))


class Refusal(NamedTuple):
    """A message, an element of one, or a row of a file that did not become a record."""

    position: int
    element: int
    reason: str
    detail: str


REFUSAL_REASONS = (
    "tombstone",
    "too_large",
    "too_deep",
    "invalid_json",
    "invalid_message",
    "unknown_schema",
    "not_a_record",
    "bad_unit",
    "bad_group",
    "bad_time",
    "ambiguous_number",
    "bad_row",
    "too_many_units",
    "too_many_groups",
)

# Why a message or a row that is fine gave no record.
SKIP_REASONS = ("keep_when", "deleted", "unused_signal", "no_reading", "late", "repeated", "seen_before")
