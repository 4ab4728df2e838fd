"""Cells as text, and columns that a file holds in a compact form, which read like lists of cells."""

import math
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import UTC
from functools import cached_property
from typing import Any

import numpy as np


def label(value: Any) -> str:
    """A unit, group or cycle as text. Empty if the value can't be one."""
    if value is None:
        return ""
    if isinstance(value, bool):  # equal to 1 or 0 as the key of a Memo
        return str(int(value))
    if isinstance(value, float):
        if not math.isfinite(value):
            return ""
        return str(int(value) if value.is_integer() else value)
    try:
        text = value.decode() if isinstance(value, bytes) else str(value).rstrip("\0")  # fixed-width padding
        text.encode()
    except ValueError:
        return ""
    return unicodedata.normalize("NFC", text.strip())


class Compact(Sequence[Any]):
    def __init__(self, array: np.ndarray) -> None:
        self.array = array  # an entry for each row

    @cached_property
    def cells(self) -> list[Any]:
        return self.array.tolist()

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return self.cells[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.cells)


class Coded(Compact):
    """Few ``distinct`` values, such as the names of units. The array has each row's index among them."""

    def __init__(self, distinct: list[Any], codes: np.ndarray) -> None:
        super().__init__(codes)
        self.distinct = distinct

    @classmethod
    def constant(cls, value: Any, rows: int) -> "Coded":
        return cls([value], np.zeros(rows, np.intp))

    @cached_property
    def cells(self) -> list[Any]:
        return [self.distinct[code] for code in self.array.tolist()]


class Timestamps(Compact):
    """The array is datetime64[us]: in UTC if the file names a zone, and otherwise on a local clock."""

    def __init__(self, array: np.ndarray, has_zone: bool) -> None:
        super().__init__(array)
        self.has_zone = has_zone

    @cached_property
    def cells(self) -> list[Any]:
        zone = UTC if self.has_zone else None
        # NumPy gives None for a missing time, and a number for one beyond the year 9999.
        return [own.replace(tzinfo=zone) if hasattr(own, "tzinfo") else None for own in self.array.tolist()]
