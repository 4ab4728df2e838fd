"""Readies a retrained model to take over: it inherits what its sample can't show. See detect/succession.py."""

from dataclasses import replace

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.detect.series import LEVEL
from monitor.detect.succession import FAR_WORSE
from monitor.model import Model
from monitor.settings import Settings
from monitor.stats.runs import Runs
from monitor.training.draft import residuals_of, unit_means
from monitor.training.encoding_fit import with_frames_of
from monitor.training.self_check import FEWEST_PERIODS, with_limits, with_units
from monitor.training.training_set import TrainingSet, UnitRows


def succeeding(model: Model, serving: Model, data: TrainingSet, periods: UnitRows | None, settings: Settings) -> Model:
    """``data`` is the ``model``'s sample, and ``periods`` are the healthy PERIODs that ``serving`` knows of."""
    present = np.unique(data.rows["unit"])
    absent = serving.unit_offsets.keys() - {data.units[code] for code in present}
    model = replace(
        model,
        encoding=with_frames_of(model.encoding, serving.encoding),
        corrections=model.corrections.plus(serving.corrections, absent),
        unit_offsets={name: serving.unit_offsets[name] for name in sorted(absent)} | model.unit_offsets,
    )
    old = serving.baseline
    if model.baseline is None or old is None:
        return model
    new = with_units(model.baseline, [*old.units, *(periods.units if periods else [])])
    moved = np.zeros(len(new.units))
    moved[present] = _moves(model, serving, data)[present]

    if periods and old.model_error <= FAR_WORSE * new.model_error:
        new = _with_limits_of(periods, moved, new, settings)
    if old.hours > model.baseline.hours:  # a sample has too few long stretches to show how long a sensor stands still
        new = replace(new, still_limits=old.still_limits)
    carried = moved + np.append(old.series[LEVEL.name].carried, 0.0)[old.places_of(new.units)]
    series = new.series | {LEVEL.name: replace(new.series[LEVEL.name], carried=carried)}
    return replace(model, baseline=replace(new, series=series, lineage=old.lineage or old.stamp))


def _moves(model: Model, serving: Model, data: TrainingSet) -> np.ndarray:
    """For each of ``data.units``: how much more the ``model`` predicts for good, beside the typical unit.

    What all units share is a change of the fleet, and rightly learned. What a single period shows may be owed to its
    conditions, so one of each unit's periods counts for nothing.
    """
    units = Runs(data.rows["unit"])
    periods = data.periods()
    means = unit_means(data, residuals_of(model, data).expected - residuals_of(serving, data).expected)[units.keys]
    moves = np.zeros(len(data.units))
    moves[units.keys] = (means - np.median(means)) * (1 - 1 / (periods[units.last] - periods[units.first] + 1))
    return moves


def _with_limits_of(periods: UnitRows, moved: np.ndarray, baseline: Baseline, settings: Settings) -> Baseline:
    """Unless they show no more than the sample did. ``moved`` is how far each unit's predictions have."""
    rows = periods.rows.copy()
    rows["unit"] = baseline.places_of(periods.units)[rows["unit"]]
    is_level = rows["series"] == 0
    if (
        is_level.sum() < FEWEST_PERIODS
        or rows["blocks"][is_level].sum() < 2 * baseline.period_count * baseline.period_blocks
    ):
        return baseline
    for name in ("mean", "normal"):
        rows[name] -= moved[rows["unit"]] * is_level
    rows = rows[np.lexsort((rows["time"], rows["unit"], rows["series"]))]
    measured = with_limits(baseline, rows, np.zeros(len(moved)), settings)
    if measured is None:
        return baseline
    # The periods are from the earlier model's centre, and the sample has given this one's.
    series = {name: replace(norms, centre=baseline.series[name].centre) for name, norms in measured.series.items()}
    return replace(measured, series=series)
