"""Columns that a file holds in a compact form. Each reads like a list of cells, which is only made if it is needed."""

from collections.abc import Iterator, Sequence
from datetime import UTC
from functools import cached_property
from typing import Any

import numpy as np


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
