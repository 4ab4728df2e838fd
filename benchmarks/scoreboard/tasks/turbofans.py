"""NASA's simulated engines: trained on the healthy flights of 40, and tested on 20 more until they fail."""

from pathlib import Path

import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Run, config_of
from benchmarks.scoreboard.results import midnight
from benchmarks.scoreboard.table import Trial

_CONFIG = config_of({"T50": ["alt", "mach"]}, cycle_gap="2d")
_HEALTHY_FLIGHTS_LEFT = 125  # an engine with more flights left than this counts as healthy
_START = midnight("2020-01-01")  # times in 1970 would pass for those of a clock that was never set


def _training_and_test(path: Path) -> Tables:
    flights = pd.read_csv(path)
    flights["unit"] = flights["engine"].astype(str)
    flights["time"] = _START + 3600.0 * (251 * flights["engine"] + 6 * flights["flight"])
    flights["flights_left"] = flights.groupby("engine")["flight"].transform("max") - flights["flight"]
    flights = flights.sort_values("time", kind="stable")
    yield "training", flights[(flights["engine"] <= 40) & (flights["flights_left"] > _HEALTHY_FLIGHTS_LEFT)]
    yield "test", flights[flights["engine"] > 40]


def figures(run: Run) -> dict:
    training, test = run.cache.files(_training_and_test, DATA / "turbofans" / "fd001.csv.gz")
    scored = run.score("engines 41 to 60", run.fit(_CONFIG, [training]), [test])
    alerted = scored.alerts.groupby("unit", as_index=False).agg(time=("opened", "min"))
    alerted_ahead = alerted.merge(pd.read_parquet(test), on=["unit", "time"])["flights_left"]
    first = scored.verdicts.groupby("unit", as_index=False).agg(time=("opened", "min"))
    left = first.merge(pd.read_parquet(test), on=["unit", "time"])["flights_left"]
    in_time = left[left.between(10, _HEALTHY_FLIGHTS_LEFT)]
    return {
        "warned": len(in_time),
        "ahead": float(in_time.median()),
        "early": (left > _HEALTHY_FLIGHTS_LEFT).sum(),
        "alerting": len(alerted),
        "alerted ahead": float(alerted_ahead.median()),
    }


TRIALS = [
    Trial(
        figures,
        {
            "warned": "Warned ten or more flights ahead, of 20",
            "ahead": "Median flights ahead",
            "early": "Warned too early",
            "alerting": "Engines that alert",
            "alerted ahead": "Median flights ahead of their first alert",
        },
        quoted={"warned": "20", "ahead": "39", "early": "0"},
    )
]
