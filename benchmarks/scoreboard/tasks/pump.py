"""Seventeen runs of a pump, each with one induced fault, and a long run without one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Model, Run, config_of
from benchmarks.scoreboard.results import seconds, stem
from benchmarks.scoreboard.table import Trial

_TARGETS = ["Volume Flow RateRMS", "Accelerometer1RMS", "Accelerometer2RMS"]
_CONFIG = config_of({name: ["Current", "Voltage", "Pressure"] for name in _TARGETS}, time="datetime")
_HEALTHY = DATA / "pump-rig" / "anomaly-free.csv.gz"
_FAULTY = sorted(set(_HEALTHY.parent.glob("*.csv.gz")) - {_HEALTHY})
_TRAINING_ROWS = 400  # of each run, as on SKAB's leaderboard


def _runs(paths: Sequence[Path], rows: int | None = None) -> Tables:
    runs = [pd.read_csv(path, sep=";", nrows=rows).assign(unit=stem(path)) for path in paths]
    yield "runs", pd.concat(runs, ignore_index=True)


def _fitted(run: Run) -> Model:
    return run.fit(_CONFIG, run.cache.files(_runs, _FAULTY, _TRAINING_ROWS))


def faults(run: Run) -> dict:
    """The whole runs are scored. One is found if a verdict opens during its fault, and early if one opens before."""
    (path,) = run.cache.files(_runs, _FAULTY)
    scored = run.score("the runs with a fault", _fitted(run), [path])
    verdicts = scored.verdicts
    faulty = pd.read_parquet(path).query("anomaly > 0")
    delays = []
    early = 0
    alerting = 0
    for unit, times in seconds(faulty["datetime"]).groupby(faulty["unit"]):
        opened = verdicts.loc[verdicts["unit"] == unit, "opened"]
        during = opened[opened.between(times.min(), times.max())]
        early += bool((opened < times.min()).any())
        if len(during):
            delays.append(during.min() - times.min())
            alerting += unit in set(scored.alerts["unit"])
    return {"found": len(delays), "alerting": alerting, "early": early, "delay": float(np.median(delays or [np.inf]))}


def healthy(run: Run) -> dict:
    scored = run.score("the healthy run", _fitted(run), run.cache.files(_runs, [_HEALTHY]))
    return {"diagnoses": len(scored.diagnoses), "alerts": len(scored.alerts)}


TRIALS = [
    Trial(
        faults,
        {
            "found": "Faults found, of 17",
            "alerting": "Those that alert",
            "delay": "Median delay, s",
            "early": "Runs with a verdict before the fault",
        },
        quoted={"found": "30 of 34", "delay": "110", "early": "2 of 34"},
    ),
    Trial(healthy, {"diagnoses": "Diagnoses in the three-hour healthy run", "alerts": "Those that alert"}),
]
