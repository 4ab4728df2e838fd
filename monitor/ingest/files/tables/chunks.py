"""What every file format is asked for, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Refusal
from monitor.ingest.cells import Coded, Compact
from monitor.ingest.names import Names
from monitor.settings.patterns import FIELD


class NothingWanted(InputError):
    """A table has none of the fields. Among others that do, that is no error."""


@dataclass(frozen=True)
class Wanted:
    """The columns to read: all the ``required`` ones, and all of at least one of the ``choices``, if there are any."""

    required: Sequence[str] = ()
    choices: Sequence[Sequence[str]] = ()
    optional: Sequence[str] = ()
    spellings: Mapping[str, Sequence[str]] = field(default_factory=dict)  # for a name, all that its column may have
    # For a JSON record that is not flat: its rows, by the wanted names.
    unpack: Callable[[dict[str, Any]], list[dict[str, Any] | str]] | None = None
    may_stop_short: bool = False  # a row may lack its last cells, as where a person had nothing more to type
    everything: bool = False  # in place of all that: every column that has a name of its own
    lenient: bool = False  # any one name of the choices will do, since other files may have the rest
    pattern: str | None = None  # records.names
    clock: str | None = None  # the name for the time, where each sensor has a time column of its own
    sole_field: str | None = None  # the name for the column of values, where the file's path gives that

    @property
    def has_column_per_unit(self) -> bool:
        return bool(self.pattern) and FIELD not in (self.pattern or "")

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *chain(*self.choices), *self.optional]))

    def find(self, name: str, header: Names) -> list[int]:
        """Where the first of its spellings stands that is there at all."""
        return next(filter(None, map(header.find, self.spellings.get(name, [name]))), [])

    def needed(self, header: Names) -> list[str]:
        """The required names, with the choice that this header comes nearest to."""
        nearest = max(
            self.choices, key=lambda own: np.mean([bool(self.find(name, header)) for name in own]), default=()
        )
        return [*self.required, *nearest]


@dataclass
class Chunk:
    """Some rows of a file. A column is a list of cells, unless the format knows its type. Numbers are then an array."""

    columns: dict[str, list[Any] | np.ndarray | Compact]
    lines: np.ndarray  # each row's line, or its number in a format without lines
    refusals: list[Refusal] = field(default_factory=list)
    unit: str | None = None  # if the columns' names give it
    measures: Mapping[str, str] = field(default_factory=dict)  # by column, as far as the header gives them
    notes: Mapping[str, str] = field(default_factory=dict)  # as in Header
    unused: Sequence[str] = ()  # the names of the table's other columns
    whole: bool = True  # False if it is one of several pieces of the table, or of several sheets

    def at(self, rows: np.ndarray) -> "Chunk":
        """Only these ``rows``, which ascend."""
        if len(rows) == len(self.lines):
            return self
        columns: dict[str, Any] = {
            name: column[rows] if isinstance(column, np.ndarray) else [column[row] for row in rows.tolist()]
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns, lines=self.lines[rows])

    def cells(self, name: str) -> list[Any]:
        column = self.columns[name]
        if isinstance(column, Compact):
            return column.cells
        return column.tolist() if isinstance(column, np.ndarray) else column

    def labels(self, name: str) -> Sequence[Any]:
        """The cells of a column whose values repeat, in the form that is quickest to convert."""
        column = self.columns[name]
        if not isinstance(column, np.ndarray):
            return column
        distinct, codes = np.unique(column, return_inverse=True)
        return Coded(distinct.tolist(), codes)
