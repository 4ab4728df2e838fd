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
from typing import BinaryIO, TypeVar, cast

from monitor.errors import InputError
from monitor.ingest.files.lakes import UNCOMMITTED, current_files, decoded, folder_columns, is_bookkeeping
from monitor.settings.patterns import split_path
from monitor.text import decompressed, listed, open_bytes

log = logging.getLogger(__name__)

T = TypeVar("T")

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
    field: str | None = None  # whose readings they are, if the path says so
    fits_pattern: bool = True
    is_growing: bool = False  # a last line without its end is not read

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    @property
    def place(self) -> tuple[str, ...]:
        """The folders that lead to the file, a zip among them, and its name without its extensions.

        Other dots stay, as in N123.2017-05-09.csv.
        """
        folders = Path(os.path.abspath(self.path)).parent.parts
        if self.member:
            folders = (*folders, self.path.stem, *PurePosixPath(self.member).parent.parts)
        return (*map(decoded, folders), _EXTENSIONS.sub("", self.name) or self.name)

    @property
    def folder_columns(self) -> dict[str, str | None]:
        return folder_columns(
            (*Path(os.path.abspath(self.path)).parent.parts, *PurePosixPath(self.member or "").parent.parts)
        )

    def open_member(self, file: BinaryIO) -> BinaryIO:
        """The table's bytes, from those of ``path``."""
        if not self.member:
            return file
        try:
            return cast(BinaryIO, zipfile.ZipFile(file).open(self.member))
        except RuntimeError as error:  # a password, or an unknown compression
            raise InputError(f"{self} can't be unpacked: {error}. Unpack it first.") from None


def list_sources(paths: Sequence[Path], pattern: str | None = None) -> list[Source]:
    """``pattern`` is files.unit. It fails now for a file that is missing, and not after hours spent on the others."""
    # A shell's * gives a writer's own folders too. One that is named alone is meant.
    if not all(is_bookkeeping(path.parts) for path in paths):
        paths = list(map(Path, _without_bookkeeping(list(map(str, paths)))))
    paths = [file for path in paths for file in (_tables_in(path) if path.is_dir() else [path])]
    for path in paths:
        if not path.is_file():
            raise InputError(f"{path} is {'not a regular file' if path.exists() else 'missing'}.")
    current = current_files(paths)
    if paths and not current:
        raise InputError(f"The Delta table has removed {paths[0]}, and all other files that were given.")
    if len(current) < len(paths):
        _warn_once(f"Not read, since their Delta table has removed them: {len(paths) - len(current):,} files")
    sources = [source for path in current for source in _members(path) or [Source(path, path.stat().st_size)]]
    places = [source.place for source in sources]
    namesakes: dict[str, set[tuple[str, ...]]] = {}
    for place in places:
        namesakes.setdefault(place[-1], set()).add(place)
    depths = {name: _depth_that_tells_apart(own) for name, own in namesakes.items()}
    named = []
    for source, place in zip(sources, places, strict=True):
        parts = split_path(pattern, place) if pattern else None
        unit, field = parts or ("/".join(place[-depths[place[-1]] :]), None)
        named.append(replace(source, unit=unit or "", field=field, fits_pattern=bool(parts) or not pattern))
    return named


def tables_among(paths: Sequence[Path]) -> list[Path]:
    """Those that are there now, in folders too. Unlike ``list_sources``, it takes an empty folder for no mistake."""
    return [file for path in paths for file in (_tables_in(path, may_be_empty=True) if path.is_dir() else [path])]


def _tables_in(folder: Path, may_be_empty: bool = False) -> list[Path]:
    names = sorted((str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()), key=_natural_order)
    shown = [name for name in names if not any(part.startswith(".") for part in Path(name).parts)]
    shown = _without_bookkeeping(shown)
    tables = [folder / name for name in shown if _is_table(name) or name.lower().endswith(".zip")]
    if not (tables or may_be_empty):
        raise InputError(f"{folder} is a folder without a table, such as a .csv.")
    if others := [name for name in shown if not (_is_table(name) or name.lower().endswith(".zip"))]:
        _warn_once(f"{folder}: these are no tables, and are not read: {', '.join(others[:10])}")
    return tables


def _without_bookkeeping(names: list[str]) -> list[str]:
    """A writer's logs and markers hold no records. What it has not committed does, so a warning names that."""
    if unfinished := [name for name in names if UNCOMMITTED in Path(name).parts]:
        _warn_once(f"Not read, since their writer has not committed them: {listed(unfinished, most=3)}")
    return [name for name in names if not is_bookkeeping(Path(name).parts)]


def _is_table(name: str) -> bool:
    return bool(_EXTENSIONS.search(name)) and not _PROSE.match(PurePosixPath(name).name)


def evenly_chosen(sources: Sequence[T], most: int = 24) -> list[T]:
    count = min(len(sources), most)
    return [sources[number * len(sources) // count] for number in range(count)]


def spread_sample(sources: Sequence[Source]) -> list[Source]:
    """An even choice, after the first few. Those show all the kinds of file, which an even step may pass over."""
    return list(dict.fromkeys([*sources[:12], *evenly_chosen(sources)]))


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
    if any("_delta_log/" in name for name in names):
        raise InputError(f"{path} holds a Delta table. Unpack it first.")
    names = _without_bookkeeping(names)
    tables = [name for name in names if _is_table(name)]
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
