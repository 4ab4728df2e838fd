"""Holds a replay's diagnoses against the maintenance log: what was foretold, and what was false."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv

from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.listing import list_diagnoses
from monitor.engine.counts import COUNTS
from monitor.maintenance import Entry
from monitor.offline.replay import Replay
from monitor.state import Key
from monitor.text import DAY

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Outcome:
    entry: Entry  # with the unit's name as the records have it
    diagnosis: Diagnosis | None  # the first that foretold it
    after_records: bool = False  # the unit's records end before it, so only an early warning could have found it

    @property
    def lead_hours(self) -> float | None:
        return (self.entry.time - self.diagnosis.opened) / 3600 if self.diagnosis else None


@dataclass(frozen=True)
class Assessment:
    outcomes: list[Outcome]  # in the order of time
    diagnoses: list[Diagnosis]  # all, in the order of their opening
    false: list[Diagnosis]  # those that no entry explains
    unit_hours: float  # of operation that was judged
    scored: dict[str, int]  # records, by target
    flagged: dict[str, int]

    @property
    def flagged_share(self) -> float | None:
        return sum(self.flagged.values()) / sum(self.scored.values()) if any(self.scored.values()) else None

    def false_rate(self) -> tuple[float, float, float] | None:
        """In 1,000 unit-hours, with the ends of Garwood's exact interval for a Poisson count. None without hours."""
        if not self.unit_hours:
            return None
        count = len(self.false)
        tail = (1 - CONFIDENCE) / 2
        least = float(gammaincinv(count, tail)) if count else 0.0
        most = float(gammaincinv(count + 1, 1 - tail))
        thousands = self.unit_hours / 1000
        return count / thousands, least / thousands, most / thousands


def assess(replay: Replay, start: float = -np.inf) -> Assessment:
    """Of a finished replay that began at ``start``.

    An entry is found if a diagnosis of its unit opened within maintenance.before ahead of it. So the entries count that
    lie between ``start`` and that long after the unit's last record. Visits do not count.
    """
    before = replay.settings.maintenance.before
    diagnoses = list_diagnoses(replay.findings)
    by_unit = defaultdict(list)
    for diagnosis in diagnoses:
        by_unit[diagnosis.unit].append(diagnosis)
    last_times = {
        name: time
        for units in replay.engine.groups.values()
        for name, time in zip(units.names, units.roster["last_time"].tolist(), strict=False)
    }
    outcomes = []
    explained: set[int] = set()
    for unit, last_time in last_times.items():
        for entry in replay.engine.log.of(unit, last_times):
            if start <= entry.time <= last_time + before and not entry.is_visit:
                foretelling = [own for own in by_unit[unit] if entry.time - before <= own.opened <= entry.time]
                explained.update(map(id, foretelling))
                first = next(iter(foretelling), None)
                outcomes.append(Outcome(replace(entry, unit=unit), first, entry.time > last_time + DAY))
    targets = [target.name for target in replay.settings.targets]
    return Assessment(
        outcomes=sorted(outcomes, key=lambda own: (own.entry.time, own.entry.unit)),
        diagnoses=diagnoses,
        false=[own for own in diagnoses if id(own) not in explained],
        unit_hours=_unit_hours(replay),
        scored={name: replay.counts[name, "normal"] + replay.counts[name, "flagged"] for name in targets},
        flagged={name: replay.counts[name, "flagged"] for name in targets},
    )


def _unit_hours(replay: Replay) -> float:
    """As verdicts.false_per_1000_hours counts them: each active, complete record stands for the usual step."""
    seconds = 0.0
    for group, units in replay.engine.groups.items():
        longest = np.zeros(len(units))
        for target in units.targets:
            model = replay.serving.get(Key(target, group))
            if model and model.baseline:
                records = units.table(COUNTS, target).rows["eligible"][: len(units)]
                longest = np.maximum(longest, records * model.baseline.cadence)
        seconds += longest.sum()
    return float(seconds / 3600)
