"""The fleet ranked, as in Kumar and Srivastava's Table 2, from copies of the state."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import msgspec
import numpy as np

from monitor.detect.alarms import BASES, Reason
from monitor.detect.verdicts import VERDICTS, is_anomalous, leading_basis
from monitor.diagnose.case import Case, Cases
from monitor.diagnose.diagnosis import Diagnosis, worst_first
from monitor.diagnose.listing import View
from monitor.engine.counts import COUNTS
from monitor.ingest.times import iso
from monitor.report.unwatched import Unwatched, unwatched
from monitor.state import ROSTER, Snapshot

_ANOMALOUS_RANK = 2  # more than any share of records, so that an open verdict comes first
_NO_URGENCY = (-1, 0.0)


class Standing(msgspec.Struct, gc=False):
    """An entry of /api/units."""

    unit: str
    target: str
    group: str | None
    cycles: int
    scored: int
    flagged: int
    recent_scored: int
    recent_flagged: int
    last_time: float
    observed: float | None
    expected: float | None
    lower: float | None
    upper: float | None
    heard_at: float
    verdict: str
    reason: str | None = None
    since: float | None = None
    deviation: float | None = None
    suspects: list[str] = []
    basis: str | None = None
    severity: str | None = None  # this and the next are its diagnosis's
    urgency: tuple[int, float] = _NO_URGENCY
    unwatched: Unwatched | None = None  # its verdict is then never "healthy"

    @property
    def state(self) -> str:
        """For people."""
        return "unwatched" if self.unwatched and not self.reason else self.verdict

    @property
    def flagged_ratio(self) -> float:
        return self.flagged / self.scored if self.scored else 0.0

    @property
    def recent_flagged_ratio(self) -> float:
        return self.recent_flagged / self.recent_scored if self.recent_scored else 0.0


class RankedUnits(NamedTuple):
    names: list[str]  # the worst first
    anomalous: int  # how many of them have an open verdict


def ranked_units(views: Iterable[View]) -> RankedUnits:
    """Each unit by its worst diagnosis, and then by its flags. It is far quicker than all the ``standings``."""
    ranks: dict[str, float] = {}
    views = list(views)
    for view in views:
        groups: dict[str, tuple[list[str], list[np.ndarray]]] = {}
        for snapshot in view.snapshots:
            counts = snapshot.rows(COUNTS)
            rank = counts["flagged"] / np.maximum(counts["scored"], 1)
            rank += _ANOMALOUS_RANK * is_anomalous(snapshot.rows(VERDICTS))
            groups.setdefault(snapshot.key.group, (snapshot.names, []))[1].append(rank)
        for names, by_target in groups.values():
            for name, worst in zip(names, np.max(by_target, axis=0).tolist(), strict=True):
                ranks[name] = max(worst, ranks.get(name, 0))
    diagnosed = dict.fromkeys(diagnosis.unit for diagnosis in open_diagnoses(views) if diagnosis.unit in ranks)
    order = [*diagnosed, *sorted(sorted(ranks.keys() - diagnosed), key=ranks.__getitem__, reverse=True)]
    return RankedUnits(order, sum(rank >= _ANOMALOUS_RANK for rank in ranks.values()))


def standings(views: Iterable[View], units: Collection[str] | None = None) -> list[Standing]:
    """For these ``units``, or for all. Open verdicts come first, as their diagnoses rank, and then flags count."""
    merged: dict[tuple[str, str], Standing] = {}
    views = [View(list(view.snapshots), view.cases) for view in views]
    for view in views:
        slots: dict[str, list[int]] = {}  # by group, whose snapshots all have the same units
        for snapshot in view.snapshots:
            group = snapshot.key.group
            if group not in slots:
                slots[group] = [slot for slot, name in enumerate(snapshot.names) if units is None or name in units]
            for entry in _entries(snapshot, slots[group], view.cases):
                other = merged.get((entry.unit, entry.target))
                merged[entry.unit, entry.target] = _merge(entry, other) if other else entry

    for reported in unwatched(views):
        if unscored := merged.get((reported.unit, reported.target)):
            unscored.unwatched = reported
            unscored.verdict = "anomalous" if unscored.reason else "unknown"

    def order(entry: Standing) -> tuple[object, ...]:
        worst_verdict = not entry.reason, -entry.urgency[0], -entry.urgency[1]
        return *worst_verdict, not entry.unwatched, -entry.flagged_ratio, entry.unit, entry.target

    return sorted(merged.values(), key=order)


def open_diagnoses(views: Iterable[View]) -> list[Diagnosis]:
    """The worst first."""
    return worst_first(diagnosis for view in views for case in view.cases.values() for diagnosis in case.diagnoses)


def _entries(snapshot: Snapshot, slots: list[int], cases: Cases) -> list[Standing]:
    key = snapshot.key
    roster = snapshot.rows(ROSTER).take(slots)
    counts = snapshot.rows(COUNTS).take(slots)
    verdicts = snapshot.rows(VERDICTS).take(slots)
    latest = np.vstack([counts["observed"], counts["interval"].T])
    # In the order of Standing's fields, from `cycles` on.
    columns = [
        roster["cycles"],
        counts["scored"],
        counts["flagged"],
        counts["recent_scored"].sum(axis=1),
        counts["recent_flagged"].sum(axis=1),
        roster["last_time"],
        *np.where(counts["scored"] > 0, latest, np.array(None)),
        roster["heard_at"],
        np.where(verdicts["judged"], "healthy", "unknown"),
    ]
    rows = zip(slots, *(column.tolist() for column in columns), strict=True)
    entries = [Standing(snapshot.names[slot], key.target, key.group or None, *row) for slot, *row in rows]
    for at in np.flatnonzero(is_anomalous(verdicts)):
        _add_verdict(entries[at], verdicts[at], cases.get((key.group, entries[at].unit), Case()))
    return entries


def _add_verdict(entry: Standing, row: np.ndarray, case: Case) -> None:
    basis = int(leading_basis(row))
    verdict = case.verdict(entry.target, BASES[basis])
    entry.verdict = "anomalous"
    entry.reason = str(Reason(row["reason"][basis]))
    entry.basis = BASES[basis]
    entry.since = float(row["since"][basis])
    entry.deviation = float(row["deviation"][basis])
    if verdict is None:
        return
    entry.suspects = verdict.suspects
    entry.deviation = case.deviation_of(verdict, entry.deviation)
    for diagnosis in case.diagnoses:
        if diagnosis.id == verdict.diagnosis:
            entry.severity = diagnosis.severity
            entry.urgency = diagnosis.urgency


def _merge(one: Standing, other: Standing) -> Standing:
    """A unit is in several parts if its input isn't keyed by unit, or after its partition or its group changed."""
    lead, rest = sorted((one, other), key=lambda entry: (entry.verdict == "anomalous", entry.heard_at), reverse=True)
    lead.cycles = max(lead.cycles, rest.cycles)
    lead.scored += rest.scored
    lead.flagged += rest.flagged
    return lead


def as_json(entries: list[Standing], **lists: object) -> bytes:
    """An object with the entries as ``units``, the list ``unwatched``, and any further ``lists``."""

    def public(rank: int, entry: Standing) -> msgspec.Raw:
        fields = msgspec.structs.asdict(entry)
        del fields["heard_at"], fields["urgency"]
        fields["unwatched"] = entry.unwatched and entry.unwatched.cause
        fields["rank"] = rank
        fields["flagged_ratio"] = entry.flagged_ratio
        fields["recent_flagged_ratio"] = entry.recent_flagged_ratio
        fields["since"] = None if entry.since is None else iso(entry.since)
        fields["last_time"] = iso(entry.last_time)
        return msgspec.Raw(msgspec.json.encode(fields))  # smaller than the dict, for a large fleet

    units = [public(rank, entry) for rank, entry in enumerate(entries, 1)]
    targets = sorted(filter(None, (entry.unwatched for entry in entries)), key=lambda target: target.since)
    return msgspec.json.encode({"units": units, "unwatched": [target.as_json() for target in targets], **lists})
