"""Evidence that a sensor reads too high or too low: its residuals have shifted."""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.protocol import Healthy, History, Reason, Situation, Update
from monitor.detect.evidence.series import follow_series, inputs_for
from monitor.detect.evidence.spreads import Spreads, measure_spreads
from monitor.detect.meaning import residual_meaning
from monitor.state import TableSchema

_ABNORMAL_ROUGHNESS = 0.98  # the quantile of healthy blocks' roughness beyond which it loosens the limits


class Level:
    schema = TableSchema(name="level", per_target=True, columns=shifts.STATE_COLUMNS, meaning=residual_meaning)
    share = 0.75  # most real faults are shifts

    def measure(self, history: History) -> Healthy:
        spreads = measure_spreads(history, history.blocks["level"], history.served["level"], history.common)
        if spreads is None:
            return {}
        roughness = history.blocks["roughness"]
        roughness = roughness[~np.isnan(roughness)]
        usual = np.quantile(roughness, _ABNORMAL_ROUGHNESS) if len(roughness) else np.inf
        return spreads.stored() | {"usual_roughness": np.array(usual)}

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        spreads = Spreads.of(healthy)
        level = blocks["level"] - spreads.centre
        with_peers = ~np.isnan(situation.common)
        # Where most of the fleet has moved, moving with it is no evidence. Nor is staying behind.
        excused = np.clip(level, min(situation.fleet_shift, 0), max(situation.fleet_shift, 0))
        inputs = inputs_for(blocks, level - np.where(with_peers, situation.common, excused), situation)
        inputs["to_target"] = blocks["scale"]
        inputs["roughness"] = np.fmax(blocks["roughness"] - healthy["usual_roughness"], 0)
        inputs["with_peers"] = with_peers
        inputs["held"] &= ~with_peers
        limits = spreads.limits(situation.false_per_record)
        return follow_series(rows, inputs, spreads, limits, situation, (Reason.HIGH, Reason.LOW))


def usual_limit(healthy: Healthy, false_per_record: float) -> float:
    """The shift, in noise scales, that sets a unit apart from the fleet within a few hundred records."""
    limits = Spreads.of(healthy).limits(Level.share * false_per_record)[0]
    return float(limits["fleet_unit"] * limits["fleet_limit"][shifts.ALONE, :4].min())
