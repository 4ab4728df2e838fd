"""Picks, from a unit's kept records, those that show the fault behind some verdicts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor.diagnose.case import Finding
from monitor.diagnose.check import BEYOND_CHANCE, Check
from monitor.diagnose.kept import Look, column_names
from monitor.stats.spread import median

_FEW_RECORDS = 16  # up to so many, every record is worth its time
_FEWEST_OF_FAULT = 4
_LEFT_OVER = 0.25  # of an error that has gone


def checks_of_fault(verdicts: Sequence[Finding], look: Look, basis: str, until: float) -> dict[str, Check]:
    """By target. The arguments are as in ``find_suspects``."""
    checks = _checks(look, _faulty_stretch(verdicts, look, until), basis)
    shifted = [checks.get(own.target) for own in verdicts if own.reason in ("high", "low") and own.basis == "own"]
    if len(shifted) == len(verdicts) and all(shifted):
        end = max(_end_of_fault(check) for check in shifted if check)
        if end < np.inf:
            checks = _checks(look, _faulty_stretch(verdicts, look, min(end, until)), basis)
    return checks


def _faulty_stretch(verdicts: Sequence[Finding], look: Look, until: float) -> np.ndarray:
    """A mask of the kept records since the onset. It leaves out those that only another fault has had kept."""
    kept = look.kept
    if kept is None:
        return np.zeros(0, bool)
    rows = kept.time >= min(*(verdict.since for verdict in verdicts), look.time)
    wishes: list[Any] = [kept.time < until]
    if kept.suspected is not None:
        targets = [own.name for own in look.settings.targets]
        wishes.append(kept.suspected[:, np.isin(targets, [own.target for own in verdicts])].any(axis=1))
    for wish in wishes:
        rows = rows & wish if (rows & wish).any() else rows
    if rows.sum() > _FEW_RECORDS:
        rows[1::2] = False  # the second of a pair says little that the first has not
    return rows


def _checks(look: Look, recent: np.ndarray, basis: str) -> dict[str, Check]:
    """For each target that has any, its complete records among the ``recent`` ones."""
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


def _end_of_fault(check: Check) -> float:
    """The time from which its target has read all but normal again, or infinity. Suspicion outlasts a short fault."""
    order = np.argsort(check.time, kind="stable")
    totals = np.cumsum(check.errors[order])
    counts = np.arange(1, len(order) + 1)
    last = int(np.argmax(np.abs(totals) / np.sqrt(counts)))
    if last + 1 < _FEWEST_OF_FAULT or last + 1 == len(order):
        return np.inf
    during = totals[last] / counts[last]
    after = (totals[-1] - totals[last]) / (counts[-1] - counts[last])
    is_over = abs(after) < _LEFT_OVER * abs(during) and abs(during) > BEYOND_CHANCE * check.spread
    return float(check.time[order][last + 1]) if is_over else np.inf
