"""What a suspect's own readings add to its sentence: where it is stuck, how far out, and how fast it grows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from monitor.diagnose.check import BEYOND_CHANCE, Check
from monitor.diagnose.diagnosis import Suspect
from monitor.encoding import CENTRE, UNKNOWN_MODE
from monitor.ingest.modes import shown_mode
from monitor.stats.spread import median

_FEWEST_ALIKE = 4  # readings that make a constant
_FEWEST_FOR_GROWTH = 18  # records
_LEAST_GROWTH = 0.3  # of the error, from the first third of the records to the last


def described(suspect: Suspect, checks: Mapping[str, Check]) -> Suspect:
    """A sensor that has died is stuck, however its residuals look."""
    having = [check for check in checks.values() if suspect.field in check.target.fields]
    if suspect.fault == "outside":
        having = [check for check in having if _beyond(check, suspect.field) is not None]
    if not having:
        return suspect
    check = max(having, key=lambda own: len(own.time))
    place = check.target.fields.index(suspect.field)
    encoding = check.model.encoding
    is_late = check.time >= median(check.time)
    latest = check.reading(suspect.field)[is_late]
    level = float(median(latest))
    if place in encoding.modes:
        unknown = check.values[check.encoded[:, place] == UNKNOWN_MODE, place]
        return replace(suspect, mode=shown_mode(unknown[-1])) if len(unknown) else suspect

    # Models of earlier releases know no frames.
    width = float(encoding.width[place] * check.stretch[place]) if len(encoding.width) else np.inf
    change = level - float(check.frame[CENTRE, place]) if width < np.inf else 0.0
    is_constant = len(latest) >= _FEWEST_ALIKE and np.mean(latest == level) > 0.8
    # A coarse sensor with an offset may stand still for a while, but hardly at zero.
    is_dead = level == 0 or suspect.offset is None or (abs(change) > width and encoding.change_rate[place] > 0.5)
    if is_constant and is_dead:
        return Suspect(suspect.field, "stuck", value=level)
    if suspect.fault == "outside":
        return replace(suspect, beyond=_beyond(check, suspect.field))
    return replace(suspect, usual_range=width) if width < np.inf else suspect


def _beyond(check: Check, field: str) -> float | None:
    """How far the readings that are not scored lie outside the training range. Only features have such a range."""
    if field not in check.target.features:
        return None
    place = check.target.features.index(field)
    low = check.model.input_low[place]
    high = check.model.input_high[place]
    readings = check.encoded[:, place]
    outside = readings[(readings < low) | (readings > high)]
    if not len(outside):
        return None
    level = float(median(outside))
    margin = (high - low) / 4  # the model scores half of that range beyond it on each side
    return float((level - np.clip(level, low + margin, high - margin)) * check.stretch[place])


def with_growth(suspect: Suspect, checks: Mapping[str, Check], shifts: Mapping[str, float]) -> Suspect:
    """If an offset has grown steadily, with its present size and its rate.

    ``shifts`` are as in Explanation. The residuals of the target that the suspect moves most show its course.
    """
    shifts = shifts or {suspect.field: 1.0}
    names = [name for name in shifts if name in checks and suspect.field in checks[name].target.fields]
    if not suspect.offset or not names:
        return suspect
    check = checks[max(names, key=lambda name: abs(shifts[name]) / checks[name].spread)]
    if len(check.time) < _FEWEST_FOR_GROWTH or not check.residual:
        return suspect
    order = np.argsort(check.time, kind="stable")
    time = check.time[order]
    shares = check.errors[order] / check.residual  # 1 is the mean
    times, thirds = ([median(third) for third in np.array_split(column, 3)] for column in (time, shares))
    growth = thirds[2] - thirds[0]
    if times[2] == times[0] or growth < max(_LEAST_GROWTH, BEYOND_CHANCE * check.spread / abs(check.residual)):
        return suspect
    rate = growth / (times[2] - times[0])
    # A step, or the phases of a flight, would not keep so near to a line.
    scatter = median(np.abs(shares - thirds[2] - rate * (time - times[2])))
    if np.diff(thirds).min() < growth / 5 or scatter > growth / 2:
        return suspect
    if suspect.fault == "gain":  # its error rises with the reading, which may explain this just as well
        reading = check.reading(suspect.field)[order]
        if median(np.abs(shares - reading / reading.mean())) < 2 * scatter:
            return suspect
    present = min(thirds[2] + rate * (time[-1] - times[2]), median(shares[-3:]) + scatter)
    offset, rate = (float(suspect.offset * share) for share in (present, rate))
    return replace(suspect, fault="offset", offset=offset, gain=None, rate=rate) if present > 1 else suspect
