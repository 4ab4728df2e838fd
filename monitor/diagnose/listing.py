"""The lists of diagnoses and of verdicts, closed ones too, in the order of their opening."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from monitor.detect.alarms import BASES
from monitor.detect.verdicts import VERDICTS
from monitor.diagnose.case import Findings
from monitor.diagnose.diagnosis import Diagnosis
from monitor.ingest.times import iso
from monitor.state import Key, Snapshot


@dataclass(frozen=True)
class Verdict:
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
    findings: Findings

    @property
    def diagnoses(self) -> list[Diagnosis]:
        """Closed ones too, in the order of their opening."""
        return list_diagnoses(self.findings)


def list_diagnoses(findings: Findings) -> list[Diagnosis]:
    diagnoses = [diagnosis for case in findings.values() for diagnosis in (*case.past, *case.diagnoses)]
    return sorted(diagnoses, key=lambda diagnosis: (diagnosis.opened, diagnosis.unit))


def list_verdicts(findings: Findings, snapshots: Iterable[Snapshot]) -> list[Verdict]:
    """An open verdict has its present deviation, which the ``snapshots`` hold."""
    deviations = _present_deviations(snapshots)
    verdicts = []
    for (group, unit), case in findings.items():
        for finding in case.past_verdicts + case.verdicts:
            deviation = finding.deviation
            if finding.closed is None:
                # State that was stored under other settings may be missing from the snapshots.
                deviation = deviations.get((Key(finding.target, group), unit, finding.basis), deviation)
                deviation = case.deviation_of(finding, deviation)
            verdict = Verdict(
                unit=unit,
                target=finding.target,
                group=group,
                opened=finding.opened,
                since=finding.since,
                closed=finding.closed,
                reason=finding.reason,
                basis=finding.basis,
                deviation=deviation,
                suspects=finding.suspects,
            )
            verdicts.append(verdict)
    return sorted(verdicts, key=lambda verdict: (verdict.opened, verdict.unit, verdict.target))


def _present_deviations(snapshots: Iterable[Snapshot]) -> dict[tuple[Key, str, str], float]:
    """Of the open verdicts, by key, unit and basis."""
    deviations = {}
    for snapshot in snapshots:
        rows = snapshot.rows(VERDICTS)
        for slot, basis in np.argwhere(rows["reason"]).tolist():
            deviations[snapshot.key, snapshot.names[slot], BASES[basis]] = float(rows["deviation"][slot, basis])
    return deviations
