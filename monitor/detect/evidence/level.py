"""Evidence that a sensor reads too high or too low: its residuals have shifted."""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.protocol import Healthy, History, Reason, Situation, Tolerance, Update
from monitor.detect.evidence.series import follow_series, inputs_for
from monitor.detect.evidence.spreads import Spreads, measure_spreads
from monitor.detect.meaning import residual_meaning
from monitor.state import TableSchema
from monitor.stats.runs import Runs

_LONE_PEER = 0.5  # of what a fleet of peers is worth: two units that differ do not tell which has moved
_STORM = 0.5  # of the largest common level; what lies beyond hits units so unequally that it adds as much scatter
# Of a unit's range of readings. Twin sensors can agree to the last digit, but none is accurate to less than this.
_LEAST_SHIFT = 0.005
_RUNNING_SHARE = 0.6  # of the roughest single blocks, that a running mean of healthy ones reaches


class Level:
    schema = TableSchema(name="level", per_target=True, columns=shifts.STATE_COLUMNS, meaning=residual_meaning)
    share = 0.9  # most real faults are shifts

    def measure(self, history: History) -> Healthy:
        spreads = measure_spreads(history, history.blocks["level"], history.served["level"], history.common)
        if spreads is None:
            return {}
        by_unit = np.split(history.values[:, -1], Runs(history.blocks["slot"]).first[1:])
        usual_range = np.median([np.ptp(np.quantile(readings, [0.01, 0.99])) for readings in by_unit])
        roughest = np.quantile(np.nan_to_num(history.blocks["roughness"]), 0.95)
        return spreads.stored() | {
            "least_shift": np.array(_LEAST_SHIFT * usual_range / spreads.noise_scale),
            "usual_roughness": np.array(_RUNNING_SHARE * roughest),
        }

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        spreads = Spreads.of(healthy)
        level = blocks["level"] - spreads.centre
        with_peers = ~np.isnan(situation.common)
        common = np.where(with_peers, situation.common, situation.fleet_shift)
        # Ordinary weather is taken off. Beyond that, moving with the others is no evidence, nor is staying behind.
        ordinary = with_peers * np.clip(common, -situation.largest_common, situation.largest_common)
        beyond = common - ordinary
        excused = ordinary + np.clip(level - ordinary, np.minimum(beyond, 0), np.maximum(beyond, 0))
        inputs = inputs_for(blocks, level - excused, situation)
        inputs["to_target"] = blocks["scale"]
        # Icing or a storm does not hit all units alike.
        inputs["doubt"] = with_peers * np.maximum(np.abs(common) - _STORM * situation.largest_common, 0)
        inputs["roughness"] = blocks["roughness"]
        inputs["with_peers"] = with_peers * np.where(situation.peers > 2, 1.0, _LONE_PEER)
        inputs["held"] &= ~with_peers
        limits = spreads.limits(situation.tolerance)
        limits["least_rise"] = healthy["least_shift"]
        limits["least_fall"] = healthy["least_shift"]
        limits["usual_roughness"] = healthy["usual_roughness"]
        return follow_series(rows, inputs, spreads, limits, situation, (Reason.HIGH, Reason.LOW))


def usual_limit(healthy: Healthy, tolerance: Tolerance) -> float:
    """The shift, in noise scales, that sets a unit apart from the fleet within a few hundred records."""
    limits = Spreads.of(healthy).limits(tolerance.part(Level.share))[0]
    return float(limits["fleet_unit"] * limits["fleet_limit"][shifts.ALONE, :4].min())
