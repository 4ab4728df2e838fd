"""Faults injected into real flights and turbines, and a simple method to compare with."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GroupKFold, cross_val_predict

from benchmarks.common import with_column
from benchmarks.detection.verdicts import verdicts_on
from benchmarks.tasks import Split
from monitor.ingest.batch import Batch
from monitor.model import Model

_AVERAGE_RECORDS = 600  # of the simple method: ten minutes of flight


@dataclass(frozen=True)
class Fault:
    sensor: str
    change: Callable[[np.ndarray], np.ndarray]  # of one flight's readings
    reason: str

    def injected(self, split: Split) -> Batch:
        column = split.test.values[:, split.settings.fields.index(self.sensor)].copy()
        for unit in set(split.test.unit):
            column[split.test.unit == unit] = self.change(column[split.test.unit == unit])
        return with_column(split.test, split.settings, self.sensor, column)


def _frozen_from_the_middle(column: np.ndarray) -> np.ndarray:
    middle = len(column) // 2
    return np.where(np.arange(len(column)) < middle, column, column[middle])


def _with_noise(column: np.ndarray) -> np.ndarray:
    return column + np.random.default_rng(len(column)).normal(0, 1, len(column))


FLIGHT_FAULTS = {
    "Fuel flow 5% high": Fault("E1_FFlow", lambda column: column * 1.05, "high"),
    "RPM 3% low": Fault("E1_RPM", lambda column: column * 0.97, "high"),
    "Fuel flow frozen from mid-flight": Fault("E1_FFlow", _frozen_from_the_middle, "stuck"),
    "Fuel flow with 1 gal/h of noise": Fault("E1_FFlow", _with_noise, "noisy"),
}
AIRLINE_FAULT = Fault("FF_1", lambda column: column * 1.05, "high")


def flights_with(fault: Fault, split: Split, models: list[Model]) -> dict:
    """The flights that end with an open verdict, and of those, the ones with the right reason and first suspect."""
    verdicts = verdicts_on(split, models, fault.injected(split))
    verdicts = verdicts[verdicts["open"] & (verdicts["target"] == split.settings.targets[0].name)]
    latest = verdicts.drop_duplicates("unit", keep="last")
    return {
        "found": len(latest),
        "right reason": int((latest["reason"] == fault.reason).sum()),
        "right suspect": int((latest["suspect"] == fault.sensor).sum()),
    }


def moving_average_baseline(split: Split) -> Callable[[Batch], int]:
    """A simple method for the flights, which returns how many flights of a batch it alarms on.

    It is boosted trees on the same features, and a moving average of their residuals. The threshold is the largest
    that this average gets on the training flights, each held out in turn.
    """
    (target,) = split.settings.targets

    def airborne(batch: Batch) -> pd.DataFrame:
        return pd.DataFrame(batch.values, batch.unit, split.settings.fields).query("IAS > 50").dropna()

    def largest_averages(residuals: pd.Series) -> pd.Series:
        return residuals.groupby(level=0).agg(lambda own: own.rolling(_AVERAGE_RECORDS).mean().abs().max())

    training = airborne(split.training)
    features = training[target.features]
    observed = training[target.name]
    trees = HistGradientBoostingRegressor(random_state=0)
    held_out = cross_val_predict(trees, features, observed, groups=training.index, cv=GroupKFold(9))
    threshold = largest_averages(observed - held_out).max()
    trees.fit(features, observed)

    def alarms(batch: Batch) -> int:
        test = airborne(batch)
        return int((largest_averages(test[target.name] - trees.predict(test[target.features])) > threshold).sum())

    return alarms


def power_loss(split: Split, models: list[Model], turbine: str, start: float) -> tuple[float, int]:
    """The days of operation until a 10% loss is found, and the verdicts on other turbines."""
    winter = split.test
    power = winter.values[:, split.settings.fields.index("P_avg")]
    hit = (winter.unit == turbine) & (winter.time >= start)
    verdicts = verdicts_on(
        split, models, with_column(winter, split.settings, "P_avg", np.where(hit, 0.9 * power, power))
    )
    own = verdicts["unit"] == turbine
    found = verdicts.loc[own & (verdicts["opened"] >= start), "opened"].min()
    days = np.inf if np.isnan(found) else (hit & (power > 0) & (winter.time <= found)).sum() / 144
    return float(days), int((~own).sum())


def power_losses(split: Split, models: list[Model], shares: tuple[float, ...] = (0, 0.25, 0.5, 0.75)) -> dict:
    """A loss in each turbine in turn, from each of these shares of its winter on."""
    winter = split.test
    results = [
        power_loss(split, models, turbine, start)
        for turbine in sorted(set(winter.unit))
        for start in np.quantile(winter.time[winter.unit == turbine], shares)
    ]
    days = np.array([days for days, _ in results])
    return {
        "found": int(np.isfinite(days).sum()),
        "days": float(np.median(days)),
        "slowest": float(days.max()),
        "others": sum(others for _, others in results),
    }
