"""Decides which diagnosis a verdict belongs to. One cause has one diagnosis, and a diagnosis keeps its cause.

A new verdict joins an open diagnosis if the two began together, or if that one's fault accounts for it. Otherwise it
opens its own, which takes over the verdicts that it accounts for better.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from monitor.diagnose.case import Case, Verdict
from monitor.diagnose.check import Check
from monitor.diagnose.diagnosis import Diagnosis, Suspect
from monitor.diagnose.kept import Look
from monitor.diagnose.suspects import Explanation, explain
from monitor.failures import guarded
from monitor.text import DAY

_SPREADING_RECORDS = 256  # within which a fault has reached the sensors that lag
_RELAPSE_SECONDS = 14 * DAY
_FAR_LARGER = 3


def spreading_seconds(look: Look) -> float:
    cadences = [model.baseline.cadence for _, _, model in look.served() if model.baseline]
    return min(_SPREADING_RECORDS * max([1.0, *cadences]), DAY)


def _homeless(verdict: Verdict, case: Case, look: Look) -> Diagnosis | None:
    return None


@guarded("search", _homeless)
def home_of(verdict: Verdict, case: Case, look: Look) -> Diagnosis | None:
    """The open diagnosis that has the ``verdict``'s cause, if any has."""
    spreading = spreading_seconds(look)
    worst_first = sorted(case.diagnoses, key=lambda diagnosis: diagnosis.urgency, reverse=True)
    for diagnosis in worst_first:
        # One upset must not flood the engineer, so a lesser error just after an alert is taken for its side effect.
        may_be_side_effect = diagnosis.severity != "notice" and verdict.tolerances <= diagnosis.tolerances
        latest = diagnosis.opened if may_be_side_effect else diagnosis.since
        began_together = diagnosis.since - spreading <= verdict.onset <= latest + spreading
        if (began_together and _may_reach(diagnosis, verdict, look)) or (verdict.with_fleet and diagnosis.with_fleet):
            return diagnosis
    worst_first = [other for other in worst_first if not (other.with_fleet or case.has_faded(other))]
    if not (worst_first and look.models):
        return None

    alone = explain([verdict], look, {other.target for other in case.verdicts if other.target != verdict.target})
    for diagnosis in worst_first:
        verdicts = case.verdicts_of(diagnosis)
        if _follows_from(verdict, alone, diagnosis, verdicts, look):
            return diagnosis
        # A slow fault is dated vaguely, and may show first in a target that it only disturbs.
        may_be_as_old = verdict.onset <= diagnosis.opened + spreading
        checks = explain(verdicts, look).checks if may_be_as_old else {}
        if any(removes(_errors(alone.suspects[:1]), earlier, checks) for earlier in verdicts):
            return diagnosis
    return None


def _may_reach(diagnosis: Diagnosis, verdict: Verdict, look: Look) -> bool:
    """A change of the machine may show anywhere. One wrong sensor shows only in the checks that it has a part in."""
    targets = [target for target in look.settings.targets if target.name in diagnosis.targets]
    fields = {name for target in targets for name in target.fields}
    return not (diagnosis.suspects and fields.isdisjoint(look.settings.target(verdict.target).fields))


def _follows_from(
    verdict: Verdict, alone: Explanation, diagnosis: Diagnosis, verdicts: list[Verdict], look: Look
) -> bool:
    """Whether the fault of the ``diagnosis``, whose ``verdicts`` these are, is behind a later ``verdict`` too."""
    subject = diagnosis.subject
    plain = {movement.field for movement in diagnosis.movements if movement.plain}
    if subject and diagnosis.suspects and subject.is_useless:
        plain.add(subject.field)
    if verdict.frozen:
        return bool(plain.intersection(verdict.frozen))
    if plain.intersection(look.settings.target(verdict.target).fields):
        return True  # no model can be trusted with such an input

    # Any of its suspects may be the right one, and a later verdict is just what can tell.
    candidates = [{name: offset} for name, offset in _errors(diagnosis.suspects).items()]
    for errors in candidates or [{other.target: other.size.error for other in verdicts}]:
        known = [suspect for suspect in alone.suspects if suspect.field in errors]
        if any(abs(suspect.offset or 0) <= 2 * abs(errors[suspect.field]) for suspect in known):
            return True
        if verdict.target not in errors and removes(errors, verdict, alone.checks):
            return True
    return False


def _errors(suspects: list[Suspect]) -> dict[str, float]:
    return {suspect.field: suspect.offset for suspect in suspects if suspect.offset}


def removes(errors: Mapping[str, float], verdict: Verdict, checks: Mapping[str, Check]) -> bool:
    """Whether most of a verdict's error goes when these ``errors`` are taken off their fields."""
    check = checks.get(verdict.target)
    if check is None or verdict.reason not in ("high", "low"):
        return False
    corrected = check.values - np.array([errors.get(name, 0.0) for name in check.column_fields])
    return bool(abs(check.residuals(corrected[None]).mean()) < abs(check.residual) / 2)


def taken_over(case: Case, diagnosis: Diagnosis, explanation: Explanation) -> Case:
    """Gives it the verdicts of mere notices that its fault has come to outweigh, or each would alert for that fault."""
    notices = {other.id for other in case.diagnoses if other.severity == "notice" and other.since < diagnosis.since}
    errors = _errors(explanation.suspects[:1])

    def is_outweighed(verdict: Verdict) -> bool:
        return verdict.diagnosis in notices and removes(errors, verdict, explanation.other_checks)

    verdicts = [
        replace(verdict, diagnosis=diagnosis.id, later_onset=diagnosis.since) if is_outweighed(verdict) else verdict
        for verdict in case.verdicts
    ]
    targets = {*diagnosis.targets, *(verdict.target for verdict in verdicts if verdict.diagnosis == diagnosis.id)}
    return replace(case, verdicts=verdicts).with_diagnosis(replace(diagnosis, targets=sorted(targets)))


def same_fault(diagnosis: Diagnosis, case: Case) -> Diagnosis | None:
    """An earlier diagnosis of the same field that is still open, or that seemed to be over a few days ago."""
    for earlier in reversed([*case.past, *case.diagnoses]):
        is_earlier = (earlier.opened, earlier.number) < (diagnosis.opened, diagnosis.number)
        if not is_earlier or earlier.with_fleet != diagnosis.with_fleet:
            continue
        may_come_back = earlier.cause in ("recovered", "repaired", "reconfigured")
        has_just_closed = may_come_back and diagnosis.opened - (earlier.closed or 0.0) <= _RELAPSE_SECONDS
        if (earlier.closed is None or has_just_closed) and is_like(diagnosis.subject, earlier):
            return earlier
    return None


def is_like(subject: Suspect | None, earlier: Diagnosis) -> bool:
    """A far larger error than a notice had is news."""
    before = earlier.subject
    if not (subject and before and subject.field == before.field):
        return False
    if subject.offset and before.offset:
        return 0 < subject.offset / before.offset <= (_FAR_LARGER if earlier.severity == "notice" else np.inf)
    return subject.fault == before.fault or (earlier.severity != "notice" and subject.is_useless == before.is_useless)
