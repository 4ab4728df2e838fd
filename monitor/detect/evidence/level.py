"""Evidence that a sensor reads too high or too low: its residuals have shifted."""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.averages import TO_FLEET
from monitor.detect.evidence.limits import Norms, without_limits
from monitor.detect.evidence.protocol import Healthy, History, Reason, Situation, Tolerance, Update
from monitor.detect.evidence.series import follow_series, inputs_for
from monitor.detect.meaning import residual_meaning
from monitor.state import TableSchema
from monitor.stats.runs import Runs
from monitor.stats.tails import robust_rms

# Twin sensors can agree to the last digit, and a steady one can keep to it. But none is accurate to less than these.
_LEAST_SHARE_OF_RANGE = 0.005  # of a unit's readings
_LEAST_SHARE_OF_READING = 0.001


class Level:
    schema = TableSchema(
        name="level", per_target=True, columns=shifts.STATE_COLUMNS, meaning=residual_meaning, version=2
    )
    share = 0.9  # most real faults are shifts

    def measure(self, history: History) -> Healthy:
        served = history.served[~np.isnan(history.served["level"])]
        units = Runs(served["slot"])
        centre = np.median(units.means(served["level"], served["widening"] ** -2))
        noise_scale = np.median(served["scale"])
        by_unit = np.split(history.values[:, -1], Runs(history.blocks["slot"]).first[1:])
        usual_range = np.median([np.ptp(np.quantile(readings, [0.01, 0.99])) for readings in by_unit])
        usual_reading = np.median(np.abs(history.values[:, -1]))
        least_shift = max(_LEAST_SHARE_OF_RANGE * usual_range, _LEAST_SHARE_OF_READING * usual_reading)
        held_out = history.blocks["level"][~np.isnan(history.blocks["level"])]
        scatter = robust_rms(served["level"] - units.spread(units.medians(served["level"])))
        return without_limits(np.zeros((len(history.units), 3))).stored() | {
            "centre": np.array(centre),
            "noise_scale": np.array(noise_scale),
            "model_error": np.array(noise_scale * robust_rms(held_out - centre)),
            "scatter": np.array(scatter),  # of single blocks around their unit's level
            "least_shift": np.array(least_shift / noise_scale),
            "usual_roughness": np.array(max(np.quantile(np.nan_to_num(history.blocks["roughness"]), 0.95), scatter)),
            "alone": np.array(history.alone),
        }

    def limits(self, healthy: Healthy, tolerance: Tolerance) -> np.ndarray:
        least = float(healthy["least_shift"] * healthy["noise_scale"])
        limits = Norms.of(healthy).limits(tolerance, (least, least))
        limits["usual_roughness"] = healthy["usual_roughness"]
        return limits

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        level = blocks["level"] - healthy["centre"]
        with_peers = ~np.isnan(situation.common)
        common = np.where(with_peers, situation.common, situation.fleet_shift)
        # The peers' common level is taken off, up to its largest in the history. If it is larger still, a unit may have
        # followed the rest of it or not, so any level in between counts as normal.
        ordinary = with_peers * np.clip(common, -situation.largest_common, situation.largest_common)
        beyond = common - ordinary
        excused = ordinary + np.clip(level - ordinary, np.minimum(beyond, 0), np.maximum(beyond, 0))
        inputs = inputs_for(blocks, level - excused, situation)
        inputs["to_target"] = blocks["scale"]
        inputs["roughness"] = blocks["roughness"]
        inputs["held"] &= ~with_peers
        if situation.largest_common:
            # Without peers, all the weather stays in the value.
            inputs["widening"] *= np.where(with_peers, 1.0, healthy["alone"])
        limits = situation.remembered(self.limits, healthy)
        return follow_series(rows, inputs, healthy, limits, situation, (Reason.HIGH, Reason.LOW))


def usual_reach(healthy: Healthy) -> float:
    """How far from the fleet's normal, in noise scales, a healthy unit commonly gets over a few hundred records."""
    return float(min(healthy["typical"][TO_FLEET, :3].min(), healthy["scatter"] + healthy["unit_sd"]))
