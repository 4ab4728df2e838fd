"""The first rows of some files, as one table of cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.workbook import SHEET
from monitor.ingest.numbers import MISSING
from monitor.settings import Files
from monitor.text import canonical

ROWS = 20_000  # in all; enough to see many units report at the same time
_NARROW = 12  # columns
_MOST_NARROW_CHUNKS = 24  # of all files together
_STRETCHES = 100
_FEWEST_ROWS = 50  # of each piece of a file


@dataclass
class Glimpse:
    """A cell is None where its file lacks the column."""

    cells: dict[str, list[Any]] = field(default_factory=dict)
    file: list[int] = field(default_factory=list)  # for each row: a number for its file, or for its piece of one
    columns: dict[Source, list[str]] = field(default_factory=dict)
    notes: dict[Source, Mapping[str, str]] = field(default_factory=dict)  # as in Chunk
    measures: dict[str, str] = field(default_factory=dict)  # from the headers
    with_units: set[Source] = field(default_factory=set)  # the files whose columns' names give units
    unnamed: set[str] = field(default_factory=set)  # columns whose names are empty or stand twice

    def present(self, name: str, most: int) -> list[Any]:
        """An even choice of the cells that are not empty."""
        cells = [cell for cell in self.cells[name] if cell is not None and cell == cell and cell != ""]
        for choice in (cells[:: len(cells) // (most + 1) + 1], cells):  # among many an "NA", a few may be passed over
            if found := [cell for cell in choice if label(cell).lower() not in MISSING]:
                return found[: most + 1]
        return []

    def distinct(self, *names: str | None) -> int:
        """The number of different rows, going by these columns and the file."""
        return len(set(zip(self.file, *(self.cells[name] for name in names if name), strict=True)))

    def distinct_texts(self, name: str) -> list[str]:
        return sorted(set(map(label, self.cells[name])) - {""})

    def rows_with(self, name: str) -> int:
        """Those of the files that have this column."""
        having = {file for file, cell in zip(self.file, self.cells[name], strict=True) if cell is not None}
        return sum(file in having for file in self.file)


def take_glimpse(
    sources: Sequence[Source], options: Files, pattern: str | None = None, time: Sequence[str] = ()
) -> Glimpse:
    """``pattern`` is records.names, which leaves the columns of the ``time`` alone."""
    wanted = Wanted(time, everything=True, pattern=pattern)
    glimpse = Glimpse()
    spellings: dict[str, str] = {}
    for source in sources:
        chunks = list(_first_chunks(source, options, wanted, ROWS // len(sources)))
        if not chunks:
            raise InputError(f"{source} has no records.")
        glimpse.notes[source] = chunks[0].notes
        glimpse.unnamed.update(chunks[0].unused)
        for chunk in chunks:
            rows = max(ROWS // len(sources) // len(chunks), _FEWEST_ROWS)
            before = len(glimpse.file)
            glimpse.file += [before] * len(chunk.lines[:rows])
            for name in chunk.columns:
                # Another file may spell a name in another way. Two names of one file stay apart.
                first = name if not before or name in glimpse.cells else spellings.get(canonical(name), name)
                spellings.setdefault(canonical(name), first)
                cells = glimpse.cells.setdefault(first, [])
                cells[len(cells) :] = [None] * (before - len(cells))
                cells[before:] = chunk.cells(name)[:rows]
                glimpse.columns.setdefault(source, []).append(first)
                if chunk.measures.get(name):
                    glimpse.measures.setdefault(first, chunk.measures[name])
            if chunk.unit:
                glimpse.with_units.add(source)
    for cells in glimpse.cells.values():
        cells += [None] * (len(glimpse.file) - len(cells))
    return glimpse


def _first_chunks(source: Source, options: Files, wanted: Wanted, rows: int) -> Iterator[Chunk]:
    """The first of each piece of the table."""
    pieces = set()
    chunks = (own for own in read_chunks(source, wanted, options) if len(own.lines))
    for chunk in chunks:
        if chunk.whole:
            is_narrow = len(chunk.columns) <= _NARROW
            yield _stretches([chunk, *islice(chunks, _MOST_NARROW_CHUNKS * rows // ROWS)], rows) if is_narrow else chunk
            return
        piece = (chunk.unit, chunk.notes.get(SHEET), *chunk.columns)
        if piece in pieces:
            return
        pieces.add(piece)
        yield chunk


def _stretches(chunks: list[Chunk], rows: int) -> Chunk:
    """Short ones from all along a table, which may list one sensor or one unit after another."""
    count = sum(len(chunk.lines) for chunk in chunks)
    starts = np.linspace(0, count, _STRETCHES, endpoint=False).astype(int)
    chosen = np.arange(count) if count <= rows else np.unique(starts[:, None] + np.arange(rows // _STRETCHES))
    columns: dict[str, Any] = {}
    for name in chunks[0].columns:
        cells = [own.cells(name) if name in own.columns else [None] * len(own.lines) for own in chunks]
        whole = list(chain.from_iterable(cells))
        columns[name] = [whole[row] for row in chosen.tolist()]
    return replace(chunks[0], columns=columns, lines=chosen)
