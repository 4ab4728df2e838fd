"""Patterns that take a unit and a field out of a name, such as "{unit}/{field}" or "log_*_{unit}".

They are no regular expressions, so matching never goes back and no name can make it slow.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

UNIT = "{unit}"
FIELD = "{field}"
ANY = "*"
_WILDCARD = re.compile(r"(\{unit\}|\{field\}|\*)")


class Parts(NamedTuple):
    unit: str | None
    field: str | None


def checked_pattern(pattern: str) -> str:
    literals = _WILDCARD.split(pattern)[::2]
    if any(mark in literal for literal in literals for mark in "{}"):
        raise ValueError(f"a pattern may have {UNIT}, {FIELD} and {ANY}, and no other braces")
    if not all(literals[1:-1]) or pattern.count(FIELD) > 1:
        raise ValueError(f"a pattern needs some text between any two wildcards, and may have {FIELD} once")
    return pattern


def split_name(pattern: str, name: str) -> Parts | None:
    """None if it does not fit.

    One wildcard takes what the others leave: {field}, or else the last *. The others end at the nearest place that
    fits. Several {unit} make one name, with the text between them.
    """
    pieces = _WILDCARD.split(pattern)
    literals = pieces[::2]
    wildcards = pieces[1::2]
    if not wildcards:
        return Parts(None, None) if name == pattern else None
    start = len(literals[0])
    end = len(name) - len(literals[-1])
    if not (name.startswith(literals[0]) and name.endswith(literals[-1])):
        return None
    widest = max(range(len(wildcards)), key=lambda at: (wildcards[at] == FIELD, wildcards[at] == ANY, at))
    spans = {}
    for at in range(widest):
        found = name.find(literals[at + 1], start + 1, max(end, 0))
        if found < 0:
            return None
        spans[at] = start, found
        start = found + len(literals[at + 1])
    for at in range(len(wildcards) - 1, widest, -1):
        found = name.rfind(literals[at], start, max(end - 1, 0))
        if found < 0:
            return None
        spans[at] = found + len(literals[at]), end
        end = found
    if start >= end:
        return None
    spans[widest] = start, end

    def text(wildcard: str) -> str | None:
        own = [spans[at] for at, kind in enumerate(wildcards) if kind == wildcard]
        return name[own[0][0] : own[-1][1]].strip() if own else None

    return Parts(text(UNIT), text(FIELD))


def split_path(pattern: str, place: Sequence[str]) -> Parts | None:
    """Matches the last folders of ``place`` and its name, one by one.

    Without {unit}, a plain word at its start is the unit of all files, as in "pump" and "pump/{field}".
    """
    unit, _, name = pattern.partition("/")
    if UNIT not in pattern and not _WILDCARD.search(unit):
        parts = split_name(name, place[-1]) if name else Parts(None, None)
        return parts and Parts(unit, parts.field)
    levels = pattern.split("/")
    found = [split_name(level, name) for level, name in zip(levels[::-1], place[::-1], strict=False)][::-1]
    matches = [parts for parts in found if parts is not None]
    if len(matches) < len(levels):
        return None
    fields = [parts.field for parts in matches if parts.field]
    return Parts("/".join(parts.unit for parts in matches if parts.unit), next(iter(fields), None))
