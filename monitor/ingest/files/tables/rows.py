"""Turns the rows below a header into columns. Text and workbooks share this."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.batch import Refusal
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.header import HEADER_SEARCH_ROWS, Row, find_names, read_header, text_of
from monitor.ingest.files.tables.selection import Header, Selection, check_width
from monitor.ingest.numbers import is_number


def chunks_of_rows(rows: Iterator[Row], source: str, wanted: Wanted, ragged: bool = False) -> Iterator[Chunk]:
    """With ``ragged``, a row may be shorter or longer than the header, as in a workbook."""
    head = list(islice(rows, HEADER_SEARCH_ROWS))
    if not any(text_of(cell) for _, cells in head for cell in cells):
        raise InputError(f"{source} is empty.")
    candidate = find_names(head, wanted)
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
    header, end = read_header(head, candidate)
    selection = Selection(header, wanted, source)
    rows = chain(head[end:], rows)
    while block := list(islice(rows, selection.chunk_rows)):
        yield from _chunks(block, header, selection, ragged, wanted.may_stop_short)


def _chunks(
    block: list[Row], header: Header, selection: Selection, ragged: bool, may_stop_short: bool
) -> Iterator[Chunk]:
    width = max(at + 1 for at, name in enumerate(header.names) if name)
    probe = selection.columns[0]
    unusual = {"", *(row[probe] for row in header.rows)}
    kept = []
    lines = []
    refusals = []
    for line, cells in block:
        if ragged or (may_stop_short and len(cells) < width):
            cells = [*cells[:width], *[None] * (width - len(cells))]
        fits = len(cells) == len(header.names) or (len(cells) >= width and not any(map(text_of, cells[width:])))
        # One cell is enough to tell an ordinary row, which spares looking at them all.
        ordinary = fits and text_of(cells[probe]) not in unusual
        if not ordinary and _holds_no_data(cells, header):
            continue
        if fits:
            kept.append(cells)
            lines.append(line)
        else:
            refusals.append(Refusal(line, -1, "bad_row", f"{len(cells)} cells, where the header has {width}"))
    return selection.chunks(
        {at: [cells[at] for cells in kept] for at in selection.columns}, np.array(lines, int), refusals
    )


def _holds_no_data(cells: Sequence[Any], header: Header) -> bool:
    """An empty row, a comment, or a row of the header again."""
    texts = tuple(map(text_of, cells))
    return not any(texts) or texts[0].startswith("#") or texts in header.rows
