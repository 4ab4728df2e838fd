"""A simulated site of six machines with a record every ten minutes, and its maintenance log."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.support import small

START = datetime(2024, 1, 1, tzinfo=UTC).timestamp()
DAY = 86_400
DAYS = 160
# The default setting would allow a false diagnosis in every replay.
SETTINGS = small(model={"n_bootstrap": 6, "learner": "linear"}, verdicts={"false_per_1000_hours": 0.001})
NOTE = "<script>document.title='run'</script> \x1b[2J=1+1"
# The unit as it was typed, the day, and the note.
ENTRIES = [
    ("T1", 50, "Old fault"),
    ("t02", 110, "Bearing"),
    ("T3", 130, NOTE),
    ("T4", 120, "Lightning"),
    ("T9", 99, ""),
]


def iso(day):
    return datetime.fromtimestamp(START + day * DAY, UTC).isoformat()


def site(seed=0, weather=0.0):
    """Healthy: y is 40 + 20x, with noise, an offset for each unit, and ``weather`` that all share."""
    rng = np.random.default_rng(seed)
    day = np.arange(DAYS * 144) / 144

    def wander(keep):
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(len(day)))

    shared = weather * wander(0.995)
    frames = []
    for number in range(6):
        x = rng.uniform(size=len(day))
        y = 40 + 20 * x + 0.15 * (number - 2.5) + 0.5 * wander(0.5) + 0.1 * wander(0.99) + shared
        frames.append(pd.DataFrame({"unit": f"T{number}", "time": START + DAY * day, "x": x, "y": y}))
    return pd.concat(frames, ignore_index=True)


def add(frame, unit, start, end, size, grows=False):
    day = (frame["time"] - START) / DAY
    rows = (frame["unit"] == unit) & (day >= start) & (day <= end)
    frame.loc[rows, "y"] += size * ((day[rows] - start) / (end - start) if grows else 1)


def logged_site():
    """Three faults grow until their entries. Two units then read otherwise. Nothing foretells the lightning."""
    frame = site()
    add(frame, "T1", 35, 50, 6, grows=True)
    add(frame, "T1", 50.001, DAYS, -4)
    add(frame, "T2", 95, 110, 6, grows=True)
    add(frame, "T2", 110.001, DAYS, -0.7)
    add(frame, "T3", 115, 130, -5, grows=True)
    return frame


def write_log(path, entries=ENTRIES):
    pd.DataFrame([(unit, iso(day), note) for unit, day, note in entries], columns=["unit", "time", "note"]).to_csv(
        path, index=False
    )
    return {"file": str(path), "note": "note"}
