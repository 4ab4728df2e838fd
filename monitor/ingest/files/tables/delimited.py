"""Text with a delimiter between the cells, or with runs of spaces."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.header import Row, find_names
from monitor.ingest.files.tables.rows import chunks_of_rows

Splitting = str | re.Pattern[str]  # a delimiter, or what a cell between spaces looks like

_DELIMITERS = [",", ";", "\t", "|"]
_SPACED = [
    re.compile(r'"[^"]*"|\S+'),
    re.compile(r'"[^"]*"|\d+[-./]\d+[-./]\d+ \d\d?:\S+|\S+'),  # a date and its time are one cell
    re.compile(r'"[^"]*"|\S+(?: \S+)*'),  # it takes two spaces to part cells, as in a printed table
]
_MOST_LINES_IN_A_CELL = 20


def read_delimited(
    head: list[str], rest: Iterable[str], source: str, wanted: Wanted, delimiter: str | None
) -> Iterator[Chunk]:
    """Without a ``delimiter``, the first lines decide. A space may stand for runs of spaces."""

    def fit(splitting: Splitting) -> tuple[int, bool, bool, int, int]:
        header = find_names(list(_rows(head, splitting)), wanted)
        # Names and times hold spaces too, so spaces win only where they do better.
        return header.found, header.tidy, isinstance(splitting, str), header.words, header.rows_as_wide

    text = "".join(head)
    marks = [delimiter] if delimiter else [mark for mark in _DELIMITERS if mark in text] or _DELIMITERS[:1]
    fits: dict[Splitting, tuple[int, bool, bool, int, int]] = {mark: fit(mark) for mark in marks}
    found, tidy, *_ = max(fits.values())
    # Trying spaces takes long, and they can't beat a delimiter that has given a whole header.
    if delimiter in (None, " ") and not (tidy and (found > 1 or wanted.everything)):
        fits |= {spaced: fit(spaced) for spaced in _SPACED}
    return chunks_of_rows(_rows(chain(head, rest), max(fits, key=fits.__getitem__)), source, wanted)


def _rows(lines: Iterable[str], splitting: Splitting) -> Iterator[Row]:
    return _delimited_rows(lines, splitting) if isinstance(splitting, str) else _spaced_rows(lines, splitting)


def _spaced_rows(lines: Iterable[str], cell: re.Pattern[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if line.startswith("#"):  # the mark is no cell of its own, in case this comment is the header
            line = "#" + line.lstrip("# \t")
        cells = cell.findall(line)
        yield number, [text.strip('"') for text in cells] if '"' in line else cells


def _delimited_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """A quoted cell may span lines. A quote that is never closed properly spoils its own line only."""
    numbered = enumerate(lines, 1)
    ahead: list[tuple[int, str]] = []
    while entry := (ahead.pop(0) if ahead else next(numbered, None)):
        number, line = entry
        if '"' not in line:
            yield number, line.rstrip("\r\n").split(delimiter)
            continue
        cells = None
        if line.count('"') % 2:
            ahead += islice(numbered, _MOST_LINES_IN_A_CELL - len(ahead))
            cells = _continued_row(line, ahead, delimiter)
        yield number, cells or _split_quoted(line.rstrip("\r\n"), delimiter, strict=False) or [line]


def _continued_row(line: str, ahead: list[tuple[int, str]], delimiter: str) -> list[str] | None:
    """The cells of a row whose open quote closes in a line ``ahead``. The lines that it uses are taken from there."""
    closing = next((at for at, (_, more) in enumerate(ahead) if more.count('"') % 2), None)
    if closing is None:
        return None
    cells = _split_quoted(line + "".join(more for _, more in ahead[: closing + 1]), delimiter, strict=True)
    if cells:
        del ahead[: closing + 1]
    return cells


def _split_quoted(text: str, delimiter: str, strict: bool) -> list[str] | None:
    try:
        (cells,) = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    except (csv.Error, ValueError):
        return None
    return cells
