"""Parses JSON text leniently, and within the limit on nesting."""

import json
import re
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from monitor.ingest.messages.unreadable import Unreadable

_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_LONGEST_INTEGER = 4000  # digits; Python refuses to convert more than 4,300


def parse_json(text: bytes, nesting: int) -> Any:
    """Also takes NaN, Infinity, byte-order marks and UTF-16. Raises Unreadable."""
    if is_too_deep(text, nesting):
        raise Unreadable.too_deep(nesting)
    try:
        try:
            return msgspec.json.decode(text)
        except (ValueError, msgspec.DecodeError):
            # Bytes that are not UTF-8 spoil only the string that holds them.
            return json.loads(text.decode(json.detect_encoding(text), "surrogateescape"), parse_int=_integer)
    except RecursionError:
        raise Unreadable.too_deep(nesting) from None
    except ValueError as error:
        raise Unreadable("invalid_json", str(error)) from None


def to_json(document: Any) -> bytes:
    """Whatever a format has parsed. Times and decimals become text."""
    return json.dumps(document, default=str).encode()


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < _LONGEST_INTEGER else float(digits)


def is_too_deep(text: bytes, nesting: int) -> bool:
    if text.count(b"{") + text.count(b"[") <= nesting:
        return False
    return len(maybe_too_deep([_STRING.sub(b"", text)], nesting)) > 0


def maybe_too_deep(texts: Sequence[bytes], nesting: int) -> np.ndarray:
    """The indexes of the texts whose brackets nest deeper than the limit, counting those within strings too."""
    folded = np.frombuffer(b"".join(texts), np.uint8) | 0x20  # makes [ and ] read as { and }
    ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)))
    opening = np.flatnonzero(folded == ord("{"))
    opened_by_end = np.searchsorted(opening, ends)
    if np.diff(opened_by_end, prepend=0).max(initial=0) <= nesting:
        return np.empty(0, int)
    closing = np.flatnonzero(folded == ord("}"))
    owner = np.searchsorted(ends, opening, side="right")
    left_open_before = np.r_[0, opened_by_end - np.searchsorted(closing, ends)]
    depth = np.arange(1, len(opening) + 1) - np.searchsorted(closing, opening) - left_open_before[owner]
    return np.unique(owner[depth > nesting])
