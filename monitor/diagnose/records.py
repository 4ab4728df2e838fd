"""Picks, from a unit's kept records, those that show the fault behind some verdicts."""

from collections.abc import Sequence

import numpy as np

from monitor.diagnose.case import Verdict
from monitor.diagnose.check import BEYOND_CHANCE, Check
from monitor.diagnose.diagnosis import FLEET_UNIT
from monitor.diagnose.kept import Look
from monitor.fleet.records import column_names
from monitor.stats.spread import median

_FEW_RECORDS = 16  # up to so many, every record is worth its time
_FEWEST_OF_FAULT = 4
_LEFT_OVER = 0.25  # of an error that has gone


def checks_of_fault(verdicts: Sequence[Verdict], look: Look, basis: str) -> dict[str, Check]:
    """By target. The arguments are as in ``find_suspects``."""
    rows = _faulty_stretch(verdicts, look)
    checks = _checks(look, rows, basis)
    shifted = [
        checks.get(verdict.target)
        for verdict in verdicts
        if verdict.reason in ("high", "low") and verdict.basis == "own"
    ]
    if look.kept is None or len(shifted) < len(verdicts) or not all(shifted):
        return checks
    # Suspicion outlasts a short fault. And an incident is dated by its span, within which it began.
    during = look.kept.time < max(_end_of_fault(check, 1) for check in shifted if check)
    if look.unit == FLEET_UNIT:
        during &= -look.kept.time < max(_end_of_fault(check, -1) for check in shifted if check)
    return checks if during[rows].all() else _checks(look, rows & during, basis)


def _faulty_stretch(verdicts: Sequence[Verdict], look: Look) -> np.ndarray:
    """A mask of the kept records since the onset. It leaves out those that only another fault has had kept."""
    kept = look.kept
    if kept is None:
        return np.zeros(0, bool)
    rows = kept.time >= min(*(verdict.onset for verdict in verdicts), look.time)
    if kept.suspected is not None:
        targets = [target.name for target in look.settings.targets]
        is_ours = kept.suspected[:, np.isin(targets, [verdict.target for verdict in verdicts])].any(axis=1)
        rows = rows & is_ours if (rows & is_ours).any() else rows
        if rows.sum() > _FEW_RECORDS:
            rows[1::2] = False  # the second of a pair says little that the first has not
    return rows


def _checks(look: Look, recent: np.ndarray, basis: str) -> dict[str, Check]:
    """For each target that has any, its complete records among the ``recent`` ones."""
    return dict(look.once((recent.tobytes(), basis), lambda: _new_checks(look, recent, basis)))


def _new_checks(look: Look, recent: np.ndarray, basis: str) -> dict[str, Check]:
    kept = look.kept
    if kept is None:
        return {}
    places = {name: place for place, name in enumerate(column_names(look.settings))}
    normals = kept.own_normal if basis == "own" else kept.fleet_normal
    checks = {}
    for place, target, model in look.served():
        frame = look.frames[place]
        assert frame is not None
        values = kept.values[:, [places[name] for name in (*target.inputs, target.name)]].astype(float)
        rows = recent & np.isfinite(values).all(axis=1)
        rows &= ~model.encoding.is_dead(values, frame)
        for column in model.encoding.modes:  # a fault may not show in a mode such as curtailment
            codes, counts = np.unique(values[rows, column], return_counts=True)
            rows &= np.isin(values[:, column], codes[counts == counts.max(initial=0)])
        known = normals[rows & np.isfinite(normals[:, place]), place]
        if rows.any():
            frame = model.encoding.without_dead(frame)
            normal = np.nan_to_num(normals[rows, place].astype(float), nan=median(known) if len(known) else 0.0)
            checks[target.name] = Check(target, model, kept.time[rows], values[rows], normal, frame)
    return checks


def _end_of_fault(check: Check, direction: int) -> float:
    """The time from which its target has read all but normal again, or infinity.

    With a ``direction`` of -1, time runs backward, and so is the result negated.
    """
    time = direction * check.time
    order = np.argsort(time, kind="stable")
    totals = np.cumsum(check.errors[order])
    counts = np.arange(1, len(order) + 1)
    last = int(np.argmax(np.abs(totals) / np.sqrt(counts)))
    if last + 1 < _FEWEST_OF_FAULT or last + 1 == len(order):
        return np.inf
    during = totals[last] / counts[last]
    after = (totals[-1] - totals[last]) / (counts[-1] - counts[last])
    is_over = abs(after) < _LEFT_OVER * abs(during) and abs(during) > BEYOND_CHANCE * check.spread
    return float(time[order][last + 1]) if is_over else np.inf
