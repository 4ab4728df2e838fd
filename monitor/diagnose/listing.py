"""The lists of diagnoses and of verdicts, closed ones too, in the order of their opening."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from monitor.detect.alarms import BASES
from monitor.detect.verdicts import VERDICTS
from monitor.diagnose.case import Cases
from monitor.diagnose.diagnosis import Diagnosis
from monitor.ingest.times import iso
from monitor.state import Key, Snapshot


@dataclass(frozen=True)
class ListedVerdict:
    """Times are seconds since 1970, on the records' clock."""

    unit: str
    target: str
    group: str
    opened: float
    since: float
    closed: float | None
    reason: str
    basis: str
    deviation: float
    suspects: list[str]

    def as_json(self) -> dict[str, Any]:
        """An entry of the list ``verdicts`` in --json."""
        return asdict(self) | {
            "group": self.group or None,
            "opened": iso(self.opened),
            "since": iso(self.since),
            "closed": None if self.closed is None else iso(self.closed),
        }


@dataclass(frozen=True)
class View:
    """What one engine has committed. In the daemon, each pass over ``snapshots`` takes a fresh copy."""

    snapshots: Iterable[Snapshot]
    cases: Cases

    @property
    def diagnoses(self) -> list[Diagnosis]:
        """Closed ones too, in the order of their opening."""
        return list_diagnoses(self.cases)


def list_diagnoses(cases: Cases) -> list[Diagnosis]:
    diagnoses = [diagnosis for case in cases.values() for diagnosis in (*case.past, *case.diagnoses)]
    return sorted(diagnoses, key=lambda diagnosis: (diagnosis.opened, diagnosis.unit))


def list_verdicts(cases: Cases, snapshots: Iterable[Snapshot]) -> list[ListedVerdict]:
    """An open verdict has its present deviation, which the ``snapshots`` hold."""
    deviations = _present_deviations(snapshots)
    verdicts = []
    for (group, unit), case in cases.items():
        for verdict in case.past_verdicts + case.verdicts:
            deviation = verdict.deviation
            if verdict.closed is None:
                # State that was stored under other settings may be missing from the snapshots.
                deviation = deviations.get((Key(verdict.target, group), unit, verdict.basis), deviation)
                deviation = case.deviation_of(verdict, deviation)
            listed = ListedVerdict(
                unit=unit,
                target=verdict.target,
                group=group,
                opened=verdict.opened,
                since=verdict.since,
                closed=verdict.closed,
                reason=verdict.reason,
                basis=verdict.basis,
                deviation=deviation,
                suspects=verdict.suspects,
            )
            verdicts.append(listed)
    return sorted(verdicts, key=lambda verdict: (verdict.opened, verdict.unit, verdict.target))


def _present_deviations(snapshots: Iterable[Snapshot]) -> dict[tuple[Key, str, str], float]:
    """Of the open verdicts, by key, unit and basis."""
    deviations = {}
    for snapshot in snapshots:
        rows = snapshot.rows(VERDICTS)
        for slot, basis in np.argwhere(rows["reason"]).tolist():
            deviations[snapshot.key, snapshot.names[slot], BASES[basis]] = float(rows["deviation"][slot, basis])
    return deviations
