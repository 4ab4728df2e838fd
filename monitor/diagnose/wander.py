"""How far a healthy unit's target wanders. The default tolerance follows from it, and how well a size is known."""

from dataclasses import dataclass

import numpy as np

from monitor.detect.baseline import Norms
from monitor.detect.series import LEVEL
from monitor.detect.sudden import LENGTHS, TO_NORMAL, TO_PERIOD
from monitor.diagnose.check import Predictor
from monitor.encoding import SPREAD
from monitor.stats.tails import limit_at

LONG_ENOUGH = 9  # periods, whose median is taken at its word

_BREVITY = {1 / 9: 6.0, 1: 2.0, 3: 1.3, LONG_ENOUGH: 1.0}  # by the length in periods
_LONGEST_PERIOD = 64  # blocks that count as one there, so that a fast machine's alert does not take hours
_TIMES_WANDER = 3
_LEAST_SHARE_OF_RANGE = 0.05
_MOST_TIMES_TYPICAL = 3  # a unit that wanders more than that had a fault in its history
_RANGE_IN_SD = 5  # from the first percentile to the last


@dataclass(frozen=True)
class Wander:
    """Of one unit's target, in its own units."""

    period: float  # 95% of its healthy periods are this near to its normal
    tolerance: float  # the default one
    period_blocks: float  # the usual length of a period; 0 if the history did not show how periods differ
    peaks: list[float]  # for each of LENGTHS: what an average of so many blocks stays under in 95% of periods

    def over(self, blocks: float) -> float:
        """How far the mean of so many blocks ordinarily wanders. Its peak in a period is about twice that."""
        if 0 < self.period_blocks <= blocks:
            return self.period
        return max(float(np.interp(np.log(blocks), np.log(LENGTHS), self.peaks)) / 2, self.period)

    def margin(self, blocks: float) -> float:
        """How much less a fault may be than its error over so many blocks."""
        if not self.period_blocks:
            return self.over(blocks) - self.period
        return self.over(blocks) * float(np.interp(blocks / self.period_blocks, [1, 3, LONG_ENOUGH], [1, 0.5, 0]))

    def brevity(self, blocks: float) -> float:
        """How many default tolerances an error of so many blocks must reach. Brief excursions are many, and pass."""
        if not self.period_blocks:
            return 1.0
        periods = blocks / min(self.period_blocks, _LONGEST_PERIOD)
        return float(np.interp(np.log(periods), np.log(list(_BREVITY)), list(_BREVITY.values())))


def usual_range(model: Predictor, place: int) -> float:
    """Of the typical unit's readings, for the field at that ``place`` in ``Target.fields``."""
    encoding = model.encoding
    if not len(encoding.width):  # a model of an earlier release
        return _RANGE_IN_SD * float(model.cross_check.sd[place])
    turn = encoding.angles[place].turn if place in encoding.angles else np.inf
    return float(min(encoding.width[place], _RANGE_IN_SD * encoding.typical[SPREAD, place], turn))


def least_tolerance(model: Predictor, place: int) -> float:
    return _LEAST_SHARE_OF_RANGE * usual_range(model, place)


def wander_of(model: Predictor, unit: str | None = None, frame: np.ndarray | None = None) -> Wander:
    """Of that unit, or else of the typical one. The model has a baseline. ``frame`` is as in encoding.py."""
    baseline = model.baseline
    assert baseline
    norms = baseline.series[LEVEL.name]
    peaks = _peaks(norms)
    measured = norms.wander_sizes[~np.isnan(norms.wander_sizes)]
    typical = float(np.median(measured)) if len(measured) else 2 * norms.period_sd
    if not norms.offsets_measured:  # then only the wander within a period is known
        typical = min(typical, float(peaks.min()) / 2)
    tolerance = max(_TIMES_WANDER * typical, least_tolerance(model, -1))

    place = baseline.index_of.get(unit or "", len(norms.wander_sizes))
    size = 1.0
    if model.encoding.unlike and frame is not None:
        size = float(model.encoding.stretch(model.encoding.without_dead(frame))[-1])
        tolerance *= size
    elif place < len(norms.wander_sizes) and norms.wander_sizes[place] > typical > 0:
        size = min(float(norms.wander_sizes[place]) / typical, _MOST_TIMES_TYPICAL)
        tolerance = max(tolerance, _TIMES_WANDER * typical * size)
    period_blocks = baseline.period_blocks if norms.offsets_measured else 0.0
    return Wander(typical * size, tolerance, period_blocks, (peaks * size).tolist())


def _peaks(norms: Norms) -> np.ndarray:
    """``Wander.peaks`` of the typical unit. A length that was not measured gets the last one that was."""
    limits = limit_at(norms.sudden, 0.05)
    peaks = limits[TO_NORMAL] if norms.offsets_measured else np.minimum(limits[TO_NORMAL], limits[TO_PERIOD])
    peaks = np.minimum.accumulate(peaks)
    return np.where(np.isfinite(peaks), peaks, 2 * norms.scatter)
