"""The targets that are not being scored, each with the cause. Silence is not health."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from monitor.diagnose.listing import View
from monitor.engine.unwatched import UNWATCHED, described
from monitor.ingest.times import iso
from monitor.state import ROSTER
from monitor.text import A_YEAR, DAY, listed, when

_TIMES_LONGEST = 3  # pause that the unit has ever made
_FEWEST_CYCLES = 5  # or a day of operation, before which its pauses are not known


@dataclass(frozen=True)
class Unwatched:
    unit: str
    target: str
    since: float
    kind: str  # a word
    cause: str  # a clause

    def as_json(self) -> dict[str, str | None]:
        """An entry of the list ``unwatched`` in --json and in the API."""
        return {"unit": self.unit, "target": self.target, "since": iso(self.since), "cause": self.cause}


def unwatched(views: Iterable[View]) -> list[Unwatched]:
    """The longest first. A unit that is in several partitions counts where it was last heard."""
    snapshots = [snapshot for view in views for snapshot in view.snapshots]
    rosters = list({id(snapshot.names): (snapshot.names, snapshot.rows(ROSTER)) for snapshot in snapshots}.values())
    last_times = np.concatenate([[], *(roster["last_time"] for _, roster in rosters)])
    # A few wrong clocks must not make all the others look silent.
    now = np.quantile(last_times, 0.75, method="lower") if len(last_times) else 0.0
    heard_at: dict[str, float] = {}
    for names, roster in rosters if len(rosters) > 1 else ():
        for name, time in zip(names, roster["heard_at"].tolist(), strict=True):
            heard_at[name] = max(time, heard_at.get(name, 0.0))

    found = []
    for snapshot in snapshots:
        roster = snapshot.rows(ROSTER)
        rows = snapshot.rows(UNWATCHED)
        is_regular = (roster["cycles"] >= _FEWEST_CYCLES) | (roster["operating_ms"] >= 1000 * DAY)
        is_overdue = now - roster["last_time"] > np.maximum(_TIMES_LONGEST * roster["longest_step"], DAY)
        is_silent = is_regular & is_overdue & (roster["last_time"] > A_YEAR)
        for slot in np.flatnonzero(is_silent | (rows["cause"] != 0)).tolist():
            unit = snapshot.names[slot]
            if roster["heard_at"][slot] < heard_at.get(unit, 0.0):
                continue
            if cause := int(rows["cause"][slot]):
                since = rows["since"][slot]
                why = described(cause, snapshot.fields)
            else:
                since = roster["last_time"][slot]
                why = "silent", "the unit has stopped sending"
            found.append(Unwatched(unit, snapshot.key.target, float(since), *why))
    return sorted(found, key=lambda entry: (entry.since, entry.unit, entry.target))


def sentences(entries: Iterable[Unwatched]) -> list[tuple[str, str]]:
    """For each unit and cause: the unit, and one sentence without a full stop."""
    together = defaultdict(list)
    for entry in entries:
        together[entry.unit, entry.cause].append(entry)
    return [
        (unit, unwatched_sentence([entry.target for entry in alike], alike[0].since, cause))
        for (unit, cause), alike in together.items()
    ]


def unwatched_sentence(targets: list[str], since: float, cause: str) -> str:
    verb = "has" if len(targets) == 1 else "have"
    return f"{listed(targets, most=4)} {verb} been unwatched since {when(since)}: {cause}"
