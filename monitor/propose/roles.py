"""Says what each numeric field is: a sensor of the machine, a condition that it works in, or neither."""

from enum import IntEnum

import numpy as np

from monitor.propose import naming
from monitor.propose.survey import FEWEST_LEVELS, Behaviour, Survey
from monitor.stats.runs import Runs
from monitor.stats.tails import robust_sd

# A setting changes at fewer steps than this. A coarse, slow sensor may too, but it moves by its resolution.
_RARE_CHANGES = 0.03
_ALMOST_NO_CHANGES = 0.005
_FLICKERING = 0.1  # of its changes: nobody turns a knob to and fro so often
# A counter falls only when it starts anew, which a day's yield does at one change in fifty.
_ONE_WAY = 0.95
_MOSTLY_ONE_WAY = 0.7  # as the minutes of ten-minute records run
# The share of a field's variance that lies between units at the same time. It is 0 for a site's one weather station,
# a few thousandths for thermometers on neighbouring turbines, and some hundredths for their power.
_SAME_SENSOR = 1e-6
_SAME_WEATHER = 0.01


class Role(IntEnum):
    """In the order in which fields get the places for targets."""

    MACHINE = 0  # a sensor that is named as one of the machine's
    UNKNOWN = 1
    CONDITION = 2  # a feature only


def why_no_sensor(name: str, survey: Survey) -> str | None:
    """Completes "it is ...", for a field that should be neither a target nor a feature."""
    behaviour = survey.behaviour[name]
    values = survey.values[name][~np.isnan(survey.values[name])].astype(float)
    levels = len(np.unique(values))
    changes = behaviour.rises + behaviour.falls
    if not levels:
        return "empty"
    if levels == 1:
        return "constant"
    if naming.is_about(name, naming.LABEL) or (behaviour.steps > len(values) / 2 and not changes):
        return "a label"
    one_way = max(behaviour.rises, behaviour.falls) / changes if changes else 1.0
    # A name such as fuel_kg_hour says two things, and the readings decide between them.
    may_count = one_way > _MOSTLY_ONE_WAY or not naming.is_machine_sensor(name)
    if may_count and naming.is_about(name, naming.CLOCK):
        return "a clock"
    if _is_position(name, behaviour, values):
        return "a position or a direction"
    if levels < FEWEST_LEVELS or _is_setting(name, behaviour) or naming.is_wish_for_another(name, survey.values):
        return "a setting or a switch"
    is_named_so = naming.is_about(name, naming.STOCK) or (may_count and naming.is_about(name, naming.COUNTER))
    if is_named_so or (changes > 10 and one_way > _ONE_WAY):
        return "a counter or a stock, which runs one way"
    return None


def _is_position(name: str, behaviour: Behaviour, values: np.ndarray) -> bool:
    smooth = behaviour.step_energy < 1e-4 * values.var() * behaviour.steps
    if naming.is_machine_sensor(name):
        return False
    is_named_so = naming.has_word(name, naming.DIRECTION | naming.NAVIGATION)
    return is_named_so or (naming.is_coordinate(name) and smooth) or wraps_round(behaviour, values)


def wraps_round(behaviour: Behaviour, values: np.ndarray) -> bool:
    return bool(behaviour.turns > 0 and 330 < np.ptp(values) <= 360.1 and values.min() >= -180.1)


def is_coarse(behaviour: Behaviour) -> bool:
    return behaviour.rises + behaviour.falls < _RARE_CHANGES * behaviour.steps


def _is_setting(name: str, behaviour: Behaviour) -> bool:
    if naming.has_word(name, naming.SETTING):
        return True
    changes = behaviour.rises + behaviour.falls
    creeps = behaviour.small_changes > 0.7 * changes
    if naming.is_machine_sensor(name) or behaviour.flickers > _FLICKERING * changes:
        return False
    return changes < (_ALMOST_NO_CHANGES if creeps else _RARE_CHANGES) * behaviour.steps


def role_of(name: str, survey: Survey) -> Role:
    """``survey`` has no missing value of the field."""
    between_units = _share_between_units(survey.values[name].astype(float), survey)
    if naming.is_condition(name) or between_units < _SAME_SENSOR:
        return Role.CONDITION
    if naming.is_machine_sensor(name):
        return Role.MACHINE
    return Role.CONDITION if between_units < _SAME_WEATHER else Role.UNKNOWN


def is_shared(name: str, survey: Survey) -> bool:
    """Whether all units read one sensor."""
    return _share_between_units(survey.values[name].astype(float), survey) < _SAME_SENSOR


def _share_between_units(values: np.ndarray, survey: Survey) -> float:
    """1 where units seldom report at the same time. It goes by a quantile, since units may stand still."""
    order = np.argsort(survey.time, kind="stable")
    peers = (np.diff(survey.time[order]) == 0) & (np.diff(survey.unit[order]) != 0)
    if peers.mean() < 0.2:
        return 1.0
    # For normal errors, this quantile of the squared differences is about twice their variance.
    return float(np.quantile(np.diff(values[order])[peers] ** 2, 0.7) / 2 / robust_sd(values) ** 2)


def find_activity(names: list[str], survey: Survey) -> tuple[str, float] | None:
    """A condition, and the value above which the unit is at work: it travels, or the sun shines.

    It is never one of the machine's own sensors, or a machine that has stopped would count as idle.
    """
    # Taxiing and manoeuvring reach about a third of the speed of travel. Dawn is a twentieth of full sun.
    for vocabulary, share in ((naming.AIRSPEED, 0.45), (naming.SPEED, 0.3), (naming.SUNSHINE, 0.06)):
        for name in names:
            if not naming.has_word(name, vocabulary) or naming.has_word(name, naming.WIND):
                continue
            values = survey.values[name][~np.isnan(survey.values[name])]
            if not naming.is_condition(name) or not (values > 0).any():
                continue
            full = np.quantile(values[values > 0], 0.9)
            rests = 0.03 < np.mean(values <= 0.02 * full) < 0.8
            if rests and values.min() > -0.1 * full:  # a vertical speed has no rest at zero
                return name, float(f"{share * full:.1g}")
    return None


def find_copies(names: list[str], survey: Survey) -> dict[str, set[str]]:
    """For each field, those that are the same measurement in other units.

    A copy as a feature would follow every fault of the machine. Two units may convert differently, so each is looked
    at alone. ``survey`` has no missing values of the ``names``.
    """
    order = np.argsort(survey.unit, kind="stable")
    table = np.column_stack([survey.values[name][order] for name in names]).astype(float)
    units = Runs(survey.unit[order])
    table -= units.spread(np.add.reduceat(table, units.first) / units.sizes[:, None])
    table /= units.spread(np.sqrt(np.add.reduceat(table**2, units.first) / units.sizes[:, None]) + 1e-30)
    products = table.T @ table
    lengths = np.sqrt(np.diag(products)) + 1e-30
    correlation = np.abs(products / lengths / lengths[:, None])
    copies: dict[str, set[str]] = {name: set() for name in names}
    # Rounding and a converter's losses leave a thousandth unexplained. Where the names agree, a little more may be.
    for first, second in np.argwhere(correlation > 0.99).tolist():
        pair = names[first], names[second]
        alike = correlation[first, second] > 0.9995 or naming.differ_in_measure_only(*pair)
        if first != second and alike and not _are_siblings(*pair, survey):
            copies[pair[0]].add(pair[1])
    return copies


def _are_siblings(first: str, second: str, survey: Survey) -> bool:
    """Names such as sensor_1 and sensor_2 are not enough: siblings also read on the same scale."""
    spreads = [survey.values[name].std(dtype=float) for name in (first, second)]
    return naming.are_siblings(first, second) and bool(max(spreads) < 1.25 * min(spreads))
