"""Finds the header among rows of cells, and turns the rows below it into columns. Text and workbooks share this."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Refusal
from monitor.ingest.files.tables.chunks import CHUNK_ROWS, Chunk, Wanted, select
from monitor.ingest.numbers import is_number
from monitor.text import canonical

HEADER_SEARCH_ROWS = 200

Row = tuple[int, Sequence[Any]]  # the line number and the cells


@dataclass(frozen=True)
class Header:
    """The row that looks most like a header, and how much it does."""

    at: int
    names: list[str]
    found: int  # how many of the wanted names it has
    words: int  # how many of its cells are no numbers
    tidy: bool  # it has several names and no number, and most rows are as wide
    rows_as_wide: int


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def find_header(rows: list[Row], wanted: Wanted | None) -> Header:
    widths = Counter(len(cells) for _, cells in rows if any(map(_text, cells)))
    usual_width = max(widths, key=widths.__getitem__, default=0)
    sought = set(map(canonical, chain(wanted.names, *wanted.spellings.values()))) if wanted else set()
    best = Header(0, [], 0, 0, False, 0)
    best_rank = (-1, False, False, 0)
    for at, (_, cells) in enumerate(rows):
        names = [_text(cell) for cell in cells]
        words = [name for name in names if name and not is_number(name)]
        found = len(sought & set(map(canonical, words)))
        no_title_or_comment = len(words) > 1 and not words[0].startswith("#")
        rank = (found, no_title_or_comment, len(cells) >= usual_width, len(words))
        if rank > best_rank:
            tidy = len(cells) == usual_width and 1 < len(words) == sum(map(bool, names))
            best = Header(at, names, found, len(words), tidy, widths[len(cells)])
            best_rank = rank
    return best


def chunks_of_rows(rows: Iterator[Row], source: str, wanted: Wanted | None, ragged: bool = False) -> Iterator[Chunk]:
    """With ``ragged``, a row may be shorter or longer than the header, as in a workbook."""
    head = list(islice(rows, HEADER_SEARCH_ROWS))
    if not any(_text(cell) for _, cells in head for cell in cells):
        raise InputError(f"{source} is empty.")
    header = find_header(head, wanted)
    parts = re.findall(r"[^\s,;|]+", " ".join(header.names))
    if not header.found and 2 * sum(map(is_number, parts)) > len(parts):
        raise InputError(
            f"{source} has no header: its first rows hold values, such as {' '.join(parts)[:60]!r}. "
            "Add a first line that names the columns."
        )
    places = select(header.names, wanted, source)
    rows = chain(head[header.at + 1 :], rows)
    while block := list(islice(rows, CHUNK_ROWS)):
        yield _chunk(block, header.names, places, ragged, bool(wanted and wanted.may_stop_short))


def _chunk(block: list[Row], header: list[str], places: dict[str, int], ragged: bool, may_stop_short: bool) -> Chunk:
    width = max(at + 1 for at, name in enumerate(header) if name)
    probe = next(iter(places.values()))
    kept = []
    lines = []
    refusals = []
    for line, cells in block:
        if ragged or (may_stop_short and len(cells) < width):
            cells = [*cells[:width], *[None] * (width - len(cells))]
        fits = len(cells) == len(header) or (len(cells) >= width and not any(map(_text, cells[width:])))
        # One cell is enough to tell an ordinary row, which spares looking at them all.
        ordinary = fits and _text(cells[probe]) not in ("", header[probe])
        if not ordinary and _holds_no_data(cells, header):
            continue
        if fits:
            kept.append(cells)
            lines.append(line)
        else:
            refusals.append(Refusal(line, -1, "bad_row", f"{len(cells)} cells, where the header has {width}"))
    return Chunk({name: [cells[at] for cells in kept] for name, at in places.items()}, np.array(lines, int), refusals)


def _holds_no_data(cells: Sequence[Any], header: list[str]) -> bool:
    """An empty row, a comment, or the header again."""
    texts = [_text(cell) for cell in cells]
    return not any(texts) or texts[0].startswith("#") or texts == header
