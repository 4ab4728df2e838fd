"""The fleet ranked, as in Kumar and Srivastava's Table 2, from immutable copies of the state."""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec
import numpy as np

from monitor.detect.counts import COUNTS
from monitor.detect.evidence.protocol import BASES, Reason
from monitor.detect.verdicts import VERDICTS, is_anomalous, leading_basis
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.findings import Case, Findings
from monitor.diagnose.listing import list_diagnoses
from monitor.ingest.times import iso
from monitor.state import ROSTER, Snapshot


@dataclass(frozen=True)
class View:
    """What one engine knew at one moment."""

    snapshots: Iterable[Snapshot]
    findings: Findings

    @property
    def diagnoses(self) -> list[Diagnosis]:
        """Closed ones too, in the order of their opening."""
        return list_diagnoses(self.findings)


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

    @property
    def flagged_ratio(self) -> float:
        return self.flagged / self.scored if self.scored else 0.0

    @property
    def recent_flagged_ratio(self) -> float:
        return self.recent_flagged / self.recent_scored if self.recent_scored else 0.0


def standings(views: Iterable[View]) -> list[Standing]:
    """Worst first: open verdicts, then by the share of records flagged."""
    merged: dict[tuple[str, str], Standing] = {}
    for view in views:
        for snapshot in view.snapshots:
            for entry in _entries(snapshot, view.findings):
                other = merged.get((entry.unit, entry.target))
                merged[entry.unit, entry.target] = _merge(entry, other) if other else entry
    return sorted(merged.values(), key=lambda s: (s.verdict != "anomalous", -s.flagged_ratio, s.unit, s.target))


def _entries(snapshot: Snapshot, findings: Findings) -> list[Standing]:
    key, roster, tally, evidence = snapshot.key, snapshot.rows(ROSTER), snapshot.rows(COUNTS), snapshot.rows(VERDICTS)
    counts = [
        roster["cycles"],
        tally["scored"],
        tally["flagged"],
        tally["recent_scored"].sum(axis=1),
        tally["recent_flagged"].sum(axis=1),
    ]
    latest = np.where(tally["scored"] > 0, tally["latest"].T, np.array(None))
    verdicts = np.where(evidence["judged"], "healthy", "unknown")
    columns = [column.tolist() for column in (*counts, roster["last_time"], *latest, roster["heard_at"], verdicts)]
    entries = [
        Standing(name, key.target, key.group or None, *row) for name, *row in zip(snapshot.names, *columns, strict=True)
    ]
    for slot in np.flatnonzero(is_anomalous(evidence)):
        entry = entries[slot]
        row = evidence[slot]
        basis = int(leading_basis(row))
        finding = findings.get((key.group, entry.unit), Case()).finding(key.target, BASES[basis])
        entry.verdict = "anomalous"
        entry.reason = str(Reason(row["reason"][basis]))
        entry.basis = BASES[basis]
        entry.since = float(row["since"][basis])
        entry.deviation = float(row["deviation"][basis])
        entry.suspects = finding.suspects if finding else []
    return entries


def _merge(one: Standing, other: Standing) -> Standing:
    """A unit is in several parts if its input isn't keyed by unit, or after its partition or its group changed."""
    lead, rest = sorted((one, other), key=lambda s: (s.verdict == "anomalous", s.heard_at), reverse=True)
    lead.cycles, lead.scored, lead.flagged = (
        max(lead.cycles, rest.cycles),
        lead.scored + rest.scored,
        lead.flagged + rest.flagged,
    )
    return lead


def as_json(entries: list[Standing], **lists: object) -> bytes:
    """An object with the entries as ``units``, and any further ``lists``."""

    def public(rank: int, entry: Standing) -> dict[str, object]:
        fields = msgspec.structs.asdict(entry)
        del fields["heard_at"]
        return fields | {
            "rank": rank,
            "flagged_ratio": entry.flagged_ratio,
            "recent_flagged_ratio": entry.recent_flagged_ratio,
            "since": None if entry.since is None else iso(entry.since),
            "last_time": iso(entry.last_time),
        }

    return msgspec.json.encode({"units": [public(rank, entry) for rank, entry in enumerate(entries, 1)], **lists})
