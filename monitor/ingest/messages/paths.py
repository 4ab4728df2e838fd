"""Finds the configured fields among the dotted paths of a record. Every format and every envelope shares this."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

from monitor.ingest.messages.envelopes import ENVELOPES, TELEGRAF_BATCH, Envelope, recognise
from monitor.ingest.names import HEADER, UNIT_FIELD, spellings
from monitor.settings import Settings
from monitor.text import canonical

# `monitor send` uses these for what a file says by its name and its row order.
TIME_FIELD = "_time"
CYCLE_FIELD = "_cycle"

# The names of the columns for what an envelope itself says. A configured name never starts with a space.
OWN_TIME = " time"
OPERATION = " operation"

# {"P_avg": {"value": 5, "quality": "Good"}} is a reading of P_avg, and so is a value under the name of its type.
WRAPPERS = frozenset(
    canonical(f"{kind}{suffix}")
    for kind in ("double", "float", "int", "integer", "long", "bool", "boolean", "string")
    for suffix in ("", "value")
) | {"value"}

_LONGEST_PATH = 1000  # a name, a root and an envelope together are shorter
_REMEMBERED = 4096  # paths, and sets of them: enough for real streams, and a bound for hostile ones


@dataclass(frozen=True)
class Binding:
    """Where the fields are, in a record that has certain paths.

    It also holds for a record that has only some of those paths, as long as it has the ``decisive`` ones.
    """

    envelope: Envelope
    paths: dict[str, list[str]]  # by name, for those that were found; the first value that is not null counts
    decisive: frozenset[str]


class FieldFinder:
    """A field is looked for under its `from` paths and then its own name, in the record and then in its envelope."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        records = settings.records
        labels = [*settings.label_fields, *records.keep_when, *settings.text_fields]
        numbers = list(settings.fields)
        if records.signal and records.value:
            labels.append(records.signal)
            (labels if settings.text_fields else numbers).append(records.value)
        self.pattern = None if records.signal else records.names  # for the keys of a record
        if self.pattern:
            labels.append(UNIT_FIELD)
        if len(records.time) != 1:
            labels.append(TIME_FIELD)
        if not records.cycle:
            labels.append(CYCLE_FIELD)
        self.names = list(dict.fromkeys([*numbers, *labels]))
        self.numeric = frozenset(numbers) - frozenset(labels)
        self.sources = {name: spellings(settings, name) for name in self.names}
        self._spellings = {source for sources in self.sources.values() for source in sources}

        insides = ["", *(inside for envelope in ENVELOPES for inside in envelope.insides)]
        root = settings.messages.root
        self.roots = frozenset(_joined(inside, root) for inside in insides) if root else frozenset()
        self._places = {_joined(inside, source) for inside in [*insides, *self.roots] for source in self._spellings}
        self._loose_places = {canonical(place) for place in self._places}
        signs = [path for own in ENVELOPES for path in (*own.markers, own.operation, own.time) if path]
        self._signs = {parent for path in [*signs, TELEGRAF_BATCH] for parent in (*parents(path), path)}
        # Lists that a path such as "cht.0" picks one element from.
        self.indexed = {
            canonical(place[: match.start()])
            for place in self._places
            for match in re.finditer(r"\.\d+(?=\.|$)", place)
        }
        self._remembered_may_matter = lru_cache(_REMEMBERED)(self._may_matter)
        self.bind_within = lru_cache(_REMEMBERED)(self._bind_within)

    def takes_seconds(self, name: str) -> bool:
        """Whether a format may give this field's timestamps as an array of seconds."""
        settings = self.settings
        has_header = any(source.startswith(HEADER) for source in settings.field(name).sources)
        return settings.records.time == [name] and name not in settings.fields and not has_header

    def may_matter(self, path: str) -> bool:
        """False if neither the value at this path nor anything below it can change a Binding."""
        return len(path) <= _LONGEST_PATH and self._remembered_may_matter(path)

    def _may_matter(self, path: str) -> bool:
        if path in self._signs:
            return True
        parent, _, key = path.rpartition(".")
        if not canonical(key):  # loosely, "x._" would pass for "x"
            return any(f"{place}.".startswith(f"{path}.") for place in self._places)
        if canonical(key) in WRAPPERS and canonical(parent) in self._loose_places:
            return True
        loose = canonical(path)
        return any(place.startswith(loose) for place in self._loose_places)

    def bind(self, paths: Collection[str]) -> Binding:
        """``paths`` are those of a record's values and of its nested objects."""
        return self.bind_within(recognise(paths), tuple(paths))

    def _bind_within(self, envelope: Envelope, paths: tuple[str, ...]) -> Binding:
        found: dict[str, list[str]] = {}
        decisive = set(envelope.markers)
        views = [_View(paths, inside, wrapped) for inside in self._insides(envelope) for wrapped in (False, True)]
        for name, sources in self.sources.items():
            for source in sources:
                for view in views:
                    chosen, rivals = view.find(source, self._spellings)
                    decisive.update(rivals)
                    if chosen:
                        found.setdefault(name, []).extend(chosen)
        for name, path in ((OWN_TIME, envelope.time), (OPERATION, envelope.operation)):
            if path is not None and path in paths:
                found[name] = [path]
        return Binding(envelope, found, frozenset(decisive))

    def _insides(self, envelope: Envelope) -> list[str]:
        insides = ["", *envelope.insides]
        root = self.settings.messages.root
        return [*(_joined(inside, root) for inside in insides), *insides] if root else insides


class _View:
    """The paths below ``inside``, by the names that they have there. If ``wrapped``, those that end in a wrapper."""

    def __init__(self, paths: tuple[str, ...], inside: str, wrapped: bool) -> None:
        prefix = f"{inside}." if inside else ""
        self._paths: dict[str, dict[str, list[str]]] = {}  # by canonical name, then by name
        for path in sorted(paths):
            if not path.startswith(prefix):
                continue
            name = path.removeprefix(prefix)
            if wrapped:
                name, _, key = name.rpartition(".")
                if canonical(key) not in WRAPPERS:
                    continue
            self._paths.setdefault(canonical(name), {}).setdefault(name, []).append(path)

    def find(self, source: str, taken: Collection[str]) -> tuple[list[str], list[str]]:
        """The paths that hold ``source``, and all that competed for it, if several did.

        An exact match rules out the looser ones, and two loose ones rule out each other. A name that is ``taken``
        by another field is no loose match.
        """
        loose = canonical(source)
        matches = self._paths.get(loose, {})
        if loose and not source.startswith("_"):
            matches = {name: paths for name, paths in matches.items() if name == source or name not in taken}
        else:
            matches = {name: paths for name, paths in matches.items() if name == source}
        everything = [path for paths in matches.values() for path in paths]
        if len(matches) <= 1:
            return everything, []
        return matches.get(source, []), everything


def parents(path: str) -> list[str]:
    """For "a.b.c", "a" and "a.b"."""
    return [path[:at] for at, character in enumerate(path) if character == "."]


def _joined(inside: str, path: str) -> str:
    return f"{inside}.{path}" if inside else path
