"""A group's tables as the state topic has them. A restore builds one, and a journal keeps one to tell what changed."""

from collections.abc import Iterable, Sequence
from itertools import repeat

import numpy as np

from monitor.state import CELL_BYTES
from monitor.store import cells
from monitor.store.layout import Layout


class Mirror:
    """``tables`` are (row, cell), in the order of the Layout. A unit keeps its row for as long as it stays."""

    def __init__(self, layout: Layout) -> None:
        self.rows: dict[str, int] = {}
        self.tables = [np.zeros((0, table.row_bytes // CELL_BYTES), np.uint32) for table in layout.tables]
        self._row_types = [table.row_type for table in layout.tables]
        self._free: list[int] = []

    def find(self, names: Sequence[str]) -> np.ndarray:
        """Rows, or -1."""
        return np.fromiter(map(self.rows.get, names, repeat(-1)), np.int64, len(names))

    def place(self, names: Sequence[str]) -> np.ndarray:
        """The units' rows, which the unknown ones get now."""
        unknown = [name for name in names if name not in self.rows]
        if len(unknown) > len(self._free):
            self._grow(len(unknown) - len(self._free))
        for name in unknown:
            self.rows[name] = self._free.pop()
        return self.find(names)

    def remove(self, names: Iterable[str]) -> None:
        self._free += [self.rows.pop(name) for name in names if name in self.rows]

    def apply(self, names: Sequence[str], whole: bool, mask: np.ndarray, steps: np.ndarray) -> None:
        """A change to a unit that has no row yet is skipped: its whole rows are in a later frame."""
        rows = self.place(names) if whole else self.find(names)
        if whole:
            for table in self.tables:
                table[rows] = 0
        cells.apply(self.tables, rows, mask, steps)

    def copy_of(self, table: int, rows: np.ndarray) -> np.ndarray:
        """Those rows, as a structured array."""
        return self.tables[table].take(rows, axis=0).view(self._row_types[table])[:, 0]

    def _grow(self, least: int) -> None:
        capacity = len(self.tables[0])
        more = max(least, capacity // 4)
        for at, table in enumerate(self.tables):
            self.tables[at] = np.pad(table, ((0, more), (0, 0)))
        self._free[:0] = range(capacity + more - 1, capacity - 1, -1)
