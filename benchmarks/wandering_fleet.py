"""Simulated turbines that wander for weeks, have seasons, and share weather that no sensor measures.

The first year is the history, and the second is scored. There is a record every ten minutes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

TARGETS = {"power": ["wind", "temperature"], "bearing": ["power", "temperature"]}
CUT_IN = 3.5  # m/s
START = 1_735_689_600.0  # 2025-01-01
DAY = 86_400
YEAR = 365  # days

_TURBINES = 12
_RECORDS_A_DAY = 144
_RECORDS = 2 * YEAR * _RECORDS_A_DAY


@dataclass(frozen=True)
class Fault:
    unit: str
    field: str
    day: int  # of the scored year. It lasts from then on.
    offset: float = 0.0
    gain: float = 0.0
    growth: float = 0.0  # of the offset, in a day

    @property
    def start(self) -> float:
        return START + (YEAR + self.day) * DAY


FAULTS = (
    Fault("T01", "power", 60, gain=-0.15),
    Fault("T04", "bearing", 130, offset=8),
    Fault("T07", "bearing", 200, growth=0.15),
    Fault("T10", "power", 280, gain=-0.5),
)


def tables(seed: int, faults: tuple[Fault, ...] = ()) -> Iterator[tuple[str, pd.DataFrame]]:
    """The history and the scored year, each with its name."""
    fleet = _healthy(seed)
    for fault in faults:
        rows = (fleet["unit"] == fault.unit) & (fleet["time"] >= fault.start)
        days = (fleet.loc[rows, "time"] - fault.start) / DAY
        fleet.loc[rows, fault.field] *= 1 + fault.gain
        fleet.loc[rows, fault.field] += fault.offset + fault.growth * days
    fleet = fleet[fleet["wind"] > CUT_IN].round(2)
    is_history = fleet["time"] < START + YEAR * DAY
    yield "history", fleet[is_history]
    yield "recent", fleet[~is_history]


def _healthy(seed: int) -> pd.DataFrame:
    """The arrays have shape (record, turbine), or (record, 1) for what the site shares."""
    rng = np.random.default_rng(seed)

    def wander(days_to_forget: float, columns: int) -> np.ndarray:
        keep = np.exp(-1 / (days_to_forget * _RECORDS_A_DAY))
        start = keep * rng.standard_normal((1, columns))
        steps = rng.standard_normal((_RECORDS, columns))
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], steps, axis=0, zi=start)[0]

    def unexplained(lasting: float, own: float, shared: float, seasonal: float, noise: float) -> np.ndarray:
        """The arguments are the sizes of its parts. Turbines feel the weather unequally."""
        weather = shared * (0.8 * wander(1.5, 1) + 0.6 * wander(10, 1)) + seasonal * autumn
        exposure = rng.uniform(0.8, 1.2, _TURBINES)
        offsets = lasting * rng.standard_normal(_TURBINES)
        return offsets + own * wander(21, _TURBINES) + exposure * weather + noise * wander(0.01, _TURBINES)

    day = np.arange(_RECORDS)[:, None] / _RECORDS_A_DAY
    winter = np.cos(2 * np.pi * day / YEAR)
    autumn = -np.sin(2 * np.pi * day / YEAR)  # out of step with the temperature, which so can't explain it
    site_wind = (5 + 0.8 * winter) * np.hypot(wander(1, 1), wander(1, 1))
    wind = site_wind + 0.5 * wander(0.02, _TURBINES)
    site_temperature = 10 - 9 * winter - 3 * np.cos(2 * np.pi * day) + 3 * wander(3, 1)
    temperature = site_temperature + 0.3 * wander(0.1, _TURBINES)
    curve = 2000 / (1 + np.exp(-(wind - 8.5) / 1.3)) * (1 - (temperature - 10) / 280)
    power = curve + (curve + 200) * unexplained(lasting=0.01, own=0.01, shared=0.02, seasonal=0.015, noise=0.04)
    bearing = 35 + 0.6 * temperature + 25 * np.sqrt(curve / 2000)
    bearing += unexplained(lasting=1.5, own=0.6, shared=0.8, seasonal=0.7, noise=1.0)
    columns = {
        "unit": np.tile([f"T{number:02d}" for number in range(_TURBINES)], _RECORDS),
        "time": np.repeat(START + 600.0 * np.arange(_RECORDS), _TURBINES),
        "wind": wind.ravel(),
        "temperature": temperature.ravel(),
        "power": power.ravel(),
        "bearing": bearing.ravel(),
    }
    return pd.DataFrame(columns)
