"""Reads CSV, xlsx, Parquet and JSON Lines files as chunks of raw columns."""

import csv
import gzip
import io
import json
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from monitor.errors import InputError, did_you_mean
from monitor.ingest.batch import Refusal
from monitor.ingest.names import find, flatten
from monitor.ingest.numbers import parse_number
from monitor.settings import Files
from monitor.text import as_text, canonical, decompressed, open_bytes

CHUNK_ROWS = 20_000
_HEADER_SEARCH_ROWS = 200
_LONGEST_LINE = 16_000_000
_LARGEST_JSON_ARRAY = 256_000_000

Row = tuple[int, Sequence[Any]]  # with its line number


@dataclass
class Chunk:
    columns: dict[str, list[Any]]
    lines: np.ndarray
    refusals: list[Refusal] = field(default_factory=list)


def read_chunks(
    path: Path, wanted: Sequence[str] | None, options: Files, on_bytes: Callable[[int], None] = lambda count: None
) -> Iterator[Chunk]:
    """The ``wanted`` columns, or all of them. The content decides the format, whatever the file is called."""
    with open_bytes(path) as file:
        done = 0
        try:
            for chunk in _chunks(decompressed(file), path, wanted, options):
                yield chunk
                position = max(done, path.stat().st_size if file.closed else file.tell())
                on_bytes(position - done)
                done = position
        except (EOFError, gzip.BadGzipFile, zlib.error, zipfile.BadZipFile, io.UnsupportedOperation) as error:
            raise InputError(f"{path} is damaged, cut short or not a regular file: {error}") from None
        on_bytes(max(0, path.stat().st_size - done))


def _chunks(stream: BinaryIO, path: Path, wanted: Sequence[str] | None, options: Files) -> Iterator[Chunk]:
    magic = stream.read(4)
    stream.seek(0)
    if magic == b"PAR1":
        return _parquet(stream, path, wanted)
    if magic == b"PK\x03\x04":
        return _from_rows(_sheet_rows(stream, path, wanted, options.sheet), path, wanted, ragged=True)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old-style or encrypted Excel file. Save it as xlsx or CSV.")
    lines = _lines(as_text(stream, str(path), options.encoding), path)
    head = list(islice(lines, _HEADER_SEARCH_ROWS))
    start = "".join(line.strip() for line in head[:50] if not line.startswith(("#", "//")))
    if start.startswith(("{", "[{", "[]")):
        return _json(chain(head, lines), start[0] == "[", path, wanted)
    delimiter = options.delimiter or max(",;\t|", key=lambda mark: _header(list(_csv_rows(head, mark)), wanted)[1])
    return _from_rows(_csv_rows(chain(head, lines), delimiter), path, wanted)


def _lines(text: TextIO, path: Path) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"{path} has a line of more than {_LONGEST_LINE:,} characters.")
        yield line.strip("\0\x1a\ufeff")  # padding, an old end-of-file mark, the mark of an appended file


def _csv_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """A quoted cell may span lines. A quote that is never closed properly spoils its own line only."""
    numbered = enumerate(lines, 1)
    ahead: list[tuple[int, str]] = []
    while entry := (ahead.pop(0) if ahead else next(numbered, None)):
        number, line = entry
        if '"' not in line:
            yield number, line.rstrip("\r\n").split(delimiter)
            continue
        if line.count('"') % 2:
            ahead += islice(numbered, 20 - len(ahead))
            last = next((at for at, (_, more) in enumerate(ahead) if more.count('"') % 2), None)
            joined = line + "".join(more for _, more in ahead[: (last or 0) + 1])
            if last is not None and (cells := _split_quoted(joined, delimiter, strict=True)):
                del ahead[: last + 1]
                yield number, cells
                continue
        yield number, _split_quoted(line.rstrip("\r\n"), delimiter, strict=False) or [line]


def _split_quoted(text: str, delimiter: str, strict: bool) -> list[str] | None:
    try:
        (cells,) = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    except (csv.Error, ValueError):
        return None
    return cells


def _sheet_rows(stream: BinaryIO, path: Path, wanted: Sequence[str] | None, name: str | None) -> Iterator[Row]:
    from openpyxl import load_workbook

    try:
        sheets = {sheet.title: sheet for sheet in load_workbook(stream, read_only=True, data_only=True).worksheets}
    except (KeyError, ValueError, OSError, SyntaxError) as error:
        raise InputError(f"{path} is a zip file, but no readable xlsx workbook: {error}") from None

    def rows(title: str) -> Iterator[Row]:
        sheets[title].reset_dimensions()
        return enumerate(sheets[title].iter_rows(values_only=True), 1)

    if name is None:
        fit = {title: _header(list(islice(rows(title), _HEADER_SEARCH_ROWS)), wanted)[1] for title in sheets}
        name = max(fit, key=fit.__getitem__)
        if wanted and len(complete := [title for title in fit if fit[title][0] == len(wanted)]) > 1:
            raise InputError(f"{path} has the columns in several sheets ({', '.join(complete)}): set files.sheet.")
    if name not in sheets:
        raise InputError(f"{path} has no sheet {name!r}.{did_you_mean(name, sheets)}")
    return rows(name)


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _is_number(cell: Any) -> bool:
    try:
        return not np.isnan(parse_number(cell, "."))
    except ValueError:
        return False


def _header(rows: list[Row], wanted: Sequence[str] | None) -> tuple[int, tuple[int, int]]:
    """Which row is the header, and how well it fits: the wanted names that it has, and its width."""
    width = Counter(len(cells) for _, cells in rows if any(map(_text, cells))).most_common(1)
    names = {canonical(name) for name in wanted or ()}
    best, best_rank = 0, (-1, False, False, 0)
    for at, (_, cells) in enumerate(rows):
        words = [text for text in map(_text, cells) if text and not _is_number(text)]
        found = len(names & set(map(canonical, words)))
        rank = (
            found,
            len(words) > 1 and not words[0].startswith("#"),
            len(cells) >= width[0][0] if width else False,
            len(words),
        )
        if rank > best_rank:
            best, best_rank = at, rank
    return best, (best_rank[0], best_rank[3])


def _select(header: Sequence[str], wanted: Sequence[str] | None, path: Path) -> dict[str, int]:
    """Where each wanted column stands."""
    if wanted is None:
        return {name: at for at, name in enumerate(header) if name and header.count(name) == 1}
    places = {name: find(name, header) for name in wanted}
    problems = [
        f"{len(found)} columns match {name!r}: {', '.join(repr(header[at]) for at in found)}."
        if found
        else f"There is no column {name!r}.{did_you_mean(name, header, most=3)}"
        for name, found in places.items()
        if len(found) != 1
    ]
    if problems:
        shown = ", ".join(name[:40] for name in header[:70] if name.isprintable())
        raise InputError("\n  ".join([f"{path} does not fit the configuration:", *problems, f"Its columns: {shown}"]))
    return {name: found[0] for name, found in places.items()}


def _from_rows(rows: Iterator[Row], path: Path, wanted: Sequence[str] | None, ragged: bool = False) -> Iterator[Chunk]:
    head = list(islice(rows, _HEADER_SEARCH_ROWS))
    if not any(_text(cell) for _, cells in head for cell in cells):
        raise InputError(f"{path} is empty.")
    at = _header(head, wanted)[0]
    header = [_text(cell) for cell in head[at][1]]
    places = _select(header, wanted, path)
    width = max((at + 1 for at, name in enumerate(header) if name), default=0)
    probe = next(iter(places.values()), 0)
    rows = chain(head[at + 1 :], rows)
    while block := list(islice(rows, CHUNK_ROWS)):
        kept, lines, refusals = [], [], []
        for line, cells in block:
            if ragged:
                cells = [*cells[:width], *[None] * (width - len(cells))]
            fits = len(cells) == len(header) or (len(cells) >= width and not any(map(_text, cells[width:])))
            if fits and _text(cells[probe]) not in ("", header[probe]):
                kept.append(cells)
            elif not any(map(_text, cells)) or _text(cells[0]).startswith("#") or list(map(_text, cells)) == header:
                continue
            elif fits:
                kept.append(cells)
            else:
                refusals.append(Refusal(line, -1, "bad_row", f"{len(cells)} cells, where the header has {width}"))
                continue
            lines.append(line)
        yield Chunk(
            {name: [cells[at] for cells in kept] for name, at in places.items()}, np.array(lines, int), refusals
        )


def _parquet(stream: BinaryIO, path: Path, wanted: Sequence[str] | None) -> Iterator[Chunk]:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    def flat(table: Any) -> Any:
        return flat(table.flatten()) if any(map(pa.types.is_struct, table.schema.types)) else table

    def values(column: Any) -> list[Any]:
        if pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp("us", column.type.tz), safe=False)
        return column.to_pylist() if not pa.types.is_nested(column.type) else [None] * len(column)

    try:
        file = ParquetFile(stream)
        header = flat(file.schema_arrow.empty_table()).column_names
        chosen = {name: header[at] for name, at in _select(header, wanted, path).items()}
        row = 1
        for part in file.iter_batches(CHUNK_ROWS, columns=list(set(chosen.values()))):
            table = flat(pa.Table.from_batches([part]))
            yield Chunk({name: values(table[own]) for name, own in chosen.items()}, np.arange(row, row + len(table)))
            row += len(table)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file: {error}") from None


def _json(lines: Iterable[str], starts_as_array: bool, path: Path, wanted: Sequence[str] | None) -> Iterator[Chunk]:
    entries = _json_records(lines, starts_as_array, path)
    names: list[str] = []
    while block := list(islice(entries, CHUNK_ROWS)):
        records = [(line, record) for line, record in block if isinstance(record, dict)]
        layouts = dict.fromkeys(tuple(record) for _, record in records)
        if records and not names:
            # A field may be missing from a record, but one that the first records all lack is a mistake.
            seen = list({canonical(key): key for layout in layouts for key in layout}.values())
            names = list(_select(seen, wanted, path))
        keys = {layout: [layout[at[0]] if len(at := find(n, layout)) == 1 else n for n in names] for layout in layouts}
        rows = [[record.get(key) for key in keys[tuple(record)]] for _, record in records]
        columns = {
            name: [None if isinstance(row[at], list) else row[at] for row in rows]
            for at, name in enumerate(names or wanted or ())
        }
        refusals = [Refusal(line, -1, "bad_row", why) for line, why in block if isinstance(why, str)]
        yield Chunk(columns, np.array([line for line, _ in records], int), refusals)


def _json_records(
    lines: Iterable[str], starts_as_array: bool, path: Path
) -> Iterator[tuple[int, dict[str, Any] | str]]:
    """Each record with its line, or the reason why the line holds none."""
    numbered = ((n, line) for n, line in enumerate(lines, 1) if line.strip() and not line.startswith(("#", "//")))
    for number, line in numbered:
        if starts_as_array and not line.rstrip().endswith("]"):  # one array, over many lines
            rest, size = [], 0
            for _, more in numbered:
                rest.append(more)
                if (size := size + len(more)) > _LARGEST_JSON_ARRAY:
                    raise InputError(f"{path} is one JSON array of over 256 MB. Save it as JSON Lines.")
            line += "".join(rest)
        starts_as_array = False
        try:
            document = json.loads(line)
            for record in document if isinstance(document, list) else [document]:
                yield number, flatten(record) if isinstance(record, dict) else "not a JSON object"
        except (ValueError, RecursionError) as error:
            yield number, f"not valid JSON: {error}"
