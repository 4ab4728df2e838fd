"""Stored state describes its own columns. Here it is matched, by name, to the columns that the code declares today."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import msgspec
import numpy as np

from monitor.settings import Settings
from monitor.state import Column, Schema, row_type


class StoredTable(Protocol):
    """All that the store knows about a table: named, typed columns with defaults. TableSchema declares one.

    The store writes the columns' names beside their values, and restores by name, so their order and their layout in
    memory are free to change. A column that was not stored gets its default, and one no longer declared is dropped.
    """

    @property
    def name(self) -> str:
        """It never changes."""

    @property
    def version(self) -> int:
        """It rises only when a stored value comes to mean something else, and then needs a step in migrations.py."""

    @property
    def meaning(self) -> Callable[[Settings, str], object]:
        """Gives the settings that the values rest on. While its result is the same, the values are kept."""

    def columns_for(self, settings: Settings, target: str) -> Sequence[Column]:
        """They depend on nothing but the arguments, and hold plain numbers."""


class Label(msgspec.Struct, frozen=True):
    """Says what a stored table or document is."""

    name: str
    target: str
    version: int
    meaning: str  # as JSON

    @staticmethod
    def of(schema: Schema | StoredTable, settings: Settings, target: str) -> "Label":
        meaning = msgspec.json.encode(schema.meaning(settings, target), order="sorted").decode()
        return Label(schema.name, target, schema.version, meaning)


class ColumnLayout(msgspec.Struct, frozen=True):
    name: str
    dtype: str  # such as "<f4"
    shape: tuple[int, ...]
    offset: int
    labels: tuple[str, ...]


class TableLayout(msgspec.Struct, frozen=True):
    label: Label
    row_bytes: int
    columns: list[ColumnLayout]

    @staticmethod
    def of(schema: StoredTable, settings: Settings, target: str) -> "TableLayout":
        declared = schema.columns_for(settings, target)
        if any(np.dtype(column.dtype).kind not in "biuf" for column in declared):
            raise TypeError(f"the stored table {schema.name} has a column that is not plain numbers")
        row = row_type(declared)
        assert row.fields is not None
        columns = [
            ColumnLayout(
                column.name,
                np.dtype(column.dtype).str,
                column.shape,
                row.fields[column.name][1],
                tuple(column.labels),
            )
            for column in declared
        ]
        return TableLayout(Label.of(schema, settings, target), row.itemsize, columns)

    @property
    def row_type(self) -> np.dtype:
        return np.dtype(
            {
                "names": [column.name for column in self.columns],
                "formats": [(column.dtype, column.shape) for column in self.columns],
                "offsets": [column.offset for column in self.columns],
                "itemsize": self.row_bytes,
            }
        )


class Layout(msgspec.Struct, frozen=True):
    """Everything that is stored for a unit. Frames refer to tables and documents by their place in these lists."""

    tables: list[TableLayout]
    documents: list[Label]


@dataclass
class FoundTable:
    """``columns`` has an array for each name, with an entry for each of the group's units."""

    label: Label
    columns: dict[str, np.ndarray]
    labels: dict[str, Sequence[str]] = field(default_factory=dict)  # by column, as in Column


@dataclass
class FoundGroup:
    """One group's state as it was found, in whatever format."""

    names: list[str]
    tables: list[FoundTable]
    documents: dict[Label, dict[str, bytes]]  # packed, by unit


def copy_columns(stored: FoundTable, columns: Sequence[Column], rows: np.ndarray) -> None:
    """Fills ``rows`` with what was stored under the same names. Whatever was not keeps its default."""
    for column in columns:
        if column.name not in stored.columns:
            continue
        source = stored.columns[column.name]
        destination = rows[column.name][: len(source)]
        known = list(stored.labels.get(column.name, ()))
        if known and column.labels and known != list(column.labels):
            for at, label in enumerate(column.labels):
                if label in known:
                    _copy_overlap(source[:, known.index(label)], destination[:, at])
        else:
            _copy_overlap(source, destination)


def conformed(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A structured array with the fields of ``dtype``, matched by name. A field that ``rows`` lacks is zero."""
    if rows.dtype == dtype:
        return rows
    result = np.zeros(len(rows), dtype)
    for name in set(rows.dtype.names or ()) & set(dtype.names or ()):
        _copy_overlap(rows[name], result[name])
    return result


def _copy_overlap(source: np.ndarray, destination: np.ndarray) -> None:
    """An array that has grown or shrunk keeps the entries that both sizes have."""
    if source.ndim != destination.ndim:
        raise ValueError("a column has another number of axes now, and no migration")
    common = tuple(slice(min(sizes)) for sizes in zip(source.shape, destination.shape, strict=True))
    destination[common] = source[common]
