"""The reference tasks: for each, the settings, and which records are for training and which for testing.

docs/results.md says where each data set comes from. Settings that are not named here are the defaults.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.common import DATA, SUMMER, WINTER, changed, configured, flight_fold, read
from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.offline.history import fit_on_history
from monitor.settings import Settings

PUMP_TARGETS = ["Volume Flow RateRMS", "Accelerometer1RMS", "Accelerometer2RMS"]
PUMP_TRAINING_ROWS = 400  # as on SKAB's leaderboard
HEALTHY_FLIGHTS_LEFT = 125  # a turbofan with more flights left than this counts as healthy


@dataclass(frozen=True)
class Split:
    name: str
    settings: Settings
    training: Batch
    test: Batch
    truth: pd.DataFrame | None = None  # the source's columns, a row for each test record

    def fit(self, seed: int = 0, n_jobs: int = 1) -> list[Model]:
        return fit_on_history(changed(self.settings, model={"seed": seed}), [self.training], n_jobs)


def batch_of(settings: Settings, frame: pd.DataFrame) -> Batch:
    """``frame`` has the configured fields, ``unit``, and ``time`` in seconds."""
    n = len(frame)
    return Batch(
        frame["unit"].to_numpy(object),
        np.full(n, "", object),
        frame["time"].to_numpy(float, copy=True),
        np.zeros(n, np.int64),
        np.array(frame[settings.fields].to_numpy(float), order="C"),
        np.arange(n),
        np.full(n, -1),
    )


def _seconds(column: pd.Series) -> pd.Series:
    return (pd.to_datetime(column) - pd.Timestamp(0)).dt.total_seconds()


def _settings(targets: list[str], features: list[str], **records: object) -> Settings:
    return Settings(
        records={"unit": "unit", "time": "time", **records},
        targets=[{"name": name, "features": features} for name in targets],
    )


@cache
def flights() -> list[Split]:
    """Twelve Cessna 172 flights in four folds."""
    settings = configured("flights")
    folds = [flight_fold(fold) for fold in range(4)]
    return [
        Split(f"flights-{fold}", settings, read(settings, training), read(settings, test))
        for fold, (training, test) in enumerate(folds)
    ]


@cache
def wind() -> list[Split]:
    settings = configured("wind")
    return [Split("wind", settings, read(settings, [SUMMER]), read(settings, [WINTER]))]


@cache
def airline() -> list[Split]:
    """Six flights of a regional jet in three folds."""
    settings = configured("airline")
    paths = sorted((DATA / "airline-flights").glob("*.parquet"))
    splits = []
    for fold in range(3):
        test = paths[fold::3]
        training = [path for path in paths if path not in test]
        splits.append(Split(f"airline-{fold}", settings, read(settings, training), read(settings, test)))
    return splits


def _solar_month(plant: int, month: str) -> pd.DataFrame:
    frame = pd.read_csv(DATA / "solar-plants" / f"plant-{plant}-{month}.csv.gz")
    frame = frame.assign(unit=frame["SOURCE_KEY"], time=_seconds(frame["DATE_TIME"]))
    return frame.sort_values("time", kind="stable", ignore_index=True)


@cache
def solar() -> list[Split]:
    """Two plants, each trained on May as it is, outages included, and tested on June."""
    weather = ["IRRADIATION", "MODULE_TEMPERATURE", "AMBIENT_TEMPERATURE"]
    settings = _settings(["AC_POWER"], weather, active_when={"IRRADIATION": {"above": 0.05}})
    splits = []
    for plant in (1, 2):
        may = _solar_month(plant, "may")
        june = _solar_month(plant, "june")
        splits.append(Split(f"solar-{plant}", settings, batch_of(settings, may), batch_of(settings, june), june))
    return splits


def pump_run(name: str) -> pd.DataFrame:
    frame = pd.read_csv(DATA / "pump-rig" / f"{name}.csv.gz", sep=";")
    return frame.assign(unit=name, time=_seconds(frame["datetime"]))


@cache
def pump() -> list[Split]:
    """Seventeen runs, each with one induced fault. The whole runs are scored, the training rows too."""
    settings = _settings(PUMP_TARGETS, ["Current", "Voltage", "Pressure"])
    names = sorted(path.name.removesuffix(".csv.gz") for path in (DATA / "pump-rig").glob("*.csv.gz"))
    runs = [pump_run(name) for name in names if name != "anomaly-free"]
    training = pd.concat([run[:PUMP_TRAINING_ROWS] for run in runs], ignore_index=True)
    test = pd.concat(runs, ignore_index=True)
    return [Split("pump", settings, batch_of(settings, training), batch_of(settings, test), test)]


def healthy_pump() -> Batch:
    """The long run without a fault."""
    return batch_of(pump()[0].settings, pump_run("anomaly-free"))


@cache
def turbofans() -> list[Split]:
    """NASA's simulated engines: trained on the healthy flights of 40, and tested on 20 more until they fail."""
    settings = _settings(["T50"], ["alt", "mach"], cycle_gap="2d")
    frame = pd.read_csv(DATA / "turbofans" / "fd001.csv.gz")
    frame["unit"] = frame["engine"].astype(str)
    frame["time"] = 3600.0 * (251 * frame["engine"] + 6 * frame["flight"])
    frame["flights_left"] = frame.groupby("engine")["flight"].transform("max") - frame["flight"]
    frame = frame.sort_values("time", kind="stable")
    training = frame[(frame["engine"] <= 40) & (frame["flights_left"] > HEALTHY_FLIGHTS_LEFT)]
    test = frame[frame["engine"] > 40].reset_index(drop=True)
    return [Split("turbofans", settings, batch_of(settings, training), batch_of(settings, test), test)]


TASKS: dict[str, Callable[[], list[Split]]] = {
    task.__name__: task for task in (pump, solar, turbofans, airline, flights, wind)
}
