"""Tells a shared sensor that has failed from a change in the units, or in the weather. The models often can't."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from monitor.diagnose.case import Verdict
from monitor.diagnose.diagnosis import Suspect
from monitor.diagnose.kept import Look
from monitor.diagnose.wander import least_tolerance

_SUDDEN_SPANS = 3
_LEAP = 1.5  # times the largest other step across as long a gap


def shared_first(suspects: list[Suspect], verdicts: Sequence[Verdict], look: Look) -> list[Suspect]:
    """For an incident. A shared sensor comes first, and is marked as ``shared``, only if it has plainly failed.

    No model learns meanwhile, so a doubt goes the other way: to weather that the history lacked, or to the units.
    """
    tolerances = {
        name: least_tolerance(model, target.fields.index(name))
        for _, target, model in look.served()
        for name in model.cross_check.shared
    }
    span = max(model.baseline.span for _, _, model in look.served() if model.baseline)
    first = min(verdicts, key=lambda verdict: verdict.onset)
    is_sudden = first.opened - first.onset <= _SUDDEN_SPANS * span
    known = {name for verdict in verdicts for name in verdict.suspects[:1]}  # its leap has long left the sample

    def has_failed(suspect: Suspect) -> bool:
        has_no_rival = len(suspects) == 1 and suspect.offset is not None and (is_sudden or len(verdicts) > 1)
        is_plain = has_no_rival or suspect.fault == "stuck" or (suspect.field in known and suspect.offset is not None)
        return suspect.field in tolerances and (is_plain or _has_leapt(suspect, look, first.onset, span))

    failed = [
        replace(suspect, shared=True, tolerance=tolerances[suspect.field])
        for suspect in suspects
        if has_failed(suspect)
    ]
    others = sorted(
        (suspect for suspect in suspects if not has_failed(suspect)), key=lambda suspect: suspect.field in tolerances
    )
    if not failed and others and others[0].field in tolerances and others[0].offset:
        others.insert(0, Suspect(first.target, "offset", first.size.error or first.deviation))
    return failed + others


def _has_leapt(suspect: Suspect, look: Look, onset: float, span: float) -> bool:
    """Whether one step of the sampled readings, near the onset, makes up most of the error, and is no ordinary one."""
    error = suspect.offset or suspect.beyond
    if look.kept is None or not error:
        return False
    readings = look.kept.values[:, look.settings.fields.index(suspect.field)].astype(float)
    time = look.kept.time[np.isfinite(readings)]
    steps = np.diff(readings[np.isfinite(readings)]) / error
    gaps = np.diff(time)
    for at in np.flatnonzero((steps > 2 / 3) & (np.abs(time[1:] - onset) <= 2 * span)).tolist():
        alike = np.delete(steps, at)[np.delete(gaps, at) <= max(2 * gaps[at], np.median(gaps))]
        if steps[at] > _LEAP * np.abs(alike).max(initial=0):
            return True
    return False
