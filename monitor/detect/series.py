"""The series that the sudden and the trend test follow: a sensor's level, and its noise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.detect.alarms import Reason
from monitor.detect.baseline import Baseline
from monitor.detect.shifts import SERIES_COLUMNS
from monitor.fleet import recent
from monitor.ledger.meaning import residual_meaning
from monitor.state import TableSchema


@dataclass(frozen=True)
class Series:
    """Attributes:
    name: Of its state and its Norms.
    values: Gives a number for each BLOCK, or NaN.
    reasons: For a rise and for a fall.
    share: Its part of the tolerated false alarms.
    least: The smallest rise and fall that matter. The level's follow from the readings.
    shared_as: Its place among the values that units tell the fleet, if it has one.
    """

    name: str
    values: Callable[[np.ndarray, Baseline], np.ndarray]
    reasons: tuple[Reason, Reason]
    share: float
    least: tuple[float, float] = (0.0, 0.0)
    shared_as: int | None = None

    @cached_property
    def schema(self) -> TableSchema:
        return TableSchema(name=self.name, per_target=True, columns=SERIES_COLUMNS, meaning=residual_meaning, version=3)


def _level(blocks: np.ndarray, baseline: Baseline) -> np.ndarray:
    return blocks["level"].astype(float)


def _log_roughness(blocks: np.ndarray, baseline: Baseline) -> np.ndarray:
    """Yap's realized volatility, whose logarithm is far nearer to Gaussian. A coarse sensor often repeats its value."""
    roughness = blocks["roughness"].astype(float)
    if baseline.steady_scale:
        roughness *= blocks["scale"] / baseline.series["level"].noise_scale
    return np.log(roughness + baseline.smallest_step)


LEVEL = Series("level", _level, (Reason.HIGH, Reason.LOW), share=0.9, shared_as=recent.LEVEL)
# Rough air or gusty weather changes the steps by less than these factors, however lasting it is.
NOISE = Series(
    "noise", _log_roughness, (Reason.NOISY, Reason.STUCK), 0.1, (np.log(1.8), np.log(3.0)), shared_as=recent.NOISE
)

# A series is not judged while an earlier one is changing: an inverter that gives nothing misses as the clouds vary.
SERIES = [LEVEL, NOISE]
