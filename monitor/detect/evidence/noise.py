"""Evidence that a sensor has become noisy, or unnaturally quiet: the steps between its residuals have changed in size.

It follows the logarithm of the steps, as Yap does with realized volatility, since that is far nearer to Gaussian.
"""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.protocol import Healthy, History, Reason, Situation, Update
from monitor.detect.evidence.series import follow_series, inputs_for
from monitor.detect.evidence.spreads import Spreads, measure_spreads
from monitor.detect.meaning import residual_meaning
from monitor.state import TableSchema

# A coarse sensor often repeats its value, so this share of a usual step is added before the logarithm is taken.
_SMALLEST_STEP = 0.25
_ROUNDING = 1e-6  # of a reading: history is kept in float32, which is all the noise that a computed field has
# Rough air or gusty weather changes the steps by less than these factors, however lasting it is.
_LEAST_RISE = np.log(1.8)
_LEAST_FALL = np.log(3.0)


class Noise:
    schema = TableSchema(name="noise", per_target=True, columns=shifts.STATE_COLUMNS, meaning=residual_meaning)
    share = 0.1

    def measure(self, history: History) -> Healthy:
        roughness = history.blocks["roughness"]
        if np.isnan(roughness).all():
            return {}
        smallest = _SMALLEST_STEP * np.nanmean(np.minimum(roughness, np.nanquantile(roughness, 0.95))) + 1e-6
        rounding = _ROUNDING * np.median(np.abs(history.blocks["expected"]) / history.blocks["scale"])
        smallest = max(smallest, rounding)
        held_out = np.log(roughness + smallest)
        served = np.log(history.served["roughness"] + smallest)
        spreads = measure_spreads(history, held_out, served, np.full(len(served), np.nan))
        return spreads.stored() | {"smallest_step": np.array(smallest)} if spreads else {}

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        spreads = Spreads.of(healthy)
        # A large shift drags the steps along: an inverter that gives nothing misses by as much as the clouds vary.
        inputs = inputs_for(blocks, np.where(situation.changing, np.nan, log_roughness(blocks, healthy)), situation)
        # So a unit that has always been off may be noisier than the fleet, though not than its own past.
        inputs["accepted"] |= situation.explained
        limits = spreads.limits(situation.tolerance)
        limits["least_rise"] = _LEAST_RISE
        limits["least_fall"] = _LEAST_FALL
        limits["noise_scale"] = 1  # a logarithm has no unit to convert when the model changes
        update = follow_series(rows, inputs, spreads, limits, situation, (Reason.NOISY, Reason.STUCK))
        update.alarms["deviation"] = 0
        return update


def log_roughness(blocks: np.ndarray, healthy: Healthy | None) -> np.ndarray:
    """For each block, 0 at the fleet's normal. NaN where that is not known."""
    if healthy is None:
        return np.full(len(blocks), np.nan)
    return np.log(blocks["roughness"] + healthy["smallest_step"]) - healthy["centre"]
