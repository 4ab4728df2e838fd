"""Decides which columns of a table to read, and cuts a table that holds several side by side into its pieces.

Each unit of a table with names such as WTG01/Power is a piece. So is each sensor that has a time column of its own.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from monitor.errors import InputError, did_you_mean
from monitor.ingest.batch import Refusal
from monitor.ingest.files.tables.chunks import Chunk, NothingWanted, Wanted
from monitor.ingest.measures import split_header
from monitor.ingest.names import Names
from monitor.settings.patterns import split_name
from monitor.text import canonical

MOST_COLUMNS = 20_000
_CHUNK_ROWS = 20_000
_CHUNK_CELLS = 4_000_000
_MOST_NAMES_SHOWN = 70
_VALUE_NAMES = ("value", "val", "reading", "state")


@dataclass(frozen=True)
class Header:
    names: Sequence[str]
    measures: Sequence[str] = ()  # for each column, if a row of its own gives them
    clocks: Sequence[int] = ()  # the time columns, where each sensor has its own
    notes: Mapping[str, str] = field(default_factory=dict)  # from the lines above it
    rows: set[tuple[str, ...]] = field(default_factory=set)  # as they stand, to know them if they come again


@dataclass(frozen=True)
class _Piece:
    unit: str | None
    places: dict[str, int]  # by the wanted names
    own: list[int]  # those of the places that no other piece has; none if it is the whole table


class Selection:
    """``columns`` are the places of all that is to be read. Raises InputError if the table does not fit."""

    def __init__(self, header: Header, wanted: Wanted, source: str) -> None:
        check_width(len(header.names), source)
        self._header = header
        names = list(header.names)
        if wanted.sole_field and not wanted.has_column_per_unit:
            place = next((at for at, name in enumerate(names) if canonical(name) in _VALUE_NAMES), len(names) - 1)
            names[place] = wanted.sole_field
        for at in header.clocks:
            names[at] = wanted.clock or header.names[header.clocks[0]] or "Timestamp"

        self._pieces = []
        parts = list(_parts(names, header.clocks, wanted))
        for unit, common, own in parts:
            available = common | own
            found = _select(list(available.values()), wanted, source, lenient=wanted.lenient or len(parts) > 1)
            order = list(available)
            places = {name: order[at] for name, at in found.items()}
            mine = [at for at in places.values() if at in own]
            if places and (mine or not own):
                self._pieces.append(_Piece(unit, places, mine))
        if not self._pieces:
            raise NothingWanted(_misfit(source, ["It has none of the configured fields."], names))
        self.columns = sorted({at for piece in self._pieces for at in piece.places.values()})
        self.chunk_rows = max(min(_CHUNK_ROWS, _CHUNK_CELLS // len(names)), 1)
        read = set(self.columns)
        self._unused = [name or f"column {at + 1}" for at, name in enumerate(header.names) if at not in read]

    def chunks(
        self, columns: Mapping[int, Any], lines: np.ndarray, refusals: Sequence[Refusal] = ()
    ) -> Iterator[Chunk]:
        """One for each piece, without the rows in which it has nothing of its own."""
        header = self._header
        for piece in self._pieces:
            measures = {
                name: split_header(header.names[at])[1] or (header.measures[at] if header.measures else "")
                for name, at in piece.places.items()
            }
            own = {name: columns[at] for name, at in piece.places.items()}
            chunk = Chunk(own, lines, list(refusals), piece.unit, measures, header.notes, self._unused, not piece.own)
            refusals = ()
            yield chunk.at(np.flatnonzero(_any_filled([columns[at] for at in piece.own]))) if piece.own else chunk


def check_width(columns: int, source: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{source} has {columns:,} columns, and a table may have {MOST_COLUMNS:,}.")


def _parts(
    names: list[str], clocks: Sequence[int], wanted: Wanted
) -> Iterator[tuple[str | None, dict[int, str], dict[int, str]]]:
    """For each piece: its unit, the columns that it shares with others, and its own. Both give names by place."""
    before = dict(enumerate(names[: clocks[0]])) if clocks else {}
    index = Names(names)
    labels = {at for name in wanted.required for at in wanted.find(name, index)}
    for start, stop in pairwise([*(clocks or [0]), len(names)]):
        by_unit: dict[str | None, dict[int, str]] = defaultdict(dict)
        for at in range(start + bool(clocks), stop):
            parts = split_name(wanted.pattern, names[at]) if wanted.pattern and at not in labels else None
            by_unit[parts.unit if parts else None][at] = (parts and (parts.field or wanted.sole_field)) or names[at]
        common = before | ({start: names[start]} if clocks else {})
        unnamed = by_unit.pop(None, {})
        for unit, own in by_unit.items():
            yield unit, common | unnamed, own
        if not by_unit:
            yield (None, common, unnamed) if clocks else (None, unnamed, {})


def _select(header: list[str], wanted: Wanted, source: str, lenient: bool) -> dict[str, int]:
    """Where each wanted column stands. If ``lenient``, one name of the choices will do, and none gives nothing."""
    if wanted.everything:
        short = [split_header(name)[0] for name in header]
        counts = Counter(short)
        names = [own if counts[own] == 1 else name for own, name in zip(short, header, strict=True)]
        counts = Counter(names)
        named = {name: at for at, name in enumerate(names) if name and counts[name] == 1}
        if not named:
            raise InputError(f"{source} has no column with a name of its own: each name is empty or stands twice.")
        return named
    index = Names(header)
    places = {name: wanted.find(name, index) for name in wanted.names}
    if lenient and wanted.choices and not any(places[name] for choice in wanted.choices for name in choice):
        return {}
    needed = wanted.required if lenient else wanted.needed(index)
    problems = []
    for name, found in places.items():
        if len(found) > 1:
            problems.append(f"{len(found)} columns match {name!r}: {', '.join(repr(header[at]) for at in found[:9])}.")
        elif not found and name in needed:
            problems.append(f"There is no column {name!r}.{did_you_mean(name, header[:1000], most=3)}")
    if problems:
        raise InputError(_misfit(source, problems, header))
    return {name: found[0] for name, found in places.items() if found}


def _misfit(source: str, problems: list[str], header: Sequence[str]) -> str:
    shown = ", ".join(name[:40] for name in header[:_MOST_NAMES_SHOWN] if name.isprintable())
    return "\n  ".join([f"{source} does not fit the configuration:", *problems, f"Its columns: {shown}"])


def _any_filled(columns: list[Any]) -> np.ndarray:
    filled = np.zeros(len(columns[0]), bool)
    for column in columns:
        if isinstance(column, np.ndarray):
            filled |= column == column  # only NaN differs from itself
        else:
            filled |= np.array([cell is not None and cell != "" for cell in column], bool)
        if filled.all():
            break
    return filled
