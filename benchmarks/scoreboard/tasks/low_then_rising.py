"""An aircraft that always read 14% below the fleet, and then rises by 15%. It now looks normal, but it has changed."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.large_airline import DAY, START, LargeAirline
from benchmarks.scoreboard.aircraft import active_rows
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Run
from benchmarks.scoreboard.results import read_table, stem
from benchmarks.scoreboard.table import Trial
from benchmarks.scoreboard.tasks import airline, flights

_LOW = -0.14
_RISE = 0.15
_AIRCRAFT = 40
_DAY_OF_RISE = airline.MONTH + 15
_SLACK = 300  # seconds by which the onset of a change may be dated early


def _changes(verdicts: pd.DataFrame, unit: str, rise: float) -> pd.DataFrame:
    """The verdicts that say the unit has risen from its own past, and that are new or date the fault from then."""
    says_so = (verdicts["unit"] == unit) & (verdicts["basis"] == "own") & (verdicts["reason"] == "high")
    is_then = (verdicts["opened"] >= rise) | ((verdicts["since"] >= rise - _SLACK) & ~(verdicts["closed"] < rise))
    return verdicts[says_so & is_then]


def simulated(run: Run, in_history: bool) -> dict:
    fleet = LargeAirline(
        run.seed,
        _AIRCRAFT,
        thirsty={0: (_DAY_OF_RISE, _RISE)},
        lasting_errors={0: _LOW},
        first_days={} if in_history else {0: airline.MONTH},
    )
    files = run.cache.files(LargeAirline.tables, fleet, range(airline.MONTH, 2 * airline.MONTH))
    title = f"{fleet.tails[0]} is {'in the history' if in_history else 'new'}"
    verdicts = run.score(title, airline.fitted(run, fleet), files).verdicts
    return {"found": len(_changes(verdicts, fleet.tails[0], START + _DAY_OF_RISE * DAY)) > 0}


def _middle(flight: pd.DataFrame, active_when: dict) -> int:
    return int(np.median(np.flatnonzero(active_rows(flight, active_when))))


def _rising_midway(paths: Sequence[Path], active_when: dict) -> Tables:
    for path in paths:
        flight = read_table(path)
        flight["E1_FFlow"] *= 1 + _LOW
        flight.loc[_middle(flight, active_when) :, "E1_FFlow"] *= 1 + _RISE
        yield stem(path), flight


def cessna(run: Run) -> dict:
    """Each flight is a new aircraft, whose fuel flow rises in mid-flight. A row is a second."""
    found = 0
    for number, (model, test) in enumerate(flights.folds(run, "flights")):
        active_when = model.config["records"]["active_when"]
        files = run.cache.files(_rising_midway, test, active_when)
        verdicts = run.score(f"Cessna, fold {number}", model, files).verdicts
        found += sum(len(_changes(verdicts, stem(path), _middle(read_table(path), active_when))) > 0 for path in test)
    return {"found": found}


TRIALS = [
    Trial(partial(simulated, in_history=True), {"found": "Simulated, in the history: found as a change"}),
    Trial(partial(simulated, in_history=False), {"found": "Simulated, new to the model: found as a change"}),
    Trial(cessna, {"found": "Cessna, in mid-flight: found as a change, of 12"}),
]
