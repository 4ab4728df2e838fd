"""Hands a fit's residuals to the detector, which learns from them what healthy units look like."""

from dataclasses import replace

import numpy as np

from monitor.detect.baseline import Baseline, measure_baseline, sensor_columns
from monitor.detect.blocks import Residuals
from monitor.settings import Target
from monitor.training.training_set import TrainingSet

# For each record: what the fleet's function predicts, without any unit's offset, and the noise scale there.
Prediction = tuple[np.ndarray, np.ndarray]


def baseline_of(
    data: TrainingSet, target: Target, usual: np.ndarray, held_out: Prediction, served: Prediction | None
) -> Baseline | None:
    """``held_out`` is by models that had not seen each record's cycle, and ``served`` by the one that will serve.

    ``served`` is None if that one overfits. ``usual`` masks the records of units whose offset is ordinary.
    """

    def residuals(predicted: np.ndarray, scale: np.ndarray) -> Residuals:
        unit = data.rows["unit"].astype(np.int64)
        return Residuals(
            unit, data.rows["time"].copy(), data.rows["cycle"].copy(), predicted, scale, data.observed - predicted
        )

    values = sensor_columns(data.values, target)
    own = None if served is None else residuals(*served)
    baseline = measure_baseline(data.units, data.rows["count"], usual, values, residuals(*held_out), own)
    return baseline and replace(baseline, fleet_size=min(baseline.fleet_size, data.fleet_size()))
