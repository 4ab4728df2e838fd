"""Decides how grave a diagnosis is.

    notice      certain, but within tolerance: it is listed, and pages nobody
    warning     beyond tolerance, or stuck or dead, or so far out of range that it is not scored
    critical    three times the tolerance, or past the user's limit, or soon to be

While its fault lasts, a severity never falls, since each change would notify someone.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import isfinite

import numpy as np

from monitor.diagnose.case import Verdict
from monitor.diagnose.course import growth
from monitor.diagnose.diagnosis import SEVERITIES, Crossing, Diagnosis, Severity, Suspect
from monitor.diagnose.sizes import witness_of
from monitor.diagnose.wander import LONG_ENOUGH
from monitor.failures import guarded
from monitor.settings import FieldSettings, Settings
from monitor.text import DAY, stable_hash

_CRITICAL = 3  # tolerances
_CALM = 0.5  # likewise: below this for long, a fault that has alerted is over
_MOST_EXCESS = 1e6
_FARTHEST = 3650 * DAY  # a limit that is farther off gets no date


@guarded("search", lambda diagnosis, verdicts, settings, now: diagnosis)
def graded(diagnosis: Diagnosis, verdicts: Sequence[Verdict], settings: Settings, now: float) -> Diagnosis:
    """With its severity, its excess and its crossing, from its open ``verdicts``."""
    if not any(verdict.wander or verdict.reason in ("stuck", "outside") for verdict in verdicts):
        return diagnosis  # nothing has been measured yet
    fields = {name: settings.field(name) for name in (diagnosis.field_name, *diagnosis.targets)}
    rules = [(name, field.tolerance, field.limit, field.alert) for name, field in fields.items() if _has_rules(field)]
    digest = f"{stable_hash(repr((rules, settings.alerts))):x}"

    certain, excess = (ratio / settings.alerts.tolerance_factor for ratio in _excesses(diagnosis, verdicts, fields))
    crossing = _crossing(diagnosis, verdicts, fields, now)
    is_near_limit = crossing is not None and crossing.time <= now + settings.alerts.horizon
    is_broken = _is_broken(diagnosis, verdicts, fields)
    severity: Severity = "notice"
    if is_near_limit or (certain >= _CRITICAL and not _is_frozen(diagnosis.subject)):
        severity = "critical"
    elif certain >= 1 or is_broken:
        severity = "warning"

    if not fields[diagnosis.field_name].alert:
        severity = "notice"
    elif diagnosis.graded_under in (digest, ""):
        severity = max(severity, diagnosis.severity, key=SEVERITIES.index)
        excess = excess if excess > diagnosis.excess / 2 else diagnosis.excess  # as with a suspect's size
    excess = min(max(excess, float(is_broken)), _MOST_EXCESS)
    tolerance = _default_tolerance(diagnosis.subject, verdicts) or diagnosis.tolerance
    return replace(
        diagnosis, severity=severity, excess=excess, tolerance=tolerance, crossing=crossing, graded_under=digest
    )


def _default_tolerance(subject: Suspect | None, verdicts: Sequence[Verdict]) -> float | None:
    """That of a feature is the error with which it takes its witness to that one's tolerance, or else its own."""
    witness = subject and witness_of(subject, verdicts)
    if not (subject and witness and witness.wander):
        return None
    if witness.target == subject.field:
        return witness.wander.tolerance
    through_witness = abs(subject.per_error) * witness.wander.tolerance if subject.offset else None
    return min(filter(None, [through_witness, subject.tolerance]), default=None)


def has_calmed(diagnosis: Diagnosis, verdicts: Sequence[Verdict], settings: Settings, now: float) -> bool:
    """Whether a fault that has alerted is over, although some small error keeps its ``verdicts`` open."""
    if diagnosis.severity == "notice" or not all(_is_calm(verdict, settings) for verdict in verdicts):
        return False
    return graded(replace(diagnosis, severity="notice"), verdicts, settings, now).severity == "notice"


def _is_broken(diagnosis: Diagnosis, verdicts: Sequence[Verdict], fields: dict[str, FieldSettings]) -> bool:
    """A sensor that is stuck, dead or far out of range is worth an alert, whatever the size of its error."""
    if any(verdict.frozen or (verdict.reason == "stuck" and not verdict.with_fleet) for verdict in verdicts):
        return True
    if not diagnosis.suspects:
        return False
    suspect = diagnosis.suspects[0]
    return suspect.fault == "outside" or (suspect.is_dead and not fields[suspect.field].tolerance)


def _is_frozen(subject: Suspect | None) -> bool:
    """The error of such a sensor comes and goes with the true reading, so its size makes nothing critical."""
    return subject is not None and subject.fault == "stuck" and subject.value != 0


def _has_rules(field: FieldSettings) -> bool:
    return bool(field.tolerance or field.limit or not field.alert)


def tolerance_of(field: FieldSettings, error: float, expected: float | None, default: float | None) -> float:
    """For an error of that sign. It is infinite where no error would alert."""
    if field.tolerance:
        tolerance = field.tolerance.against(error, expected or 0.0)
        return tolerance if tolerance > 0 else default or np.inf
    return default or np.inf


def _excesses(
    diagnosis: Diagnosis, verdicts: Sequence[Verdict], fields: dict[str, FieldSettings]
) -> tuple[float, float]:
    """Its size over its tolerance: what is certain of that, and the best estimate.

    A wrong field also counts by what it does to the targets, unless the user has said what matters in that field.
    """
    subject = diagnosis.subject
    ratios = [(0.0, 0.0)]
    for verdict in verdicts:
        size = verdict.size
        field = fields[verdict.target]
        is_subject = subject is not None and subject.field == verdict.target
        is_overruled = bool(diagnosis.suspects and fields[diagnosis.field_name].tolerance) and not is_subject
        if verdict.wander and (field.alert or is_subject) and not is_overruled:
            expected = subject.expected if subject and not isfinite(size.expected) else size.expected
            tolerance = tolerance_of(field, size.error, expected, verdict.wander.tolerance)
            ratios.append(
                (abs(size.certain if field.tolerance else size.lasting) / tolerance, abs(size.error) / tolerance)
            )
        if subject and subject.offset and subject.witness == verdict.target and not is_subject:
            error = min(subject.per_error * size.error, subject.offset, key=abs)  # never more than its sentence says
            default = subject.tolerance if len(diagnosis.suspects) == 1 or subject.shared else None
            tolerance = tolerance_of(fields[subject.field], error, subject.expected, default)
            established = size.certain if fields[subject.field].tolerance or subject.shared else size.lasting
            ratios.append((abs(error * established / (size.error or 1)) / tolerance, abs(error) / tolerance))
    certain, estimates = zip(*ratios, strict=True)
    return max(certain), max(estimates)


def _is_calm(verdict: Verdict, settings: Settings) -> bool:
    if verdict.wander is None or not verdict.wander.period_blocks:
        return False
    age = np.cumsum(verdict.course["blocks"][::-1])[::-1] / verdict.wander.period_blocks  # of each point's start
    older = np.flatnonzero(age >= LONG_ENOUGH)
    latest = verdict.course[older[-1] :] if len(older) else verdict.course[:0]
    if len(latest) < LONG_ENOUGH / 3 or latest["with_fleet"].any() or latest["spike"].any():
        return False
    error = float(latest["error"][np.argmax(np.abs(latest["error"]))])
    tolerance = tolerance_of(settings.field(verdict.target), error, verdict.size.expected, verdict.wander.tolerance)
    return abs(error) < _CALM * tolerance * settings.alerts.tolerance_factor


def _crossing(
    diagnosis: Diagnosis, verdicts: Sequence[Verdict], fields: dict[str, FieldSettings], now: float
) -> Crossing | None:
    """That a field has passed its limit, or else when a clear trend will take the subject there."""
    known = diagnosis.crossing
    subject = diagnosis.subject
    coming = None
    for name, field in fields.items():
        if not (field.limit and field.alert) or diagnosis.with_fleet:
            continue
        for side, limit in ((1, field.limit.above), (-1, field.limit.below)):
            if limit is None:
                continue
            if known and (known.field, known.limit, known.latest) == (name, limit, None):
                return known
            if side * (_latest_reading(name, side, subject, verdicts) - limit) >= 0:
                return Crossing(name, limit, now)
            if subject and subject.field == name and (subject.rate or 0) * side > 0:
                coming = _forecast(subject, verdicts, side, limit, now)
    # A date that has hardly moved is no news.
    is_same = (
        known and coming and known.limit == coming.limit and abs(coming.time - known.time) < (coming.time - now) / 10
    )
    return known if is_same else coming


def _latest_reading(name: str, side: int, subject: Suspect | None, verdicts: Sequence[Verdict]) -> float:
    """The farthest on that ``side``, or NaN."""
    for verdict in verdicts:
        if verdict.target == name and len(verdict.course):
            reading = float(verdict.course["highest" if side > 0 else "lowest"][-1])
            if isfinite(reading):
                return reading
    if subject is None or subject.field != name:
        return np.nan
    if subject.value is not None:
        return subject.value
    return np.nan if subject.expected is None or subject.offset is None else subject.expected + subject.offset


def _forecast(subject: Suspect, verdicts: Sequence[Verdict], side: int, limit: float, now: float) -> Crossing | None:
    """Readings rise and fall with the load, so the range allows for a hard day and for an ordinary one."""
    witness = witness_of(subject, verdicts)
    growing = witness and growth(witness.course, witness.side, now)
    if not (witness and growing) or subject.expected is None:
        return None
    latest = witness.course[-2 * LONG_ENOUGH :]
    healthy = side * (latest["highest" if side > 0 else "lowest"] - latest["error"])
    healthy = healthy[np.isfinite(healthy)]
    if witness.target != subject.field or not len(healthy):
        healthy = np.array([side * subject.expected])
    headroom = side * (limit - subject.per_error * growing.present) - np.quantile(healthy, [1, 0.75, 0.5])
    rates = np.abs(subject.per_error * np.array(growing.rates[::-1]))
    earliest, likeliest, last = (now + np.maximum(headroom, 0) / rates).tolist()
    return Crossing(subject.field, limit, likeliest, earliest, last) if last - now < _FARTHEST else None
