"""Evidence that a sensor has become noisy, or unnaturally quiet: the steps between its residuals have changed in size.

It follows the logarithm of the steps, as Yap does with realized volatility, since that is far nearer to Gaussian.
"""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.limits import Norms, without_limits
from monitor.detect.evidence.protocol import Healthy, History, Reason, Situation, Tolerance, Update
from monitor.detect.evidence.series import follow_series, inputs_for
from monitor.detect.meaning import residual_meaning
from monitor.state import TableSchema
from monitor.stats.runs import Runs

# A coarse sensor often repeats its value, so this share of a usual step is added before the logarithm is taken.
_SMALLEST_STEP = 0.25
_ROUNDING = 1e-6  # of a reading: history is kept in float32, which is all the noise that a computed field has
# Rough air or gusty weather changes the steps by less than these factors, however lasting it is.
_LEAST_RISE = np.log(1.8)
_LEAST_FALL = np.log(3.0)


class Noise:
    schema = TableSchema(
        name="noise", per_target=True, columns=shifts.STATE_COLUMNS, meaning=residual_meaning, version=2
    )
    share = 0.1

    def measure(self, history: History) -> Healthy:
        served = history.served[~np.isnan(history.served["roughness"])]
        if not len(served):
            return {}
        roughness = served["roughness"]
        smallest = _SMALLEST_STEP * np.mean(np.minimum(roughness, np.quantile(roughness, 0.95))) + 1e-6
        smallest = max(smallest, _ROUNDING * np.median(np.abs(served["expected"]) / served["scale"]))
        return without_limits(np.zeros((len(history.units), 3))).stored() | {
            "centre": np.array(np.median(Runs(served["slot"]).means(np.log(roughness + smallest)))),
            "smallest_step": np.array(smallest),
            "noise_scale": np.array(1.0),  # a logarithm has no unit to convert when the model changes
            "model_error": np.array(0.0),
        }

    def limits(self, healthy: Healthy, tolerance: Tolerance) -> np.ndarray:
        limits = Norms.of(healthy).limits(tolerance, (_LEAST_RISE, _LEAST_FALL))
        limits["usual_roughness"] = np.inf
        return limits

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        # An inverter that gives nothing misses by as much as the clouds vary. So noise is not judged during a shift.
        inputs = inputs_for(blocks, np.where(situation.changing, np.nan, log_roughness(blocks, healthy)), situation)
        # Likewise, a unit that has always been off may be noisier than the fleet, though not than its own past.
        inputs["accepted"] |= situation.explained
        limits = situation.remembered(self.limits, healthy)
        update = follow_series(rows, inputs, healthy, limits, situation, (Reason.NOISY, Reason.STUCK))
        update.alarms["deviation"] = 0  # noise has none
        return update


def log_roughness(blocks: np.ndarray, healthy: Healthy | None) -> np.ndarray:
    """For each block, 0 at the fleet's normal. NaN where that is not known."""
    if healthy is None:
        return np.full(len(blocks), np.nan)
    return np.log(blocks["roughness"] + healthy["smallest_step"]) - healthy["centre"]
