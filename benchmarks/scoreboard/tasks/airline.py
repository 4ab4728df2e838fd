"""The simulated large airline: a month of history, and a month with twelve small faults."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.large_airline import DAY, FEATURES, START, LargeAirline, with_faults
from benchmarks.scoreboard.commands import Model, Run, config_of
from benchmarks.scoreboard.flight_means import first_alarms
from benchmarks.scoreboard.table import Trial

MONTH = 30
CONFIG = config_of({"fuel_flow": FEATURES}, unit="tail")

_ROWS = {
    "false": "False diagnoses",
    "thirsty": "Thirsty aircraft found, of 10",
    "thirsty named": "With fuel flow named",
    "flights": "Median flights until they are found",
    "accelerometers named": "Accelerometers named, of 2",
    "accelerometer flights": "Flights until both are found",
    "accelerometers alert": "Accelerometers that alert, of 2",
    "thirsty alert": "Thirsty aircraft that alert, of 10",
    "thirsty alert at 1%": 'The same with `tolerance = "1%"`',
    "false alerts": "False alerts",
    "flagged": "Sound records flagged at alpha 0.01, %",
}


def fitted(run: Run, airline: LargeAirline) -> Model:
    return run.fit(CONFIG, run.cache.files(LargeAirline.tables, airline, range(MONTH)))


def figures_from(airline: LargeAirline, opened: Iterable[tuple[str, float]]) -> dict:
    """``opened`` has each diagnosis's aircraft and time. One that precedes its aircraft's fault is false."""
    faults = airline.thirsty | airline.low_accelerometers
    first_days = {airline.tails[number]: day for number, (day, _) in faults.items()}
    flights = dict.fromkeys(first_days, np.inf)
    false = 0
    for tail, time in opened:
        day = (time - START) // DAY
        if day < first_days.get(tail, np.inf):
            false += 1
        else:
            flights[tail] = min(flights[tail], day - first_days[tail] + 1)
    thirsty = np.array([flights[airline.tails[number]] for number in airline.thirsty])
    return {
        "false": false,
        "thirsty": int(np.isfinite(thirsty).sum()),
        "flights": float(np.median(thirsty)),
        "accelerometer flights": float(max(flights[airline.tails[number]] for number in airline.low_accelerometers)),
    }


def month_with_faults(run: Run, airline: LargeAirline) -> dict:
    files = run.cache.files(LargeAirline.tables, airline, range(MONTH, 2 * MONTH))
    scored = run.score("the month with faults", fitted(run, airline), files)
    strict = fitted(run, airline).with_settings(fields={"fuel_flow": {"tolerance": "1%"}})
    alerted = set(scored.alerts["unit"])
    diagnoses = scored.diagnoses
    low = set(airline.tails[list(airline.low_accelerometers)])
    thirsty = set(airline.tails[list(airline.thirsty)])
    return figures_from(airline, zip(diagnoses["unit"], diagnoses["opened"], strict=True)) | {
        "accelerometers named": len(low & set(diagnoses.loc[diagnoses["suspect"] == "acceleration", "unit"])),
        "thirsty named": len(thirsty & set(diagnoses.loc[diagnoses["suspect"] == "fuel_flow", "unit"])),
        "accelerometers alert": len(low & alerted),
        "thirsty alert": len(thirsty & alerted),
        "thirsty alert at 1%": len(thirsty & set(run.score("", strict, files).alerts["unit"])),
        "false alerts": len(alerted - low - thirsty),
        "flagged": scored.percent_flagged(without=[*low, *thirsty]),
    }


def _airline(run: Run, level_cruise: bool) -> LargeAirline:
    return replace(with_faults(run.seed), level_cruise=level_cruise)


def _ours(run: Run, level_cruise: bool) -> dict:
    return month_with_faults(run, _airline(run, level_cruise))


def _simple(run: Run, level_cruise: bool) -> dict:
    airline = _airline(run, level_cruise)
    return figures_from(airline, run.cache.result(first_alarms, airline, MONTH))


TRIALS = [Trial(partial(_ours, level_cruise=False), _ROWS, partial(_simple, level_cruise=False))]
LEVEL_CRUISE_TRIALS = [Trial(partial(_ours, level_cruise=True), _ROWS, partial(_simple, level_cruise=True))]
