"""Decides which sensors can usefully be checked."""

from collections.abc import Callable

import numpy as np

from monitor.training.proposal import naming
from monitor.training.proposal.document import ProposedTarget
from monitor.training.proposal.features import WELL_EXPLAINED, Choice, QuickModels
from monitor.training.proposal.roles import Role
from monitor.training.proposal.survey import Survey

MOST_TARGETS = 24  # four engines with six sensors each; the time to fit and to score grows with each
_MOST_CANDIDATES = 2 * MOST_TARGETS
# A name that says nothing may hide a command or a derived value, so a feature that is understood wins a near tie.
_UNKNOWN_HANDICAP = 0.05
# So does one that is read no more often than the rest, since each of its readings makes a record.
_FAST_HANDICAP = 0.05
# A verdict needs about this many times the error that healthy stretches show.
_NOTICEABLE = 4
# The errors below are shares of the sensor's standard deviation.
# With more lasting error than this, a check would notice little that a glance at the sensor's range doesn't.
_MOST_LASTING_ERROR = {Role.MACHINE: 0.75, Role.UNKNOWN: 0.35}
# A sensor that varies by less than this share of its reading runs at one operating point.
_STEADY = 0.02

LeaveOut = Callable[[str, str], None]  # takes a field, and what completes "it is ..."


def choose_targets(
    roles: dict[str, Role],
    copies: dict[str, set[str]],
    survey: Survey,
    leave_out: LeaveOut,
    on_share: Callable[[float], None],
) -> list[ProposedTarget]:
    """In the order of the columns. ``survey`` has no missing values of the fields in ``roles``."""
    models = QuickModels(list(roles), survey)
    handicaps = _handicaps(roles, survey)
    conditions = {name: handicaps[name] for name, role in roles.items() if role == Role.CONDITION}
    candidates = sorted((name for name in roles if name not in conditions), key=roles.__getitem__)
    ranks = {}
    useful = {}
    for number, name in enumerate(candidates[:_MOST_CANDIDATES]):
        on_share(number / min(len(candidates), _MOST_CANDIDATES))
        values = survey.values[name].astype(float)
        steady = values.std() < _STEADY * abs(values.mean())
        choice = models.choose(name, handicaps, copies)
        if not choice.features:
            leave_out(name, "without any feature but copies of itself")
            continue
        lasting_share = models.lasting_error(name, choice).fleet / values.std()
        if not _is_useful(roles[name], choice, lasting_share, steady):
            leave_out(name, "too poorly explained by the others to be checked")
            continue
        from_outside = models.choose(name, conditions, copies)
        # At one operating point, what a machine's sensors have in common is wear. As features they would hide it.
        only_wear_in_common = steady and choice.error > WELL_EXPLAINED
        # When a machine gives less than the weather allows, its other sensors follow, and would explain the loss away.
        output = naming.is_output(name) and from_outside.error < WELL_EXPLAINED
        if from_outside.features and (only_wear_in_common or output):
            choice = from_outside
        ranks[name] = roles[name], lasting_share
        lasting = models.lasting_error(name, choice)
        useful[name] = ProposedTarget(
            name, choice.features, choice.memory, _NOTICEABLE * lasting.own, _NOTICEABLE * lasting.fleet
        )
    best = sorted(useful, key=ranks.__getitem__)
    for name in [*best[MOST_TARGETS:], *candidates[_MOST_CANDIDATES:]]:
        leave_out(name, f"past the limit of {MOST_TARGETS} targets")
    return [useful[name] for name in roles if name in best[:MOST_TARGETS]]


def _handicaps(roles: dict[str, Role], survey: Survey) -> dict[str, float]:
    readings = {name: survey.behaviour[name].readings for name in roles}
    usual = np.quantile(list(readings.values()), 0.75)
    return {
        name: _UNKNOWN_HANDICAP * (role == Role.UNKNOWN) + _FAST_HANDICAP * float(readings[name] > 1.5 * usual)
        for name, role in roles.items()
    }


def _is_useful(role: Role, choice: Choice, lasting_error: float, steady: bool) -> bool:
    """Noise around a steady level is no obstacle, but a field that is only noise must be known to be a sensor."""
    is_sensor = role == Role.MACHINE or steady or choice.error < WELL_EXPLAINED
    return is_sensor and lasting_error < _MOST_LASTING_ERROR[Role.MACHINE if steady else role]
