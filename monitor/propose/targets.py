"""Decides which sensors can usefully be checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from monitor.propose import naming
from monitor.propose.document import ProposedTarget
from monitor.propose.features import WELL_EXPLAINED, Choice, QuickModels
from monitor.propose.roles import Role
from monitor.propose.survey import Survey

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
_MOST_LASTING_ERROR = 0.75
_MOST_LASTING_ERROR_OF_UNKNOWN = 0.35
# Features that leave more than this of a sensor's variation within a unit have next to nothing to do with it.
_UNRELATED = 0.85
# A sensor that varies by less than this share of its reading runs at one operating point.
_STEADY = 0.02

_POORLY_EXPLAINED = "too poorly explained by the others to be checked"


@dataclass(frozen=True)
class Targets:
    chosen: list[ProposedTarget]  # in the order of the columns
    rejected: dict[str, str]  # by field, what completes "it is ..."
    weak: bool  # no sensor was good enough, so the least bad one was chosen


@dataclass(frozen=True)
class _Trial:
    target: ProposedTarget
    useful: bool
    rank: tuple[Role, float]  # lower is better


def choose_targets(
    roles: dict[str, Role],
    copies: dict[str, set[str]],
    survey: Survey,
    activity_field: str | None,
    on_share: Callable[[float], None],
) -> Targets:
    """``survey`` has no missing values of the fields in ``roles``.

    ``activity_field`` is that of `active_when`. It is never a target, since a reading of zero would count as idle.
    """
    models = QuickModels(list(roles), survey)
    sensors = sorted((name for name in roles if roles[name] != Role.CONDITION), key=roles.__getitem__)
    past_limit = f"past the limit of {MOST_TARGETS} targets"
    rejected = dict.fromkeys(sensors[_MOST_CANDIDATES:], past_limit)
    # With conditions alone, such as a weather station's, those are the sensors to check.
    candidates = (sensors or [name for name in roles if name != activity_field])[:_MOST_CANDIDATES]
    trials = []
    for number, name in enumerate(candidates):
        on_share(number / len(candidates))
        if trial := _try_target(name, models, roles, copies, survey):
            trials.append(trial)
        else:
            rejected[name] = "without any feature but copies of itself"
    trials.sort(key=lambda trial: trial.rank)
    useful = [trial for trial in trials if trial.useful]
    chosen = {trial.target.name: trial.target for trial in useful[:MOST_TARGETS] or trials[:1]}
    for trial in trials:
        if trial.target.name not in chosen:
            rejected[trial.target.name] = past_limit if trial.useful else _POORLY_EXPLAINED
    return Targets([chosen[name] for name in roles if name in chosen], rejected, weak=not useful)


def _try_target(
    name: str, models: QuickModels, roles: dict[str, Role], copies: dict[str, set[str]], survey: Survey
) -> _Trial | None:
    handicaps = _handicaps(roles, survey)
    choice = models.choose(name, handicaps, copies)
    if not choice.features:
        return None
    values = survey.values[name].astype(float)
    steady = values.std() < _STEADY * abs(values.mean())
    lasting_share = models.lasting_error(name, choice).fleet / values.std()
    # Noise around a steady level is no obstacle, but a field that is only noise must be known to be a sensor.
    if steady or roles[name] == Role.MACHINE:
        useful = lasting_share < _MOST_LASTING_ERROR
    else:
        useful = lasting_share < _MOST_LASTING_ERROR_OF_UNKNOWN and choice.error < WELL_EXPLAINED

    # Then its features only tell units apart or follow their wear, and would hide a fault that they share with it.
    unrelated = models.own_spread(name, choice) > _UNRELATED * models.own_spread(name)
    only_wear_in_common = steady and choice.error > WELL_EXPLAINED
    from_outside = _from_outside(name, models, roles, copies, handicaps)
    # When a machine gives less than the weather allows, its other sensors follow, and would explain the loss away.
    output = naming.is_output(name) and from_outside.error < WELL_EXPLAINED
    if unrelated or only_wear_in_common or output:
        choice = from_outside
    lasting = models.lasting_error(name, choice)
    target = ProposedTarget(
        name, choice.features, choice.memory, _NOTICEABLE * lasting.own, _NOTICEABLE * lasting.fleet
    )
    return _Trial(target, useful, (roles[name], lasting_share))


def _from_outside(
    name: str, models: QuickModels, roles: dict[str, Role], copies: dict[str, set[str]], handicaps: dict[str, float]
) -> Choice:
    """A model on the conditions alone. Without any, the field that drifts least stands in, since it hides least."""
    allowed = [other for other in roles if other != name and other not in copies[name]]
    causes = [other for other in allowed if roles[other] == Role.CONDITION] or [min(allowed, key=models.drift)]
    # A cause that matters little in this season, as the air's temperature may, can matter in the next.
    return models.choose(name, {other: handicaps[other] for other in causes}, copies, generous=True)


def _handicaps(roles: dict[str, Role], survey: Survey) -> dict[str, float]:
    readings = {name: survey.behaviour[name].readings for name in roles}
    usual = np.quantile(list(readings.values()), 0.75)
    return {
        name: _UNKNOWN_HANDICAP * (role == Role.UNKNOWN) + _FAST_HANDICAP * float(readings[name] > 1.5 * usual)
        for name, role in roles.items()
    }
