"""Excel's xlsx."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

from monitor.errors import InputError, did_you_mean
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.header import HEADER_SEARCH_ROWS, Row, find_names
from monitor.ingest.files.tables.rows import chunks_of_rows
from monitor.ingest.names import Names

ALL_SHEETS = "*"
SHEET = "sheet"  # the key of the note that has a sheet's title, where several are read


def read_workbook(stream: BinaryIO, source: str, wanted: Wanted, title: str | None) -> Iterator[Chunk]:
    """Without a ``title``, it reads the sheet that has the columns."""
    from openpyxl import load_workbook

    try:
        sheets = {sheet.title: sheet for sheet in load_workbook(stream, read_only=True, data_only=True).worksheets}
    except (KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"{source} is a zip file, but no readable xlsx workbook: {error}") from None
    if title not in (None, ALL_SHEETS, *sheets):
        raise InputError(f"{source} has no sheet {title!r}.{did_you_mean(title or '', sheets)}")
    titles = [title] if title and title in sheets else _sheets_with_columns(sheets, wanted)
    if len(titles) > 1 and not (title or wanted.everything):
        raise InputError(
            f"{source} has the columns in several sheets ({', '.join(titles)}): "
            f'set files.sheet to one of them, or to "{ALL_SHEETS}" for all.'
        )
    is_one_of_many = len(titles) > 1 or title == ALL_SHEETS
    for own in titles:
        for chunk in chunks_of_rows(_rows(sheets[own]), source, wanted, ragged=True):
            yield replace(chunk, notes={**chunk.notes, SHEET: own}, whole=False) if is_one_of_many else chunk


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size
    return enumerate(sheet.iter_rows(values_only=True), 1)


def _sheets_with_columns(sheets: dict[str, Any], wanted: Wanted) -> list[str]:
    """If none has them all, the one that comes nearest."""
    headers = {
        title: find_names(list(islice(_rows(sheet), HEADER_SEARCH_ROWS)), wanted) for title, sheet in sheets.items()
    }
    best = max(headers, key=lambda title: (headers[title].found, headers[title].words))
    if wanted.everything:
        return [title for title, header in headers.items() if header.names == headers[best].names]
    indexes = {title: Names(header.names) for title, header in headers.items()}
    complete = [title for title, own in indexes.items() if all(wanted.find(name, own) for name in wanted.needed(own))]
    return [title for title in complete if headers[title].found] or [best]
