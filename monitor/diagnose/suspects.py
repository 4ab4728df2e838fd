"""Decides what is behind some verdicts: a field that is stuck, off, out of range or noisy, or no one field."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile

import numpy as np

from monitor.diagnose.case import Verdict
from monitor.diagnose.check import Check
from monitor.diagnose.cross_check import usual_step
from monitor.diagnose.diagnosis import FLEET_UNIT, Comparison, Movement, Suspect
from monitor.diagnose.kept import Look
from monitor.diagnose.movements import contradicts, measure_movements
from monitor.diagnose.records import checks_of_fault
from monitor.diagnose.search import Correction, best_corrections, real_change
from monitor.diagnose.shared import shared_first
from monitor.diagnose.sizes import anchored, dead_field, described, low_reading_first

_MOST_SUSPECTS = 3
_INDISTINCT = 4.0  # misfit: two standard errors
_CONVINCING = 25.0  # misfit removed: five standard errors
# When a correction accounts for the targets that moved. Residuals are in their healthy spreads.
_MOST_LEFT = 0.3  # the share of their squared residuals that may remain
_ORDINARY = 2.5  # a residual that healthy cycles show too
_GLARING = 4.5  # a residual that needs an account of its own, however much else is explained
_ROUGH = 2.0  # times a field's usual step, and times what the other fields show, since turbulence shakes them all
_FEWEST_PAIRS = 4  # of neighbouring records; fewer steps say nothing about roughness


@dataclass(frozen=True)
class Explanation:
    verdicts: Sequence[Verdict]  # those that it is about
    suspects: list[Suspect]
    checks: dict[str, Check]  # by target: the records that it rests on
    shifts: dict[str, float] = field(default_factory=dict)  # how far the first suspect moves each target's residual
    movements: list[Movement] = field(default_factory=list)
    other_checks: dict[str, Check] = field(default_factory=dict)  # the same records, for the targets that it ignored

    def comparison(self, name: str) -> Comparison | None:
        """A field's readings, beside what the model that knows it best expects."""
        checks = [check for check in self.checks.values() if name in check.target.fields]
        checks = [check for check in checks if name not in check.target.text_features]
        if not checks:
            return None
        best = min(checks, key=lambda check: check.model.cross_check.scale[check.target.fields.index(name)])
        best = self.checks.get(name, best)
        rows = np.argsort(best.time, kind="stable")
        columns = (best.time, best.reading(name), best.should_read(name))
        return Comparison(name, *(column[rows].tolist() for column in columns))


def explain(verdicts: Sequence[Verdict], look: Look, ignored: Collection[str] = ()) -> Explanation:
    """One explanation for some open verdicts, of which there is at least one. ``ignored`` is as in ``find_suspects``.

    A unit may differ from the fleet and have changed too. Unless one fault accounts for both, it is about the change.
    """
    changes = [verdict for verdict in verdicts if verdict.basis == "own"]
    if len(changes) < len(verdicts):
        whole = find_suspects(verdicts, look, "fleet", ignored)
        if all(accounts_for(whole, change, look) for change in changes):
            return whole
    return find_suspects(changes, look, "own", ignored)


def find_suspects(verdicts: Sequence[Verdict], look: Look, basis: str, ignored: Collection[str] = ()) -> Explanation:
    """One sensor's fault, or else a change of the machine, which has no suspects.

    ``basis`` says whether the unit's normal is the fleet's or its own past. The ``ignored`` targets are off for
    another cause.
    """
    checks = checks_of_fault(verdicts, look, basis)
    targets = {verdict.target for verdict in verdicts}
    movements = measure_movements(checks)
    other_checks = {name: check for name, check in checks.items() if name in ignored}
    checks = {name: check for name, check in checks.items() if name in targets or name not in ignored}
    concerned = {name for target in targets for name in look.settings.target(target).fields}
    plain = [movement for movement in movements if movement.plain and movement.field in concerned]

    found = _wrong_sensor(verdicts, look, checks, other_checks, plain)
    suspects = [described(suspect, checks) for suspect in found.suspects]
    suspects = list(takewhile(lambda suspect: not contradicts(suspect, movements), suspects))
    # A target that has been named for its own verdict stays first for as long as it fits about as well.
    named = {verdict.target for verdict in verdicts if verdict.suspects[:1] == [verdict.target]}
    if len({verdict.suspects[0] for verdict in verdicts if verdict.suspects}) == 1:
        suspects.sort(key=lambda suspect: suspect.field not in named)
    suspects = low_reading_first(suspects, checks)
    if look.unit == FLEET_UNIT:
        suspects = shared_first(suspects, verdicts, look)
    suspects[:1] = [anchored(suspect, checks, verdicts) for suspect in suspects[:1]]
    listed = {*targets, *(suspect.field for suspect in suspects[:1])}
    listed |= {movement.field for movement in (movements if len(plain) > 1 else plain) if movement.plain}
    movements = [movement for movement in movements if movement.field in listed]
    return replace(found, suspects=suspects, movements=movements, other_checks=other_checks)


def _wrong_sensor(
    verdicts: Sequence[Verdict],
    look: Look,
    checks: dict[str, Check],
    other_checks: dict[str, Check],
    plain: list[Movement],
) -> Explanation:
    """Tries the kinds of fault in turn, the most definite first. ``plain`` has the fields that have plainly moved."""
    unexplained = Explanation(verdicts, [], checks)
    shared = {name for check in checks.values() for name in check.model.cross_check.shared}
    blameless = set() if look.unit == FLEET_UNIT else shared
    worst_first = [verdict.target for verdict in sorted(verdicts, key=lambda verdict: -verdict.tolerances)]
    is_frozen = any(verdict.frozen for verdict in verdicts)
    if (len(plain) < 2 or is_frozen) and (dead := dead_field(checks | other_checks, worst_first, blameless)):
        return replace(unexplained, suspects=[dead])
    if frozen := _commonest(name for verdict in verdicts if verdict.reason == "stuck" for name in verdict.frozen):
        return replace(unexplained, suspects=[Suspect(name, "stuck") for name in frozen])

    # A gain can make a residual swing both ways, which the detector calls noisy.
    moved = {verdict.target for verdict in verdicts if verdict.reason in ("high", "low", "noisy")}
    inside = _inside_range(checks)
    search = (tuple(map(id, checks.values())), frozenset(moved))  # the look keeps those checks
    corrections = look.once(search, lambda: _fitting_corrections(inside, moved & inside.keys(), blameless))
    corrected = unexplained
    if corrections:
        shifts = {name: check.residual - corrections[0].residuals[name] for name, check in inside.items()}
        corrected = Explanation(verdicts, [correction.suspect for correction in corrections], checks, shifts)
        if not any(accounts_for(corrected, verdict, look) for verdict in verdicts):
            corrections = []

    noisy = [checks[v.target] for v in verdicts if v.reason == "noisy" and v.target in checks]
    rough = {name: step for name, step in _rough_fields(noisy, look).items() if name not in blameless}
    has_level_verdict = any(verdict.reason in ("high", "low") for verdict in verdicts)
    convincing = bool(corrections) and corrections[0].improvement >= _CONVINCING
    if len(plain) > 1 and not (convincing and _mostly_inside(checks, inside, moved)):
        return unexplained  # one wrong sensor moves one reading
    if convincing and not _is_noise(corrections[0].suspect, rough, has_level_verdict):
        return corrected
    outside = [checks[v.target] for v in verdicts if v.reason == "outside" and v.target in checks]
    # A field that is a target itself is better judged by its own model.
    sound = blameless | ({target.name for _, target, _ in look.served()} - {verdict.target for verdict in verdicts})
    if beyond := [name for name in _fields_outside(outside) if name not in sound]:
        sized = [verdict for verdict in verdicts if verdict.target == beyond[0] and verdict.reason in ("high", "low")]
        suspects = _by_verdicts_alone(sized, look) if sized else [Suspect(name, "outside") for name in beyond]
        return replace(unexplained, suspects=suspects)
    if rough:
        return replace(unexplained, suspects=[Suspect(name, "noisy") for name in rough])
    if corrections and has_level_verdict:
        return corrected
    if (
        plain
        and all(plain[0].field in look.settings.target(verdict.target).fields for verdict in verdicts)
        and len(moved) > 1
    ):
        return replace(unexplained, suspects=[Suspect(plain[0].field, "offset", plain[0].change)])
    return replace(unexplained, suspects=_by_verdicts_alone(verdicts, look))


def accounts_for(explanation: Explanation, verdict: Verdict, look: Look) -> bool:
    """Whether the first suspect is one of the target's fields, and pushes it the way that it went."""
    covered = [(verdict.target, verdict.basis) for verdict in explanation.verdicts]
    if not explanation.suspects or (verdict.target, verdict.basis) not in covered:
        return False
    if explanation.suspects[0].field not in look.settings.target(verdict.target).fields:
        return False
    shift = explanation.shifts.get(verdict.target)
    if shift is None or verdict.reason not in ("high", "low"):
        return True
    if verdict.basis == "own" and explanation.suspects[0].fault == "gain":
        return True  # the error of a gain rises and falls with the load
    return (shift > 0) == (verdict.reason == "high")


def _outside_range(check: Check) -> np.ndarray:
    """(record, input)"""
    inputs = check.encoded[:, :-1]
    return (inputs < check.model.input_low) | (inputs > check.model.input_high)


def _inside_range(checks: dict[str, Check]) -> dict[str, Check]:
    """Without the records on which a model can't be trusted, and without the targets that have no others."""
    inside = {}
    for name, check in checks.items():
        rows = ~_outside_range(check).any(axis=1)
        if rows.all():
            inside[name] = check  # with all that it has worked out
        elif rows.any():
            inside[name] = replace(check, time=check.time[rows], values=check.values[rows], normal=check.normal[rows])
    return inside


def _mostly_inside(checks: dict[str, Check], inside: dict[str, Check], moved: set[str]) -> bool:
    """Whether the models could judge most records of every target that moved, so that a correction means something."""
    sizes = [
        (len(checks[name].time), len(inside[name].time) if name in inside else 0) for name in moved & checks.keys()
    ]
    return all(2 * judged > records for records, judged in sizes)


def _fitting_corrections(checks: dict[str, Check], moved: set[str], blameless: set[str]) -> list[Correction]:
    """The best correction and those about as good, as far as they account for the targets that moved."""
    if not moved:
        return []
    features = {name for target in moved for name in checks[target].target.features}
    features -= {name for target in moved for name in checks[target].target.text_features}
    corrections = best_corrections(list(checks.values()), moved, features - blameless)
    if len(moved) == 1 and corrections[0].suspect.field not in moved:
        (target,) = moved
        corrections = [correction for correction in corrections if correction.suspect.field != target]
        corrections.append(real_change(list(checks.values()), target))
        corrections.sort(key=lambda correction: correction.misfit)
    # What even the best leaves unexplained makes the differences between them less telling.
    terms = sum(len(check.model.cross_check.whitening) for check in checks.values())
    worst = corrections[0].misfit + _INDISTINCT * max(1.0, 2 * corrections[0].misfit / terms)
    moved_checks = [checks[target] for target in sorted(moved)]
    fitting = [
        correction for correction in corrections if correction.misfit <= worst and _removes(correction, moved_checks)
    ]
    return fitting[:_MOST_SUSPECTS]


def _removes(correction: Correction, moved: list[Check]) -> bool:
    """Whether little of the moved targets' residuals is left after the correction."""
    spreads = np.array([check.spread for check in moved])
    before = np.abs([check.residual for check in moved]) / spreads
    after = np.abs([correction.residuals[check.target.name] for check in moved]) / spreads
    if np.any((after > _GLARING) & (after > before / 2)):
        return False
    # One verdict among several may be chance. That must not keep a plain fault from being named.
    left = np.where(after <= min(_ORDINARY, before.max() / 2), 0.0, after)
    return bool((left**2).sum() <= _MOST_LEFT * (before**2).sum())


def _fields_outside(checks: list[Check]) -> list[str]:
    names: list[str] = []
    for check in checks:
        features = check.target.features
        _, places = np.nonzero(_outside_range(check)[:, : len(features)])
        names += [features[place] for place in places]
    return _commonest(names)


def _rough_fields(checks: list[Check], look: Look) -> dict[str, float]:
    """The fields that jump from record to record far more than usual, the roughest first, each with its step."""
    if look.kept is None or not checks:
        return {}
    paired = len(look.kept.time) // 2 * 2
    values = look.kept.values[:paired].astype(float)
    recent = np.isin(look.kept.time[:paired:2], np.concatenate([check.time for check in checks]))
    excess: dict[str, float] = {}
    steps: dict[str, float] = {}
    for check in checks:
        own = values[:, [look.settings.fields.index(name) for name in check.target.fields]]
        complete = np.isfinite(own).reshape(-1, 2 * own.shape[1]).all(axis=1) & recent
        if complete.sum() < _FEWEST_PAIRS:
            continue
        step = usual_step(own[1::2][complete] - own[::2][complete])
        ratios = step / check.model.cross_check.roughness / check.stretch
        ratios[[*check.model.encoding.modes, *check.model.encoding.angles]] = 1  # their steps are not the encoded ones
        background = max(1.0, float(np.median(np.sort(ratios)[:-1])))
        for place in np.flatnonzero(ratios > _ROUGH * background):
            name = check.target.fields[place]
            excess[name] = max(excess.get(name, 0.0), float(ratios[place]))
            steps[name] = float(step[place])
    return {name: steps[name] for name in _strongest(excess)}


def _is_noise(suspect: Suspect, rough: dict[str, float], has_level_verdict: bool) -> bool:
    """Whether a correction only mimics noise, which bends residuals too."""
    if suspect.field in rough:
        return abs(suspect.offset or 0.0) < rough[suspect.field]
    return bool(rough) and not has_level_verdict


def _by_verdicts_alone(verdicts: Sequence[Verdict], look: Look) -> list[Suspect]:
    """When the records single out no field: a lone target, or a target that all the noisy ones depend on."""
    targets = list(dict.fromkeys(verdict.target for verdict in verdicts))
    if len(targets) == 1:
        verdict = max(verdicts, key=lambda verdict: verdict.tolerances)
        if verdict.reason in ("high", "low"):
            return [Suspect(verdict.target, "offset", verdict.size.error or verdict.deviation)]
        if verdict.reason == "outside":
            return []
        return [
            Suspect(verdict.target, "stuck", quiet=True)
            if verdict.reason == "stuck"
            else Suspect(verdict.target, "noisy")
        ]
    if any(verdict.reason != "noisy" for verdict in verdicts):
        return []
    common = [name for name in targets if all(name in look.settings.target(other).fields for other in targets)]
    return [Suspect(name, "noisy") for name in common[:_MOST_SUSPECTS]]


def _commonest(names: Iterable[str]) -> list[str]:
    return _strongest(dict(Counter(names)))


def _strongest(scores: dict[str, float]) -> list[str]:
    """The name with the highest score, and those with at least half as much."""
    ranked = sorted(scores, key=lambda name: -scores[name])
    return [name for name in ranked[:_MOST_SUSPECTS] if scores[name] >= scores[ranked[0]] / 2]
