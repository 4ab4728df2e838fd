"""Opens text however it was saved: gzipped, with a byte-order mark, in UTF-16 or in a Windows code page."""

import codecs
import gzip
import io
import logging
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from pydantic import SecretStr

from monitor.errors import InputError

log = logging.getLogger(__name__)

DAY = 86_400
A_YEAR = 365 * 86400  # a smaller time is no date, but a row's number or a logger's own count

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("monitor.cp1252", _as_windows_1252)


def open_bytes(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def decompressed(file: BinaryIO) -> BinaryIO:
    magic = file.read(2)
    file.seek(0)
    return cast(BinaryIO, gzip.GzipFile(fileobj=file)) if magic == b"\x1f\x8b" else file


def as_text(stream: BinaryIO, name: str, encoding: str | None = None) -> TextIO:
    """A byte-order mark decides, then ``encoding``. Otherwise it is UTF-8, and bytes that aren't are Windows-1252."""
    head = stream.read(1 << 20)
    stream.seek(0)
    encoding = next((marked for mark, marked in _MARKS if head.startswith(mark)), encoding)
    if encoding is None and head[:200].count(0) > len(head[:200]) // 4 and b"\0\0\0" not in head[:200]:
        encoding = "utf-16-le" if head[1:200:2].count(0) > head[0:200:2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
        except UnicodeDecodeError:
            log.warning(
                "%s is not UTF-8, so it is read as Windows-1252. Set files.encoding for another code page.", name
            )
    return io.TextIOWrapper(stream, encoding or "utf-8", "replace" if encoding else "monitor.cp1252", newline="")


def read_text(path: Path) -> str:
    with open_bytes(path) as file:
        return as_text(io.BytesIO(file.read()), str(path)).read().replace("\r\n", "\n").replace("\r", "\n")


@lru_cache(maxsize=32_768)
def canonical(name: str) -> str:
    """A field's name without its letter case, spaces and punctuation, which don't count: "E1 FFlow" is E1_FFlow."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def stable_hash(text: str) -> int:
    return int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest(), "little", signed=True)


def on_calendar(seconds: float) -> datetime | None:
    """Seconds since 1970 as a moment in UTC. None for NaN, and beyond the years 1 to 9999."""
    try:
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(seconds))
    except (OverflowError, ValueError):
        return None


def when(seconds: float) -> str:
    if 0 <= seconds < A_YEAR:
        return f"second {seconds:,.0f}"
    moment = on_calendar(seconds)
    return f"{moment:%Y-%m-%d %H:%M} UTC" if moment else "an unknown time"


def counted(number: int, noun: str) -> str:
    """As in "1 unit" or "1,200 units"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str], conjunction: str = "and", most: int = 4) -> str:
    """As in "a, b and c". Of more than ``most``, the last ones are only counted."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} {conjunction} {names[-1]}"


def read_secret(value: SecretStr | None, file: Path | None) -> str | None:
    """A secret that the configuration gives either itself or in a file."""
    if file:
        return read_text(file).rstrip("\n")
    return value.get_secret_value() if value else None


def signed(number: float) -> str:
    """To three digits, such as +12.3 or -4420."""
    return f"{float(f'{number:.3g}'):+g}"


def rounded(size: float) -> str:
    """Two significant digits, which is all that an estimate from a few hundred records supports."""
    short = float(f"{size:.2g}")
    return f"{short:,.0f}" if short >= 100 else f"{short:g}"
