"""Which fields the files turned out to have. That decides whether they are joined, and what the user is warned of."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from monitor.errors import InputError, did_you_mean
from monitor.settings import Settings
from monitor.text import listed

log = logging.getLogger(__name__)

_MOST_WARNINGS = 20
_MOST_NAMES = 1000


@dataclass
class Contents:
    tables: dict[frozenset[str], str] = field(default_factory=dict)  # each set of fields, with a file that has just it
    # The fields of each unit. All those that a column names count as one, under None.
    units: dict[str | None, set[str]] = field(default_factory=dict)
    nameless: dict[str, str] = field(default_factory=dict)  # by the file's name: why that had to stand for the unit
    useless: list[str] = field(default_factory=list)  # a message for each file without a configured field
    other_columns: set[str] = field(default_factory=set)

    def add(self, other: "Contents") -> None:
        self.tables = other.tables | self.tables
        for unit, fields in other.units.items():
            self.units.setdefault(unit, set()).update(fields)
        self.nameless |= other.nameless
        self.useless += other.useless
        self.note_columns(other.other_columns)

    def note_columns(self, names: Collection[str]) -> None:
        if len(self.other_columns) < _MOST_NAMES:
            self.other_columns.update(list(names)[:_MOST_NAMES])

    @property
    def need_joining(self) -> bool:
        """Whether some table has a field that a larger one lacks."""
        by_size = sorted(self.tables, key=len)
        return any(not smaller <= larger for smaller, larger in pairwise(by_size))

    def shared(self, settings: Settings) -> list[str]:
        targets = {target.name for target in settings.targets}
        return [unit for unit in lone_owners(self.units) if self.units[unit].isdisjoint(targets)]

    def check(self, settings: Settings) -> None:
        """Warns of the targets that some files can't serve. Raises InputError if no target can be scored at all."""
        if self.useless and not self.tables:
            raise InputError(self.useless[0])
        if self.useless:
            names = listed([message.partition(" does not fit")[0] for message in self.useless])
            log.warning("These have no configured field, and are not read: %s", names)
        shared = self.shared(settings)
        if problems := [why for unit, why in self.nameless.items() if unit not in shared]:
            if settings.records.unit:
                raise InputError(problems[0])
            log.warning("%s The file's name stands for the unit in %d such files.", problems[0], len(problems))

        common = set().union(*(self.units[unit] for unit in shared))
        having = {name: set(fields) for fields, name in self.tables.items()}
        if self.need_joining:
            having = {unit or "The files": own | common for unit, own in self.units.items() if unit not in shared}
        lacking = defaultdict(list)
        for name, fields in having.items():
            lacking[tuple(own for own in settings.fields if own not in fields)].append(name)
        sentences = [self._lack(names, absent, settings) for absent, names in lacking.items() if absent]
        if lacking and all(len(_lost(absent, settings)) == len(settings.targets) for absent in lacking):
            raise InputError(sentences[0])
        for sentence in sentences[:_MOST_WARNINGS]:
            log.warning("%s", sentence)

    def _lack(self, names: list[str], absent: tuple[str, ...], settings: Settings) -> str:
        columns = listed(list(map(repr, absent)), "or")
        hint = did_you_mean(absent[0], self.other_columns)
        lost = listed(_lost(absent, settings))
        return f"{listed(names)}: there is no column {columns}, so {lost} can't be scored.{hint}"


def _lost(absent: tuple[str, ...], settings: Settings) -> list[str]:
    conditions = list(settings.records.active_when)
    return [target.name for target in settings.targets if not set(absent).isdisjoint([*target.fields, *conditions])]


def lone_owners(fields_of: Mapping[str | None, set[str]]) -> list[str]:
    """The units whose fields no other unit has, as with a weather mast. The one with the most fields is never such."""
    owners = Counter(name for fields in fields_of.values() for name in fields)
    fullest = max(fields_of, key=lambda unit: (unit is None, len(fields_of[unit])), default=None)
    return [
        unit for unit, own in fields_of.items() if unit and unit != fullest and all(owners[name] == 1 for name in own)
    ]
