"""The lists of diagnoses and of verdicts, closed ones too, in the order of their opening."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from monitor.detect.evidence.protocol import BASES
from monitor.detect.verdicts import VERDICTS
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.findings import Findings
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
    diagnoses = [own for case in findings.values() for own in (*case.past, case.diagnosis) if own]
    return sorted(diagnoses, key=lambda own: (own.opened, own.unit))


def list_verdicts(findings: Findings, snapshots: Iterable[Snapshot]) -> list[Verdict]:
    """An open verdict has its present deviation, which the ``snapshots`` hold."""
    rows = {own.key: (own.rows(VERDICTS), {name: slot for slot, name in enumerate(own.names)}) for own in snapshots}
    verdicts = []
    for (group, unit), case in findings.items():
        for finding in case.past_verdicts + case.verdicts:
            deviation = finding.deviation
            if finding.closed is None:
                table, slots = rows[Key(finding.target, group)]
                deviation = float(table["deviation"][slots[unit], BASES.index(finding.basis)])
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
    return sorted(verdicts, key=lambda own: (own.opened, own.unit, own.target))
