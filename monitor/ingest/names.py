"""Matches configured field names with the names in the data."""

from collections.abc import Mapping, Sequence
from typing import Any

from monitor.settings import Settings
from monitor.text import canonical

HEADER = "header:"  # before an entry of `from` that names a message's header


def spellings(settings: Settings, name: str) -> list[str]:
    """The paths, columns or signals that a field is looked for under, in order."""
    paths = [source for source in settings.field(name).sources if not source.startswith(HEADER)]
    return list(dict.fromkeys([*paths, name]))


def find(name: str, available: Sequence[str]) -> list[int]:
    """Where ``name`` stands. An exact match rules out the looser ones."""
    exact = [at for at, candidate in enumerate(available) if candidate.strip() == name]
    loose = canonical(name)
    return exact or [at for at, candidate in enumerate(available) if loose and canonical(candidate) == loose]


def flatten(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested objects as dotted names."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat
