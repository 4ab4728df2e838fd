"""The tables of results: for each, a function from a seed to its figures, and what to print of them."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from benchmarks import diagnosis, intervals
from benchmarks.detection import (
    injected,
    large_fleets,
    noise_forecasts,
    piston,
    real_faults,
    simulated,
    streamed,
    turbines,
    wells,
)
from benchmarks.papers import kumar
from benchmarks.tasks import TASKS, healthy_pump

HISTORY_DAYS = (3, 10, 30, 100)


@dataclass(frozen=True)
class Row:
    key: str  # of the figure; "simple KEY" is that of the simple method, where it is measured
    name: str
    target: str = ""
    quoted: str = ""  # a simple method's figure, where it is not measured here


@dataclass(frozen=True)
class Table:
    title: str
    figures: Callable[[int], dict]
    rows: list[Row]


def _summed(results: Iterable[dict]) -> dict:
    total = Counter()
    for result in results:
        total.update(result)
    return dict(total)


def _flat(parts: dict[object, dict]) -> dict:
    return {f"{part} {name}": value for part, own in parts.items() for name, value in own.items()}


def _trials(task: str, seed: int) -> list[intervals.Trial]:
    return [(split, split.fit(seed)) for split in TASKS[task]()]


def _histories(seed: int) -> dict:
    return _flat({days: large_fleets.with_history(seed, days) for days in HISTORY_DAYS})


def _healthy_fleets(seed: int) -> dict:
    site = simulated.healthy_turbines(simulated.TURBINES, 20, seed, 540)
    return {
        "gaussian": large_fleets.healthy_airline(seed, 200)["false"],
        "heavy": large_fleets.healthy_airline(seed, 4)["false"],
        "turbines": site["Verdicts"],
    }


def _piston(seed: int) -> dict:
    models = piston.fitted(seed)
    return piston.figures(models) | noise_forecasts.figures(models)


def _every_sensor(seed: int) -> dict:
    parts = {}
    for aircraft in (diagnosis.CESSNA, diagnosis.AIRLINER):
        outcomes, untouched, _ = diagnosis.flight_trials(aircraft, aircraft.faults, 1, seed)
        total = sum(outcomes.values(), Counter())
        named = total["right"] + total["wrong size"]
        parts[aircraft.name] = {"untouched": untouched, "named": named, "sized": total["right"]}
    return _flat(parts)


def _unit_cube(seed: int) -> dict:
    rates = np.mean([kumar.five_inputs("MLP", "calibrated", 4 * seed + sample)[1] for sample in range(4)], axis=0)
    return {str(alpha): float(rate) for alpha, rate in zip(kumar.ALPHAS, rates, strict=True)}


def _real_faults(seed: int) -> dict:
    ((pump, pump_models),) = _trials("pump", seed)
    solar = _trials("solar", seed)
    parts = {
        "pump": real_faults.pump(pump, pump_models),
        "healthy pump": real_faults.untouched(replace(pump, test=healthy_pump()), pump_models),
        "turbofans": real_faults.turbofans(*_trials("turbofans", seed)[0]),
        "solar": _summed(real_faults.solar(*trial) for trial in solar),
    }
    return _flat(parts) | {"outages": 100 * min(map(intervals.outages_flagged, solar))}


def _one_target(seed: int) -> dict:
    trials = {name: _trials(name, seed) for name in intervals.INTERVAL_TASKS}
    parts = {
        "loss": injected.power_losses(*trials["wind"][0]),
        "airline fault": _summed(injected.flights_with(injected.AIRLINE_FAULT, *own) for own in trials["airline"]),
        "noise": noise_forecasts.figures(trials["wind"][0][1]),
    }
    for name, fault in injected.FLIGHT_FAULTS.items():
        parts[name] = _summed(injected.flights_with(fault, *trial) for trial in trials["flights"])
    for name, own in trials.items():
        parts[name] = _summed(real_faults.untouched(*trial) for trial in own)
        for target, figures in intervals.interval_figures(own, 0.05).iterrows():
            parts[target] = {"flagged": 100 * figures["flagged"], "score": figures["score"]}
    return _flat(parts) | _moving_average_on_flights()


@cache
def _moving_average_on_flights() -> dict:
    found = Counter()
    for split in TASKS["flights"]():
        alarms = injected.moving_average_baseline(split)
        found["simple flights units"] += alarms(split.test)
        for name, fault in injected.FLIGHT_FAULTS.items():
            found[f"simple {name} right reason"] += alarms(fault.injected(split))
    return dict(found)


def _noise_rows(prefix: str, name: str) -> list[Row]:
    return [
        Row(f"{prefix}{ahead} {key}", f"{name}, {ahead} ahead: {meaning}")
        for ahead in noise_forecasts.AHEAD
        for key, meaning in noise_forecasts.FIGURES.items()
    ]


def _interval_rows(target: str, name: str, most: float, flagged: str, score: str) -> list[Row]:
    return [
        Row(f"{target} flagged", f"{name}: flagged at alpha 0.05, %", quoted=flagged),
        Row(f"{target} score", f"{name}: interval score", f"at most {most}", score),
    ]


TABLES = {
    "airline": Table(
        "The large airline (simulated)",
        large_fleets.large_airline,
        [
            Row("false", "False diagnoses", "at most 2"),
            Row("thirsty", "Thirsty aircraft found, of 10", "at least 9"),
            Row("flights", "Median flights until then", "at most 7"),
            Row("thirsty named", "With fuel flow as the first suspect"),
            Row("accelerometers named", "Accelerometers named first, of 2", "2"),
            Row("accelerometer flights", "Flights until both are found", "at most 4"),
            Row("flagged", "Sound records flagged at alpha 0.01, %", "0.7 to 1.4"),
        ],
    ),
    "history": Table(
        "A healthy month of the large airline, after more and more history",
        _histories,
        [
            Row(f"{days} {key}", f"{days} days: {name}", target)
            for key, name, target in (
                ("noticed", "smallest noticed error, kg/h", "falling"),
                ("false", "false diagnoses", "at most twice the next"),
                ("said", "as many as `fit` vouched for", ""),
            )
            for days in HISTORY_DAYS
        ],
    ),
    "kafka": Table(
        "Sixty aircraft of the large airline through Kafka, with a kill and weekly retraining",
        streamed.through_kafka,
        [
            Row("false", "False diagnoses", "as from files"),
            Row("files false", "The same from files"),
            Row("thirsty", "Thirsty aircraft found, of 10"),
            Row("files thirsty", "The same from files"),
            Row("models", "Models promoted / fitted"),
        ],
    ),
    "healthy": Table(
        "False diagnoses in simulated healthy fleets",
        _healthy_fleets,
        [
            Row("gaussian", "Gaussian flights; the setting allows 25", "8 to 50"),
            Row("heavy", "Heavy-tailed flights; it allows 25", "8 to 50"),
            Row("turbines", "Twenty turbines that share the weather; it allows 20", "7 to 40"),
        ],
    ),
    "piston": Table(
        "The piston engine, with `init`'s configuration",
        _piston,
        [
            Row("jump", "Log 186 opens a diagnosis of `EGT1`", "1", "0"),
            Row("size", "Its size, for a jump of about 130", "78 to 182"),
            Row("others", "Other diagnoses", "0", "17"),
            Row("flagged", "Flagged at alpha 0.01, %", "at most 3"),
            *(Row(field, f"Logs until injected `{field}` is named", "at most 5") for field in piston.FAULTS),
            *_noise_rows("", "Noise"),
        ],
    ),
    "turbines": Table(
        "Four turbines with a log, with `init`'s configuration",
        turbines.figures,
        [
            Row("targets", "Targets"),
            Row("foretold", "Entries with a diagnosis in the 30 days before, of 8"),
            Row("false", "Diagnoses that no entry explains", quoted="22"),
            Row("rate", "The same in 1,000 unit-hours"),
            Row("flagged", "Flagged at alpha 0.01, %"),
            Row("named", "Injected +8 on a gearbox bearing under an open diagnosis: named, of 4", "4"),
        ],
    ),
    "wells": Table(
        "Oil wells, with `init`'s configuration",
        wells.figures,
        [
            Row("found", "Events found, of 11", "at least 9", "9"),
            Row("early", "With a diagnosis before the event", "at most 2", "2"),
            Row("wrong way", "Sentences against the way that a reading went", "0"),
            Row("flagged", "Healthy records flagged at alpha 0.01, %", "at most 10"),
        ],
    ),
    "sensors": Table(
        "Real flights with every sensor watched, and injected faults",
        _every_sensor,
        [
            Row("Cessna untouched", "Untouched Cessna flights with a diagnosis, of 12", "at most 2 with the next"),
            Row("Airliner untouched", "Untouched jet flights with a diagnosis, of 6"),
            Row("Cessna named", "Cessna: faults named, of 72", "at least 82 with the next"),
            Row("Airliner named", "Jet: faults named, of 24"),
            Row("Cessna sized", "Cessna: and sized within 40%"),
            Row("Airliner sized", "Jet: and sized within 40%"),
        ],
    ),
    "cube": Table(
        "Kumar and Srivastava's Table 1: share flagged on the unit cube, in four samples",
        _unit_cube,
        [Row(str(alpha), f"alpha {alpha}", f"at most {2 * alpha}") for alpha in kumar.ALPHAS[:4]],
    ),
    "faults": Table(
        "Faults that were not injected",
        _real_faults,
        [
            Row("pump found", "Pump: faults found, of 17", "at least 13", "30 of 34"),
            Row("pump early", "Pump: runs with a verdict before the fault", "at most 2", "2 of 34"),
            Row("pump delay", "Pump: median delay, s", "at most 150", "110"),
            Row("healthy pump false", "Pump: diagnoses in the three-hour healthy run"),
            Row("solar weak found", "Solar: weak inverters found before 6 June, of 18", "at least 16", "18"),
            Row("solar sound blamed", "Solar: sound inverters with a verdict, of 15", "at most 1"),
            Row("outages", "Solar: outages flagged, %", "at least 90"),
            Row("turbofans warned", "Turbofans: warned 10 or more flights ahead, of 20", "at least 19", "20"),
            Row("turbofans ahead", "Turbofans: median flights ahead", "at least 45", "39"),
            Row("turbofans early", "Turbofans: warned too early", "at most 1", "0"),
        ],
    ),
    "targets": Table(
        "Real flights and turbines with the reference targets, and injected faults",
        _one_target,
        [
            Row("flights units", "Cessna: untouched flights with a diagnosis, of 12", "at most 1"),
            *(
                Row(f"{name} right reason", f"Cessna, {name.lower()}: found, of 12", "at least 11")
                for name in injected.FLIGHT_FAULTS
            ),
            Row("airline units", "Jet: untouched flights with a diagnosis, of 6", "at most 1"),
            Row("airline fault right reason", "Jet, fuel flow 5% high: found, of 6", "at least 2"),
            Row("wind false", "Wind: diagnoses in the untouched winter", "at most 1"),
            Row("loss found", "Wind, 10% loss in one turbine: found, of 16", "at least 15"),
            Row("loss days", "Wind, the same: median days of operation"),
            Row("loss others", "Wind, the same: verdicts on other turbines", "at most 4"),
            *_interval_rows("E1_FFlow", "Cessna fuel flow", 1.55, "4.4", "1.87"),
            *_interval_rows("P_avg", "Turbine power", 263, "5.5", "259"),
            *_interval_rows("FF_1", "Jet fuel flow", 171, "3.3", "181"),
            *_interval_rows("EGT_2", "Jet exhaust temperature", 78, "3.8", "86"),
            *_interval_rows("OIT_3", "Jet oil temperature", 24, "7.8", "25"),
            *_noise_rows("noise ", "Turbines' noise"),
        ],
    ),
}
