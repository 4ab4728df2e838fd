"""Finds angles that follow one another, as a nacelle follows the wind."""

import numpy as np

from monitor.propose import naming
from monitor.propose.document import ProposedTarget
from monitor.propose.features import WELL_EXPLAINED
from monitor.propose.roles import wraps_round
from monitor.propose.survey import Survey

TURN = 360.0
_FEWEST_RECORDS = 60


def angle_targets(survey: Survey) -> list[ProposedTarget]:
    """Each angle of the machine that another one explains well."""
    angles = [name for name in survey.values if _is_angle(name, survey)]
    targets = []
    for name in angles:
        own = survey.values[name]
        errors = {other: _circular_sd(own - survey.values[other]) for other in angles if other != name}
        best = min(errors, key=errors.__getitem__, default=None)
        if best and not naming.is_condition(name) and 0 < errors[best] < WELL_EXPLAINED * min(_circular_sd(own), 1):
            targets.append(ProposedTarget(name, [best], memory=False))
    return targets


def _is_angle(name: str, survey: Survey) -> bool:
    """A heading and a track differ by the wind, and so they check nothing."""
    values = survey.values[name][~np.isnan(survey.values[name])]
    if len(values) < _FEWEST_RECORDS or not 0 < np.ptp(values) <= TURN + 0.1 or naming.is_machine_sensor(name):
        return False
    is_direction = wraps_round(survey.behaviour[name], values) or naming.has_word(name, naming.DIRECTION)
    return is_direction and not naming.has_word(name, naming.NAVIGATION)


def _circular_sd(degrees: np.ndarray) -> float:
    """In radians."""
    degrees = degrees[~np.isnan(degrees)].astype(float)
    if len(degrees) < _FEWEST_RECORDS:
        return np.inf
    return float(np.sqrt(-2 * np.log(np.clip(abs(np.exp(1j * np.radians(degrees)).mean()), 1e-9, 1))))
