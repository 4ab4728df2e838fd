"""A simulated site of 24 machines that report once a minute. A fault makes the sensor y read 6 too high."""

from dataclasses import replace

import numpy as np

from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.offline.history import fit_on_history
from monitor.settings import Settings

SITE = Settings(
    records={"unit": "unit", "time": "time"},
    targets=[{"name": "y", "features": ["x"], "alpha": 0.01}],
    model={"learner": "linear", "n_bootstrap": 6},
)
DAY = 86_400
START = 1_700_006_400.0
NAMES = [f"M{number:02}" for number in range(24)]


def records(first_day: float, last_day: float, seed: int = 1, **faults: tuple[float, float]) -> Batch:
    """In the order of time. ``faults`` has the days on which a machine's fault begins and ends, by its name."""
    random = np.random.default_rng([seed, abs(round(first_day * 1440))])
    time = (START + 60 * np.arange(round(first_day * 1440), round(last_day * 1440))).repeat(len(NAMES))
    number = np.arange(len(time)) % len(NAMES)
    unit = np.array(NAMES, object)[number]
    x = 50 + 20 * np.sin(time / 5000 + number) + random.normal(0, 3, len(time))
    y = 2 * x + random.normal(0, 1, len(time))
    for name, (begins, ends) in faults.items():
        y += 6 * ((unit == name) & (time >= START + begins * DAY) & (time < START + ends * DAY))
    rows = np.arange(len(time))
    return Batch(unit, np.full(len(time), "", object), time, 0 * rows, np.column_stack([x, y]), rows, 0 * rows - 1)


def strays(count: int, first: int = 0) -> Batch:
    """Sound records, each under a name that never comes again."""
    names = np.array([f"request-{number}" for number in range(first, first + count)], object)
    return replace(records(0, count / len(NAMES) / 1440 + 0.01)[:count], unit=names)


def fit_site() -> list[Model]:
    return fit_on_history(SITE, [records(-10, 0, seed=0)], 1)
