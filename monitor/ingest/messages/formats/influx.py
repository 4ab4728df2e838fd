"""InfluxDB line protocol: `measurement,tag=a field=1.5,other=2i 1709251200000000000`, one record a line.

A line parses to what Telegraf's JSON would hold for it, so tags, fields and the time are found in the same way.
"""

import re
from collections.abc import Sequence
from typing import Any

from monitor.ingest.messages.formats.base import Table
from monitor.ingest.messages.paths import FieldFinder
from monitor.ingest.messages.unreadable import Unreadable

# Text can match each of these in one way only, so no line makes the matching go back and forth.
_MEASUREMENT = r"(?![, \n]|\Z)[^\\, \n]*(?:\\.[^\\, \n]*)*"
_NAME = r"(?![,= \n]|\Z)[^\\,= \n]*(?:\\.[^\\,= \n]*)*"
_TAG_VALUE = _MEASUREMENT
_FIELD_VALUE = r'"[^"\\]*(?:\\.[^"\\]*)*"|[^", \r\n]+'
_TAG = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELD = re.compile(rf"({_NAME})=({_FIELD_VALUE}),?")
_LINE = re.compile(
    rf"({_MEASUREMENT})((?:,{_NAME}={_TAG_VALUE})*) +"
    rf"({_NAME}=(?:{_FIELD_VALUE})(?:,{_NAME}=(?:{_FIELD_VALUE}))*)"
    r"(?: +(-?[0-9]{1,19}))?[ \r]*(?:\n|\Z)"
)
_BLANK_OR_COMMENT = re.compile(r"\s*(?:#[^\n]*\s*)*")
_START = re.compile(rf'(?![{{\["]){_MEASUREMENT}(?:,{_NAME}={_TAG_VALUE})* +{_NAME}=')
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_INTEGER = re.compile(r"-?[0-9]{1,19}i|[0-9]{1,20}u")
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True)
_BOOLEANS |= dict.fromkeys(("f", "F", "false", "False", "FALSE"), False)
_NAME_ESCAPE = re.compile(r"\\([,= \\])")
_STRING_ESCAPE = re.compile(r'\\(["\\])')
_GLANCE = 4096  # bytes in which a message must show its first field


def looks_like_line_protocol(value: bytes) -> bool:
    lines = value[:_GLANCE].decode(errors="replace").split("\n")
    records = [line.strip() for line in lines if line.strip() and not line.lstrip().startswith("#")]
    return any(_START.match(line) for line in records[:2])


class InfluxFormat:
    def __init__(self, finder: FieldFinder) -> None:
        """Every line is read whole, so the fields that are wanted make no difference."""

    def parse(self, value: bytes) -> Any:
        records = [_record(line, match) for line, match in _lines(value)]
        if not records:
            raise Unreadable("invalid_message", "the message has no line of line protocol")
        return records if len(records) > 1 else records[0]

    def pieces(self, value: bytes) -> list[bytes]:
        return [line.strip().encode(errors="surrogateescape") for line, _ in _lines(value)]

    def read_columns(self, values: Sequence[bytes]) -> list[Table]:
        return []


def _lines(value: bytes) -> list[tuple[str, re.Match[str] | None]]:
    """Each line with its parts, or with None if it is damaged. A string field may hold line breaks."""
    text = value.decode(errors="surrogateescape").removeprefix("\ufeff")
    lines: list[tuple[str, re.Match[str] | None]] = []
    at = 0
    while True:
        blank = _BLANK_OR_COMMENT.match(text, at)
        start = blank.end() if blank else at
        if start == len(text):
            return lines
        match = _LINE.match(text, start)
        at = match.end() if match else text.find("\n", start) + 1 or len(text)
        lines.append((text[start:at], match))


def _record(line: str, match: re.Match[str] | None) -> dict[str, Any] | Unreadable:
    if match is None:
        return Unreadable("invalid_message", f"{line.strip()[:60]!r} is not line protocol")
    measurement, tags, fields, time = match.groups()
    try:
        values = {_name(key): _value(text) for key, text in _FIELD.findall(fields)}
    except Unreadable as error:
        return error
    return {
        "name": _name(measurement),
        "measurement": _name(measurement),
        "tags": {_name(key): _name(text) for key, text in _TAG.findall(tags)},
        "fields": values,
        "timestamp": int(time) if time else None,
    }


def _name(text: str) -> str:
    return _NAME_ESCAPE.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> float | int | bool | str:
    if _NUMBER.fullmatch(text):
        return float(text)
    if _INTEGER.fullmatch(text):
        return int(text[:-1])
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    if text.startswith('"'):
        return _STRING_ESCAPE.sub(r"\1", text[1:-1])
    raise Unreadable("invalid_message", f"{text[:40]!r} is not a value of line protocol")
