"""The maintenance log: which unit was worked on, and when. ingest/files/maintenance_log.py reads one."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import count

from monitor.errors import did_you_mean
from monitor.text import counted

_MOST_NAMED = 10

_editions = count(1)


@dataclass(frozen=True)
class Entry:
    """Times are seconds since 1970, on the records' clock."""

    unit: str  # as it was typed
    time: float
    end: float
    note: str = ""
    target: str | None = None  # None is every target
    is_visit: bool = False  # it excuses the time of the work, and says nothing about a failure
    fields: tuple[str, ...] | None = None  # patterns for the targets of its part; None is every target

    def mends(self, target: str) -> bool:
        """Whether that target may have been faulty before it, and may read otherwise afterwards."""
        is_of_part = self.fields is None or any(is_named_by(pattern, target) for pattern in self.fields)
        return is_of_part and not self.is_visit and self.target in (None, target)


def is_named_by(pattern: str, field: str) -> bool:
    """As in a shell, and in either case."""
    return pattern == field or fnmatchcase(field.casefold(), pattern.casefold())


@lru_cache(maxsize=100_000)
def loose_name(unit: str) -> str:
    """The same for `T07`, `t 07` and `T-7`, but not for `1-11` and `11-1`."""
    text = re.sub(r"(?<!\d)0+(?=\d)", "", unicodedata.normalize("NFKC", unit).casefold())
    text = re.sub(r"[\W_]+", " ", text)
    return re.sub(r"(?<!\d) | (?!\d)", "", text) or unit


class Log:
    """It never changes. An entry that stands twice counts once, and with its kind and its part if either has them."""

    def __init__(self, entries: Iterable[Entry] = ()) -> None:
        distinct = dict.fromkeys(entries)
        for entry in [entry for entry in distinct if entry.is_visit or entry.fields is not None]:
            distinct.pop(replace(entry, is_visit=False, fields=None), None)
        self.entries = sorted(distinct, key=lambda entry: (entry.end, entry.time))
        self.edition = next(_editions)  # tells it from every other Log
        self._by_name: dict[str, list[Entry]] = defaultdict(list)
        for entry in self.entries:
            self._by_name[loose_name(entry.unit)].append(entry)

    def __len__(self) -> int:
        return len(self.entries)

    def plus(self, entries: Iterable[Entry]) -> "Log":
        return Log([*self.entries, *entries])

    def before(self, time: float) -> "Log":
        """What had been written by then."""
        return Log(entry for entry in self.entries if entry.time < time)

    def of(self, unit: str, fleet: Container[str]) -> list[Entry]:
        """The unit's entries, by their ends. One that exactly names another unit of the ``fleet`` is that unit's."""
        alike = self._by_name.get(loose_name(unit), []) if self.entries else []
        return [entry for entry in alike if entry.unit == unit or entry.unit not in fleet]

    def warnings(self, fleet: Collection[str]) -> list[str]:
        """Sentences about the entries that name no unit of the ``fleet``, or several."""
        units = defaultdict(list)
        for name in sorted(fleet) if self.entries else ():
            units[loose_name(name)].append(name)
        typed = sorted({entry.unit for entry in self.entries if entry.unit not in fleet})
        sentences = [
            f"{name!r} in the maintenance log may be {' or '.join(map(repr, alike))}, and counts for each."
            for name in typed
            if len(alike := units[loose_name(name)]) > 1
        ]
        if strangers := [name for name in typed if not units[loose_name(name)]]:
            named = ", ".join(map(repr, strangers[:_MOST_NAMED])) + (", ..." if strangers[_MOST_NAMED:] else "")
            hint = did_you_mean(strangers[0], fleet) if len(strangers) == len(self._by_name) else ""
            sentences.append(
                f"The maintenance log has {counted(len(strangers), 'unit')} without records: {named}.{hint}"
            )
        return sentences
