"""Numbers as people and programs write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "none", "nil", "-", "--", "?", "\\n"}
)
_BOOLEANS = {"true": 1.0, "false": 0.0}
_SPACING = re.compile("(?<=\\d)[ \u00a0\u202f\u2009'\u2019](?=\\d{3}(?!\\d))")  # between thousands
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # such as 1,234
# By decimal mark: a number in which the other mark, if any, parts thousands.
_WITH_MARK = {
    ".": re.compile(r"[+-]?([1-9]\d{0,2}(,\d{2,3})*,\d{3}|\d*)(\.\d*)?([eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][+-]?\d+)?"),
}
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4}){0,5}[A-Za-z0-9+/]{2}([A-Za-z0-9+/]{2}|[A-Za-z0-9+/]=|==)")
_WORD = re.compile(r"[A-Z]?[a-z]+|[B-Z][A-Z]+")  # in base64, a leading A is the zero byte of a small number


class AmbiguousValue(ValueError):
    """The text has two readings. The message names the setting that decides."""


def parse_number(value: object, decimal: str | None) -> float:
    """NaN for a missing value. Raises ValueError for anything that is no number."""
    if value is None:
        return math.nan
    if isinstance(value, int | float | Decimal):
        try:
            return float(value)
        except OverflowError:
            return math.inf
    if not isinstance(value, str):
        raise ValueError(f"a {type(value).__name__} is not a number")
    if decimal != "," or "." not in value:
        try:
            return float(value.replace(",", ".") if decimal == "," else value)
        except ValueError:
            pass
    text = _tidy(value)
    if text in MISSING:
        return math.nan
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    if _EITHER.fullmatch(text) and decimal is None and "," in text:
        raise AmbiguousValue(
            f'{value!r} may have a decimal comma or a thousands comma: set records.decimal to "," or "."'
        )
    for mark in (",", ".") if decimal == "," else (".", ","):
        if _WITH_MARK[mark].fullmatch(text) and any(map(str.isdigit, text)):
            thousands_mark = "," if mark == "." else "."
            return float(text.replace(thousands_mark, "").replace(",", "."))
    raise ValueError(f"{value[:40]!r} is not a number")


def number_or_nan(value: object, decimal: str | None = ".") -> float:
    try:
        return parse_number(value, decimal)
    except ValueError:
        return math.nan


def is_number(value: object) -> bool:
    return not math.isnan(number_or_nan(value))


def advice_on_number(value: object) -> str:
    """A further sentence about a value that is no number, if it looks like a database's decimal in base64."""
    is_base64 = isinstance(value, str) and _BASE64.fullmatch(value) and not _WORD.fullmatch(value)
    if not (is_base64 or isinstance(value, bytes)):
        return ""
    return (
        ". It may be a decimal whose scale is not in the message: set decimal.handling.mode to double in Debezium, "
        "or value.converter.decimal.format to NUMERIC in Kafka Connect"
    )


def infer_decimal(values: Iterable[object]) -> str | None:
    """The decimal mark that most of the telling values use."""
    votes = {".": 0, ",": 0}
    for text in (_tidy(value) for value in values if isinstance(value, str)):
        marks = [mark for mark in votes if _WITH_MARK[mark].fullmatch(text)]
        if len(marks) == 1:
            votes[marks[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _tidy(text: str) -> str:
    """Without spacing, and with a plain minus for the ways in which accountants write one: 12- and (12)."""
    text = unicodedata.normalize("NFKC", text).strip().lower().replace("\u2212", "-")
    text = _SPACING.sub("", text).removeprefix("'")
    if text[-1:] == "-" and text[-2:-1].isdigit():
        return f"-{text[:-1]}"
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text
