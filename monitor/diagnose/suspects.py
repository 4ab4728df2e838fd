"""Names the sensors behind a verdict. This is too slow for the scoring path, so drivers call it apart from it."""

from dataclasses import dataclass

from monitor.detect.meaning import residual_meaning
from monitor.detect.verdicts import Change
from monitor.events import verdict_event
from monitor.state import DocumentSchema, Key

_FEWEST_RECORDS = 8
_MEMORY = 0.8  # the weight that earlier reviews keep
_INDISTINCT = 4.0  # chi-square
_MOST_SUSPECTS = 3


@dataclass(frozen=True)
class Finding:
    reason: str
    since: float
    suspects: list[str]
    misfit: list[float] | None = None  # per field, averaged over reviews
    weight: float = 0.0


Findings = dict[tuple[Key, str], Finding]

FINDING = DocumentSchema(name="finding", per_target=True, type=Finding, meaning=residual_meaning)


def investigate(changes: list[Change], findings: Findings) -> tuple[Findings, list[dict]]:
    """The findings after these changes, and the events to publish. The arguments stay as they are."""
    findings, events = dict(findings) if changes else findings, []
    for change in changes:
        before = findings.pop((change.key, change.unit), None)
        if change.kind == "closed":
            events.append(verdict_event(change, "verdict_closed", before.suspects if before else []))
            continue
        finding = findings[change.key, change.unit] = _examine(change, before if change.kind == "review" else None)
        if change.kind == "opened":
            events.append(verdict_event(change, "verdict_opened", finding.suspects))
        elif change.kind == "updated" or (before and before.suspects[0] not in finding.suspects):
            events.append(verdict_event(change, "verdict_updated", finding.suspects))
    return findings, events


def _examine(change: Change, before: Finding | None) -> Finding:
    return Finding(change.reason, change.since, list(change.frozen) or [change.key.target])
