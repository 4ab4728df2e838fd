"""Matches configured field names with the names in the data."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from monitor.ingest.measures import split_header
from monitor.settings import Settings
from monitor.settings.patterns import split_name
from monitor.text import canonical

HEADER = "header:"  # before an entry of `from` that names a message's header
UNIT_FIELD = "_unit"  # holds the unit that the keys of a record have named


def spellings(settings: Settings, name: str) -> list[str]:
    """The paths, columns or signals that a field is looked for under, in order."""
    paths = [source for source in settings.field(name).sources if not source.startswith(HEADER)]
    return list(dict.fromkeys([*paths, name]))


class Names:
    """Some names, in which others can be looked up."""

    def __init__(self, available: Iterable[str]) -> None:
        self._places: dict[tuple[int, str], list[int]] = defaultdict(list)
        for at, name in enumerate(available):
            for key in enumerate((name.strip(), canonical(name), canonical(split_header(name)[0]))):
                self._places[key].append(at)

    def find(self, name: str) -> list[int]:
        """Where it stands: exactly, or else loosely, or else before a unit of measure."""
        keys = enumerate((name, canonical(name), canonical(name)))
        return next((self._places[key] for key in keys if key[1] and key in self._places), [])


def flatten(record: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested objects as dotted names."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[prefix + key] = value
    return flat


def split_by_unit(record: dict[str, Any], pattern: str, labels: Collection[str]) -> list[dict[str, Any]]:
    """One record for each unit that keys such as WTG01/Power name. All get the other keys, and the ``labels``."""
    common = {}
    by_unit: dict[str | None, dict[str, Any]] = defaultdict(dict)
    for key, value in flatten(record).items():
        parts = None if key in labels or key.startswith("_") else split_name(pattern, key)
        if parts and parts.field:
            by_unit[parts.unit][parts.field] = value
        else:
            common[key] = value
    return [common | own | {UNIT_FIELD: unit} for unit, own in by_unit.items()] or [record]
