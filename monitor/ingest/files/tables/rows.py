"""Turns the rows below a header into columns. Text and workbooks share this."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Refusal
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.header import HEADER_SEARCH_ROWS, Row, find_names, read_header, text_of
from monitor.ingest.files.tables.selection import Header, Selection, check_width
from monitor.ingest.measures import split_header
from monitor.ingest.numbers import is_number
from monitor.text import canonical


def chunks_of_rows(rows: Iterator[Row], source: str, wanted: Wanted, ragged: bool = False) -> Iterator[Chunk]:
    """With ``ragged``, a row may be shorter or longer than the header, as in a workbook.

    A later header is followed, as where exports of two versions were put into one file.
    """
    notes: Mapping[str, str] = {}
    ahead: list[Row] = []  # read, and not yet used
    while True:
        ahead += islice(rows, max(HEADER_SEARCH_ROWS - len(ahead), 0))
        header, end = _header_in(ahead[:HEADER_SEARCH_ROWS], source, wanted, ragged)
        notes = {**notes, **header.notes}
        selection = Selection(replace(header, notes=notes), wanted, source)
        block = ahead[end:]
        ahead = []
        while not ahead:
            block += islice(rows, max(selection.chunk_rows - len(block), 0))
            if not block:
                return
            chunks, ahead = _chunks(block, header, selection, ragged, wanted.may_stop_short)
            yield from chunks
            block = []


def _header_in(head: list[Row], source: str, wanted: Wanted, ragged: bool) -> tuple[Header, int]:
    """Also the index of the first row below it."""
    if not any(text_of(cell) for _, cells in head for cell in cells):
        raise InputError(f"{source} is empty.")
    candidate = find_names(head, wanted)
    # The best names may be those of a later header, and the rows above it must not be lost.
    for at, (_, cells) in enumerate(head[: max(candidate.at - 1, 0)]):
        if _is_new_header(cells, Header(candidate.names)) and any(is_number(cell) for cell in head[at + 1][1]):
            candidate = find_names(head[: candidate.at], wanted)
            break
    if ragged:
        lacking = max(len(cells) for _, cells in head) - len(candidate.names)
        candidate = replace(candidate, names=candidate.names + [""] * lacking)
    check_width(len(candidate.names), source)
    parts = re.findall(r"[^\s,;|]+", " ".join(candidate.names))
    if not candidate.found and 2 * sum(map(is_number, parts)) > len(parts):
        raise InputError(
            f"{source} has no header: its first rows hold values, such as {' '.join(parts)[:60]!r}. "
            "Add a first line that names the columns."
        )
    return read_header(head, candidate)


def _chunks(
    block: list[Row], header: Header, selection: Selection, ragged: bool, may_stop_short: bool
) -> tuple[Iterator[Chunk], list[Row]]:
    """Also the rows from a new header on, which are left unread."""
    width = max(at + 1 for at, name in enumerate(header.names) if name)
    first = selection.columns[0]
    last = selection.columns[-1]
    names = {name for row in header.rows for name in row} | {""}
    unread: list[Row] = []
    kept = []
    lines = []
    refusals = []
    for number, (line, cells) in enumerate(block):
        if ragged or (may_stop_short and len(cells) < width):
            cells = [*cells[:width], *[None] * (width - len(cells))]
        fits = len(cells) == len(header.names) or (len(cells) >= width and not any(map(text_of, cells[width:])))
        # Two cells are enough to tell an ordinary row, which spares looking at them all.
        ordinary = fits and text_of(cells[first]) not in names and text_of(cells[last]) not in names
        if not ordinary and _holds_no_data(cells, header):
            continue
        if not ordinary and _is_new_header(block[number][1], header):
            unread = block[number:]
            break
        if fits:
            kept.append(cells)
            lines.append(line)
        else:
            refusals.append(Refusal(line, -1, "bad_row", f"{len(cells)} cells, where the header has {width}"))
    columns = {at: [cells[at] for cells in kept] for at in selection.columns}
    return selection.chunks(columns, np.array(lines, int), refusals), unread


def _is_new_header(cells: Sequence[Any], header: Header) -> bool:
    """It has most of the old names, whatever their order and their units of measure, and no number."""
    texts = set(filter(None, map(text_of, cells)))
    if any(map(is_number, texts)):
        return False
    old, new = ({canonical(split_header(name)[0]) for name in row if name} for row in (header.names, texts))
    return len(old & new) > max(len(old) / 2, 1)


def _holds_no_data(cells: Sequence[Any], header: Header) -> bool:
    """An empty row, a comment, or a row of the header again."""
    texts = tuple(map(text_of, cells))
    return not any(texts) or texts[0].startswith("#") or texts in header.rows
