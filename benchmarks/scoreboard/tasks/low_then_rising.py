"""An aircraft that always read 14% below the fleet, and then rises by 15%. It now looks normal, but it has changed."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.large_airline import DAY, START, LargeAirline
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


def _three_flights(paths: Sequence[Path]) -> Tables:
    """For each flight an aircraft, which reads low on the other two, and then has risen on this one."""
    for last in paths:
        low = [read_table(path).assign(flight=stem(path), risen=False) for path in paths if path != last]
        records = pd.concat([*low, read_table(last).assign(flight=stem(last), risen=True)], ignore_index=True)
        records["E1_FFlow"] *= (1 + _LOW) * (1 + _RISE * records["risen"])
        yield f"rises in {stem(last)}", records


def cessna(run: Run) -> dict:
    """The aircraft are new to the model, and have no calendar times. A row is a second."""
    found = 0
    for number, (model, test) in enumerate(flights.folds(run, "flights")):
        config = model.config | {"records": model.config["records"] | {"cycle": "flight"}}
        files = run.cache.files(_three_flights, test)
        verdicts = run.score(f"Cessna, fold {number}", replace(model, config=config), files).verdicts
        found += sum(len(_changes(verdicts, stem(path), read_table(path)["risen"].idxmax())) > 0 for path in files)
    return {"found": found}


TRIALS = [
    Trial(partial(simulated, in_history=True), {"found": "Simulated, in the history: found as a change"}),
    Trial(partial(simulated, in_history=False), {"found": "Simulated, new to the model: found as a change"}),
    Trial(cessna, {"found": "Cessna, on its third flight: found as a change, of 12"}),
]
