"""Which way a unit's readings really went. One may fall, and still be above its prediction."""

from collections.abc import Mapping, Sequence

import numpy as np

from monitor.diagnose.check import Check
from monitor.diagnose.diagnosis import Movement, Suspect
from monitor.encoding import CENTRE
from monitor.stats.spread import median


def measure_movements(checks: Mapping[str, Check]) -> list[Movement]:
    """For each field of the checks, the farthest first. A site's weather, angles and modes are left out."""
    movements = {}
    for check in sorted(checks.values(), key=lambda check: len(check.time)):  # the one with the most records prevails
        encoding = check.model.encoding
        if not len(encoding.width):
            continue
        latest = encoding.readings(check.values[check.time >= median(check.time)])
        levels = median(latest)
        changes = levels - check.frame[CENTRE]
        widths = encoding.width * check.stretch
        columns = (column.tolist() for column in (levels, changes, widths))
        for name, level, change, width in zip(check.target.fields, *columns, strict=True):
            if 0 < width < np.inf and name not in check.model.cross_check.shared:
                movements[name] = Movement(name, change, abs(change) / width, level)
    return sorted(movements.values(), key=lambda movement: -movement.widths)


def contradicts(suspect: Suspect, movements: Sequence[Movement]) -> bool:
    """Whether it would be called too high while it has plainly fallen, or the other way round."""
    return any(
        movement.field == suspect.field and movement.plain and movement.change * (suspect.offset or 0) < 0
        for movement in movements
    )
