"""Simulated pumps on one site, which all report the same thermometer. There is a record every ten minutes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

START = 1_735_689_600.0  # 2025-01-01
DAY = 86_400
HISTORY_DAYS = 180
SCORED_DAYS = 60
SENSOR = "air_temperature"
SENSOR_FAULT = (START + (HISTORY_DAYS + 15.4) * DAY, START + (HISTORY_DAYS + 35.4) * DAY)
FAULTY_UNIT = "P03"
FAULTY_FIELD = "bearing_temperature"
UNIT_FAULT = START + (HISTORY_DAYS + 22.7) * DAY  # it lasts from then on
TARGETS = {name: [SENSOR, "load"] for name in (FAULTY_FIELD, "oil_temperature")}

_UNITS = 10
_RECORDS_A_DAY = 144
_RECORDS = (HISTORY_DAYS + SCORED_DAYS) * _RECORDS_A_DAY
_LACKING = 0.05  # the share of rows without the air's temperature


def tables(seed: int, fault: str, unit_error: float = 7.0) -> Iterator[tuple[str, pd.DataFrame]]:
    """The history and the scored days. The ``fault`` is "offset" or "frozen" in the sensor, a "step" in all the oil,
    or "none". Meanwhile one pump's bearing reads ``unit_error`` too high, which is about what an offset hides.
    """
    site = _healthy(seed)
    during = site["time"].between(*SENSOR_FAULT)
    if fault == "offset":
        site.loc[during, SENSOR] += 6
    elif fault == "frozen":
        site.loc[during, SENSOR] = site.loc[during, SENSOR].iloc[0]
    elif fault == "step":
        site.loc[site["time"] >= SENSOR_FAULT[0], "oil_temperature"] += 6
    site.loc[(site["unit"] == FAULTY_UNIT) & (site["time"] >= UNIT_FAULT), FAULTY_FIELD] += unit_error
    site.loc[np.random.default_rng([seed, 1]).random(len(site)) < _LACKING, SENSOR] = np.nan
    is_history = site["time"] < START + HISTORY_DAYS * DAY
    yield "history", site[is_history].round(2)
    yield "recent", site[~is_history].round(2)


def _healthy(seed: int) -> pd.DataFrame:
    """The arrays have shape (record, pump), or (record, 1) for what the site shares."""
    rng = np.random.default_rng(seed)

    def wander(days_to_forget: float, columns: int = _UNITS) -> np.ndarray:
        keep = np.exp(-1 / (days_to_forget * _RECORDS_A_DAY))
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal((_RECORDS, columns)), axis=0)

    def unexplained() -> np.ndarray:
        return 0.8 * rng.standard_normal(_UNITS) + 0.25 * wander(5) + 0.2 * wander(2, 1) + 0.6 * wander(0.01)

    day = np.arange(_RECORDS)[:, None] / _RECORDS_A_DAY
    air = 14 - 4 * np.cos(2 * np.pi * day) + 4 * wander(4, 1) + 0.1 * wander(0.001, 1)
    load = np.clip(60 + 15 * wander(0.3), 10, 100)
    exposure = rng.uniform(0.9, 1.1, _UNITS)
    columns = {
        "unit": np.tile([f"P{number:02d}" for number in range(_UNITS)], _RECORDS),
        "time": np.repeat(START + 600.0 * np.arange(_RECORDS), _UNITS),
        SENSOR: air.repeat(_UNITS),
        "load": load.ravel(),
        FAULTY_FIELD: (30 + 0.9 * exposure * air + 0.3 * load + unexplained()).ravel(),
        "oil_temperature": (35 + 0.6 * exposure * air + 0.002 * load**2 + unexplained()).ravel(),
    }
    return pd.DataFrame(columns)
