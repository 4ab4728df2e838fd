"""Puts units' normals in the terms of a model that is new to them.

A retrained model may have learned a slow fault, so its idea of a unit never replaces the unit's own. The normal only
moves by as much as the predictions have. Each model of a *lineage* holds the sum of those moves since the first one, so
a unit may skip models, or go back to an earlier one.
"""

import numpy as np

from monitor.detect.alarms import FLEET, OWN
from monitor.detect.baseline import Baseline, Norms
from monitor.ledger.normal import MOST_WEIGHT, move_normal

FAR_WORSE = 1.4  # what a model said of the units is dropped if its error is so many times its successor's


def meet_baseline(rows: np.ndarray, slots: np.ndarray, places: np.ndarray, baseline: Baseline, norms: Norms) -> None:
    """``rows`` are those of one series. ``places`` has each of the ``slots``' index in ``baseline.units``, or -1."""

    def of_units(column: np.ndarray, otherwise: float) -> np.ndarray:
        return np.append(column, otherwise)[places]

    before = rows[slots]
    lineage = baseline.lineage or baseline.stamp
    is_related = before["lineage"] == lineage
    carried = of_units(norms.carried, 0.0)
    move_normal(rows, slots, before["normal"] - is_related * (carried - before["carried"]))

    # A unit takes the model's normal if that rests on more, unless an alarm or a person has had a say in its own.
    weight = np.minimum(of_units(norms.normal_weights, 0.0), MOST_WEIGHT)
    is_better = (weight > before["normal_weight"]) & ~is_related
    is_better |= before["model_error"] > FAR_WORSE * baseline.model_error
    takes = is_better & (before["side"][:, OWN] == 0) & (before["side"][:, FLEET] == 0) & (before["adopted"] == 0)
    move_normal(rows, slots[takes], of_units(norms.normals, 0.0)[takes], weight[takes])
    rows["averages"][slots[takes]] = 0
    rows["trend_ratio"][slots[takes]] = 0

    rows["wander"][slots] = of_units(norms.wanders, 1.0)
    rows["baseline"][slots] = baseline.stamp
    rows["lineage"][slots] = lineage
    rows["carried"][slots] = carried
    rows["model_error"][slots] = baseline.model_error
