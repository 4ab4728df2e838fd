"""Names the sensors behind a verdict. This is too slow for the scoring path, so drivers call it apart from it."""

from dataclasses import dataclass

import numpy as np

from monitor.detect.tables import residual_meaning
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
    model, records = change.model, change.records
    assert model is not None and change.frozen is not None
    fields = [*model.features, model.target]

    def strongest(scores: np.ndarray) -> Finding:
        order = [at for at in np.argsort(-scores, kind="stable") if scores[at] >= scores.max() / 2]
        return Finding(change.reason, change.since, [fields[at] for at in order[:_MOST_SUSPECTS]])

    unchanged = before or Finding(change.reason, change.since, [model.target])
    if change.reason == "stuck":
        return strongest(change.frozen) if change.frozen.max() >= 1 else unchanged
    if records is None or len(records) < _FEWEST_RECORDS:
        return unchanged
    values = records.astype(float)
    outside = model.outside(values[:, :-1])
    if change.reason == "outside":
        return strongest(outside.mean(axis=0)) if outside.any() else unchanged
    if change.reason == "noisy":
        roughness = model.cross_check.excess_roughness(values)
        if roughness.max() > 2 * max(1.0, float(np.median(roughness)) if len(fields) > 2 else 1.0):
            return strongest(roughness)
    misfit, weight = model.cross_check.misfit_after_correction(values), float(len(values))
    if before and before.misfit:
        earlier = _MEMORY * before.weight
        misfit, weight = (earlier * np.array(before.misfit) + weight * misfit) / (earlier + weight), earlier + weight
    # What even the best correction leaves unexplained makes the differences between candidates less telling.
    margin = _INDISTINCT * max(1.0, misfit.min() / len(fields))
    order = [at for at in np.argsort(misfit, kind="stable") if misfit[at] <= misfit.min() + margin]
    return Finding(change.reason, change.since, [fields[at] for at in order[:_MOST_SUSPECTS]], misfit.tolist(), weight)
