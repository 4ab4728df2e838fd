"""What every file format is asked for, and what it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from monitor.errors import InputError, did_you_mean
from monitor.ingest.batch import Refusal
from monitor.ingest.cells import Coded, Compact
from monitor.ingest.names import find

CHUNK_ROWS = 20_000

_MOST_NAMES_SHOWN = 70


@dataclass(frozen=True)
class Wanted:
    """The columns to read: all the ``required`` ones, and all of at least one of the ``choices``, if there are any."""

    required: Sequence[str]
    choices: Sequence[Sequence[str]] = ()
    optional: Sequence[str] = ()
    spellings: Mapping[str, Sequence[str]] = field(default_factory=dict)  # for a name, all that its column may have
    # For a JSON record that is not flat: its rows, by the wanted names.
    unpack: Callable[[dict[str, Any]], list[dict[str, Any] | str]] | None = None
    may_stop_short: bool = False  # a row may lack its last cells, as where a person had nothing more to type

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *chain(*self.choices), *self.optional]))

    def find(self, name: str, header: Sequence[str]) -> list[int]:
        """Where the first of its spellings stands that is there at all."""
        return next(filter(None, (find(own, header) for own in self.spellings.get(name, [name]))), [])

    def needed(self, header: Sequence[str]) -> list[str]:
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


def select(header: Sequence[str], wanted: Wanted | None, source: str) -> dict[str, int]:
    """Where each wanted column stands. With nothing wanted, that is every column that has a name of its own."""
    if wanted is None:
        named = {name: at for at, name in enumerate(header) if name and header.count(name) == 1}
        if not named:
            raise InputError(f"{source} has no column with a name of its own: each name is empty or stands twice.")
        return named
    places = {name: wanted.find(name, header) for name in wanted.names}
    needed = wanted.needed(header)
    problems = []
    for name, found in places.items():
        if len(found) > 1:
            problems.append(f"{len(found)} columns match {name!r}: {', '.join(repr(header[at]) for at in found)}.")
        elif not found and name in needed:
            problems.append(f"There is no column {name!r}.{did_you_mean(name, header, most=3)}")
    if problems:
        shown = ", ".join(name[:40] for name in header[:_MOST_NAMES_SHOWN] if name.isprintable())
        raise InputError("\n  ".join([f"{source} does not fit the configuration:", *problems, f"Its columns: {shown}"]))
    return {name: found[0] for name, found in places.items() if found}
