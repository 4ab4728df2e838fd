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
from monitor.training.self_check import FEWEST_PERIODS, settings_of_check, with_limits, with_units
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

    is_refreshed = model.provenance.refreshes > 0
    if is_refreshed:  # it has the serving model's baseline
        level = new.series[LEVEL.name]
        series = new.series | {LEVEL.name: replace(level, normals=level.normals - moved)}
        new = replace(new, series=series, periods=_less(new.periods, moved))
    if periods and old.model_error <= FAR_WORSE * new.model_error:
        least_blocks = new.period_count * new.period_blocks * (1 if is_refreshed else 2)
        check = settings_of_check(settings, settings.target(model.target))
        new = _with_limits_of(periods, moved, new, least_blocks, check)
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


def _less(periods: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The PERIODs as they would be if each unit's predictions had ``moved``."""
    periods = periods.copy()
    for name in ("mean", "normal"):
        periods[name] -= moved[periods["unit"]] * (periods["series"] == 0)
    return periods


def _with_limits_of(
    periods: UnitRows, moved: np.ndarray, baseline: Baseline, least_blocks: float, settings: Settings
) -> Baseline:
    """Unless they have too few blocks to show more than the ``baseline`` rests on."""
    rows = periods.rows.copy()
    rows["unit"] = baseline.places_of(periods.units)[rows["unit"]]
    is_level = rows["series"] == 0
    if is_level.sum() < FEWEST_PERIODS or rows["blocks"][is_level].sum() < least_blocks:
        return baseline
    rows = _less(rows, moved)[np.lexsort((rows["time"], rows["unit"], rows["series"]))]
    measured = with_limits(baseline, rows, np.zeros(len(moved)), settings)
    if measured is None:
        return baseline
    # The periods are from the earlier model's centre, and the sample has given this one's.
    series = {name: replace(norms, centre=baseline.series[name].centre) for name, norms in measured.series.items()}
    return replace(measured, series=series)
