"""The files that a command was given, with those inside zips, and the unit that each stands for."""

import gzip
import logging
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import BinaryIO, cast

from monitor.errors import InputError
from monitor.text import decompressed, open_bytes

log = logging.getLogger(__name__)

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty one

_EXTENSIONS = re.compile(r"(\.(csv|tsv|tab|txt|dat|log|jsonl?|ndjson|parquet|pq|xlsx|xlsm|mat|gz))+$", re.IGNORECASE)
_PROSE = re.compile(r"(read[ _-]?me|licen[cs]e|changelog|notice)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    """One table: a file, or a ``member`` of a zip."""

    path: Path
    size: int  # its bytes on disk
    member: str | None = None
    unit: str = ""  # whose records these are, if no field says so

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    def open_member(self, file: BinaryIO) -> BinaryIO:
        """The table's bytes, from those of ``path``."""
        if not self.member:
            return file
        try:
            return cast(BinaryIO, zipfile.ZipFile(file).open(self.member))
        except RuntimeError as error:  # a password, or an unknown compression
            raise InputError(f"{self} can't be unpacked: {error}. Unpack it first.") from None


def list_sources(paths: Sequence[Path]) -> list[Source]:
    """Fails now for a file that is missing, and not after hours spent on the others."""
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path} is {'not a regular file' if path.exists() else 'missing'}.")
    sources = [source for path in paths for source in _members(path) or [Source(path, path.stat().st_size)]]
    places = [_place(source) for source in sources]
    namesakes: dict[str, set[tuple[str, ...]]] = {}
    for place in places:
        namesakes.setdefault(place[-1], set()).add(place)
    depths = {name: _depth_that_tells_apart(own) for name, own in namesakes.items()}
    units = ["/".join(place[-depths[place[-1]] :]) for place in places]
    return [replace(source, unit=unit) for source, unit in zip(sources, units, strict=True)]


def evenly_chosen(sources: Sequence[Source], most: int = 24) -> list[Source]:
    count = min(len(sources), most)
    return [sources[number * len(sources) // count] for number in range(count)]


def _place(source: Source) -> tuple[str, ...]:
    """The folders that lead to the file, a zip among them, and its name without its extensions.

    Other dots stay, as in N123.2017-05-09.csv.
    """
    folders = Path(os.path.abspath(source.path)).parent.parts
    if source.member:
        folders = (*folders, source.path.stem, *PurePosixPath(source.member).parent.parts)
    return (*folders, _EXTENSIONS.sub("", source.name) or source.name)


def _depth_that_tells_apart(places: set[tuple[str, ...]]) -> int:
    depth = 1
    while len({place[-depth:] for place in places}) < len(places):
        depth += 1
    return depth


def _members(path: Path) -> list[Source]:
    """The tables in a zip, in the order of their names. Nothing for a workbook or any other file."""
    with open_bytes(path) as file:
        try:
            stream = decompressed(file)
            if not stream.read(4).startswith(ZIP_MAGIC):
                return []
            entries = {entry.filename: entry for entry in zipfile.ZipFile(stream).infolist() if not entry.is_dir()}
        except (EOFError, gzip.BadGzipFile, zlib.error, zipfile.BadZipFile, NotImplementedError) as error:
            raise InputError(f"{path} is damaged or cut short: {error}") from None
    if "[Content_Types].xml" in entries:
        return []
    if "mimetype" in entries and "content.xml" in entries:
        raise InputError(f"{path} is an OpenDocument file. Save it as xlsx or CSV.")
    # macOS adds a hidden twin of each file.
    names = sorted((name for name in entries if not PurePosixPath(name).name.startswith(".")), key=_natural_order)
    tables = [name for name in names if _EXTENSIONS.search(name) and not _PROSE.match(PurePosixPath(name).name)]
    others = ", ".join(sorted(set(names) - set(tables))[:10])
    if not tables:
        raise InputError(f"{path} is a zip file without a table, such as a .csv. It holds: {others or 'nothing'}.")
    if others:
        _warn_once(f"{path}: these are no tables, and are not read: {others}")
    return [Source(path, entries[name].compress_size, name) for name in tables]


@cache
def _warn_once(message: str) -> None:
    """A command lists its files more than once."""
    log.warning("%s", message)


def _natural_order(name: str) -> list[str]:
    """Puts part-2 before part-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]
