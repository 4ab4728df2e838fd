"""Excel's xlsx."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, BinaryIO

from monitor.errors import InputError, did_you_mean
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.rows import HEADER_SEARCH_ROWS, Row, chunks_of_rows, find_header


def read_workbook(stream: BinaryIO, source: str, wanted: Wanted | None, title: str | None) -> Iterator[Chunk]:
    """Without a ``title``, it reads the sheet that has the columns."""
    from openpyxl import load_workbook

    try:
        sheets = {sheet.title: sheet for sheet in load_workbook(stream, read_only=True, data_only=True).worksheets}
    except (KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"{source} is a zip file, but no readable xlsx workbook: {error}") from None
    if title is None:
        title = _best_sheet(sheets, source, wanted)
    if title not in sheets:
        raise InputError(f"{source} has no sheet {title!r}.{did_you_mean(title, sheets)}")
    return chunks_of_rows(_rows(sheets[title]), source, wanted, ragged=True)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size
    return enumerate(sheet.iter_rows(values_only=True), 1)


def _best_sheet(sheets: dict[str, Any], source: str, wanted: Wanted | None) -> str:
    headers = {
        title: find_header(list(islice(_rows(sheet), HEADER_SEARCH_ROWS)), wanted) for title, sheet in sheets.items()
    }
    if wanted:
        complete = [
            title
            for title, header in headers.items()
            if all(wanted.find(name, header.names) for name in wanted.needed(header.names))
        ]
        if len(complete) > 1:
            raise InputError(f"{source} has the columns in several sheets ({', '.join(complete)}): set files.sheet.")
    return max(headers, key=lambda title: (headers[title].found, headers[title].words))
