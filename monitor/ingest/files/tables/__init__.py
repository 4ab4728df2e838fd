"""Reads a file as chunks of raw columns. Its content decides the format, whatever it is called."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import BinaryIO, TextIO

from monitor.errors import InputError
from monitor.ingest.files.sources import ZIP_MAGIC, Source
from monitor.ingest.files.tables.chunks import Chunk, Wanted
from monitor.ingest.files.tables.delimited import read_delimited
from monitor.ingest.files.tables.header import HEADER_SEARCH_ROWS
from monitor.ingest.files.tables.json_lines import looks_like_json, read_json
from monitor.ingest.files.tables.matlab import read_matlab
from monitor.ingest.files.tables.parquet import read_parquet
from monitor.ingest.files.tables.selection import check_width
from monitor.ingest.files.tables.workbook import read_workbook
from monitor.ingest.names import Names
from monitor.settings import Files
from monitor.text import as_text, decompressed, open_bytes

_LONGEST_LINE = 16_000_000
_FORMATS = "CSV, xlsx, JSON Lines, Parquet or MATLAB, plain, gzipped or in a zip"
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old-style or encrypted Excel file. Save it as xlsx or CSV",
    b"MATLAB 7.3": "a MATLAB 7.3 file. Save it with the option -v7",
    b"%PDF-": f"a PDF, not a table. The formats are {_FORMATS}",
    b"BZh91AY": "compressed with bzip2. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
}
_TAR_MAGIC = slice(257, 262)
# Random bytes hold about one control character in ten, and text holds next to none.
_MOST_CONTROL_SHARE = 0.03


def read_chunks(
    source: Source, wanted: Wanted, options: Files, on_bytes: Callable[[int], None] = lambda count: None
) -> Iterator[Chunk]:
    """The ``wanted`` columns. ``on_bytes`` is told the progress, ``source.size`` in all."""
    wanted = replace(wanted, sole_field=source.field)
    wanted, constants = _less_folder_columns(wanted, source.folder_columns)
    with open_bytes(source.path) as file:
        done = 0
        try:
            stream = source.open_member(decompressed(file))
            start = file.tell() if source.member else 0
            for chunk in _chunks(decompressed(stream) if source.member else stream, source, wanted, options):
                for name, value in constants.items():
                    chunk.columns.setdefault(name, [value] * len(chunk.lines))
                yield chunk
                position = source.size if file.closed else min(file.tell() - start, source.size)
                on_bytes(max(0, position - done))
                done = max(done, position)
        except (EOFError, gzip.BadGzipFile, zlib.error, zipfile.BadZipFile, io.UnsupportedOperation) as error:
            raise InputError(f"{source} is damaged, cut short or not a regular file: {error}") from None
        on_bytes(source.size - done)


def _less_folder_columns(wanted: Wanted, given: dict[str, str | None]) -> tuple[Wanted, dict[str, str | None]]:
    """What the file itself must have, and the values that its folders have ``given`` for other wanted columns."""
    if wanted.everything or not given:
        return wanted, given
    keys = Names(given)
    values = list(given.values())
    constants = {name: values[found[0]] for name in wanted.names if (found := wanted.find(name, keys))}
    required = [name for name in wanted.required if name not in constants]
    choices = [[name for name in choice if name not in constants] or choice for choice in wanted.choices]
    return replace(wanted, required=required, choices=choices, optional=[*wanted.optional, *constants]), constants


def _chunks(stream: BinaryIO, source: Source, wanted: Wanted, options: Files) -> Iterator[Chunk]:
    name = str(source)
    magic = stream.read(_TAR_MAGIC.stop)
    stream.seek(0)
    for start, what in _UNREADABLE.items():
        if magic.startswith(start):
            raise InputError(f"{name} is {what}.")
    if magic[_TAR_MAGIC] == b"ustar" and b"\0" in magic:
        raise InputError(f"{name} is a tar archive. Unpack it first.")
    if magic.startswith(b"PAR1"):
        return read_parquet(stream, name, wanted)
    if magic.startswith(ZIP_MAGIC):
        return read_workbook(stream, name, wanted, options.sheet)
    if magic.startswith(b"MATLAB 5.0 MAT-file"):
        return read_matlab(stream, name, wanted)
    lines = _lines(as_text(stream, name, options.encoding), name)
    first = list(islice(lines, 1))
    if not looks_like_json(first):
        check_width(max((line.count(mark) + 1 for line in first for mark in ",;\t"), default=0), name)
    head = [*first, *islice(lines, HEADER_SEARCH_ROWS - 1)]
    if _is_binary("".join(head)[:10_000]):
        raise InputError(f"{name} holds binary data, not a table. The formats are {_FORMATS}.")
    if looks_like_json(head):
        return read_json(chain(head, lines), name, wanted)
    if source.is_growing:  # JSON that is cut short is invalid, but a number that is cut short is another number
        head = [line for line in head if line.endswith(("\n", "\r"))]
        lines = (line for line in lines if line.endswith(("\n", "\r")))
    return read_delimited(head, lines, name, wanted, options.delimiter)


def _lines(text: TextIO, name: str) -> Iterator[str]:
    with text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise InputError(f"{name} has a line of more than {_LONGEST_LINE:,} characters.")
            yield line.strip("\0\x1a\ufeff")  # padding, an old end-of-file mark, the mark of an appended file


def _is_binary(text: str) -> bool:
    """A delimiter may be a control character, so it takes several kinds of them."""
    controls = [character for character in text if character < " " and character not in "\t\r\n"]
    return len(set(controls)) > 2 and len(controls) > _MOST_CONTROL_SHARE * len(text)
