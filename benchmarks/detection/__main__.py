"""Prints the table of docs/detection.md: every task over several seeds, beside the first release and a simple method.

Those two columns are quoted, not measured here, except for the simple method on the flights.
"""

import argparse
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from joblib import Parallel, delayed

from benchmarks import intervals
from benchmarks.common import CORES, changed, print_table
from benchmarks.detection import injected, real_faults, simulated
from benchmarks.tasks import TASKS, healthy_pump

# The key of a figure, its name, the target, release 646360e, and a simple method.
ROWS = [
    ("pump found", "Pump: faults found, of 17", "at least 14", "2", "30 of 34"),
    ("pump early", "Pump: runs with a verdict before the fault", "at most 2", "", "2 of 34"),
    ("pump delay", "Pump: median delay, s", "at most 150", "", "110"),
    ("solar-1 weak found", "Solar 1: weak inverters found before 6 June, of 2", "2", "0", "2"),
    ("solar-1 sound blamed", "Solar 1: sound inverters with a verdict, of 15", "at most 1", "", ""),
    ("solar-2 weak found", "Solar 2: weak inverters found before 6 June, of 16", "at least 14", "0", "16"),
    ("solar outages", "Solar: outages flagged, %", "at least 90", "5 (plant 2)", ""),
    ("solar power first", "Solar: verdicts with `AC_POWER` as first suspect, %", "at least 80", "", ""),
    ("turbofans warned", "Turbofans: warned 10 or more flights ahead, of 20", "at least 19", "1", "20"),
    ("turbofans ahead", "Turbofans: median flights ahead", "at least 45", "", "39"),
    ("turbofans early", "Turbofans: warned too early", "at most 2", "", "0"),
    ("FF_1 flagged", "Airline `FF_1`: flagged, %", "2 to 9", "18.1", "3.3"),
    ("FF_1 score", "Airline `FF_1`: interval score", "at most 181", "258", "181"),
    ("EGT_2 flagged", "Airline `EGT_2`: flagged, %", "2 to 9", "5.6", "3.8"),
    ("EGT_2 score", "Airline `EGT_2`: interval score", "at most 86", "85", "86"),
    ("OIT_3 flagged", "Airline `OIT_3`: flagged, %", "2 to 9", "22.1", "7.8"),
    ("OIT_3 score", "Airline `OIT_3`: interval score", "at most 25", "82", "25"),
    ("airline units", "Airline: untouched flights with a verdict, of 6", "at most 1", "", ""),
    ("airline fault found", "Airline, fuel flow 5% high (injected): found, of 6", "", "", ""),
    ("airline fault right reason", "Airline, the same: with the reason `high`", "all", "`noisy`", ""),
    ("E1_FFlow flagged", "Flights: flagged, %", "3.5 to 6.5", "4.6", "4.4"),
    ("E1_FFlow score", "Flights: interval score", "at most 1.55", "1.48", "1.87"),
    ("flights units", "Flights: untouched, with a verdict, of 12", "at most 1", "0", None),
    *(
        (f"{name} right reason", f"Flights, {name.lower()} (injected): found, of 12", f"at least {found}", found, None)
        for name, found in zip(injected.FLIGHT_FAULTS, (11, 12, 12, 12), strict=True)
    ),
    ("P_avg flagged", "Wind: flagged, %", "3.5 to 6.5", "4.1", "5.5"),
    ("P_avg score", "Wind: interval score", "at most 269", "256", "259"),
    ("wind verdicts", "Wind: verdicts in the untouched winter", "", "1", ""),
    ("loss found", "Wind, 10% loss in one turbine (injected): found, of 16", "16", "16", ""),
    ("loss days", "Wind, the same: median days of operation", "", "2.3", ""),
    ("loss others", "Wind, the same: verdicts on other turbines", "at most 4", "11", ""),
    ("1 Hz", "Simulated healthy fleet at 1 Hz: verdicts / tolerated", "at most 2", "", ""),
    ("ten minutes", "Simulated healthy fleet at ten minutes: verdicts / tolerated", "at most 2", "", ""),
]
UNTOUCHED = ("flights", "airline", "wind", "healthy pump")


def summed(results: Iterable[dict]) -> dict:
    total = Counter()
    for result in results:
        total.update(result)
    return dict(total)


def figures_of(seed: int) -> dict:
    """Every figure for one seed, by its key."""
    logging.disable(logging.WARNING)
    trials = {name: [(split, split.fit(seed)) for split in task()] for name, task in TASKS.items()}
    parts = {
        "pump": real_faults.pump(*trials["pump"][0]),
        "turbofans": real_faults.turbofans(*trials["turbofans"][0]),
        "loss": injected.power_losses(*trials["wind"][0]),
        "airline fault": summed(injected.flights_with(injected.AIRLINE_FAULT, *trial) for trial in trials["airline"]),
    }
    for name, fault in injected.FLIGHT_FAULTS.items():
        parts[name] = summed(injected.flights_with(fault, *trial) for trial in trials["flights"])
    for split, models in trials["solar"]:
        parts[split.name] = real_faults.solar(split, models)
    both = summed([parts["solar-1"], parts["solar-2"]])
    parts["solar"] = {
        "power first": 100 * both["power first"] / both["verdicts"],
        "outages": 100 * min(map(intervals.outages_flagged, trials["solar"])),
    }
    trials["healthy pump"] = [(replace(split, test=healthy_pump()), models) for split, models in trials["pump"]]
    for name in UNTOUCHED:
        parts[name] = summed(real_faults.untouched(*trial) for trial in trials[name])
    for name in intervals.INTERVAL_TASKS:
        for target, own in intervals.interval_figures(trials[name], 0.05).iterrows():
            parts[target] = {"flagged": 100 * own["flagged"], "score": own["score"]}
        held = intervals.risk_bound_held(trials[name])
        parts[f"{name} bound"] = {
            part: f"{own.sum()} of {len(own)}" for part, own in zip(("sets", "cycles"), held, strict=True)
        }
    figures = {f"{part} {name}": value for part, own in parts.items() for name, value in own.items()}
    return figures | healthy_fleets(seed)


def healthy_fleets(seed: int) -> dict:
    """At 1 Hz the setting is raised, so that a run of a few minutes tolerates more than ten verdicts."""
    lenient = changed(simulated.DEFAULTS, verdicts={"false_per_1000_hours": 8})
    results = {
        "1 Hz": simulated.healthy_fleet(lenient, 100, seed, 16),
        "ten minutes": simulated.healthy_turbines(simulated.TURBINES, 20, seed, 365),
    }
    return {name: f"{own['Verdicts']}/{own['Tolerated']:.0f}" for name, own in results.items()}


def simple_method_on_flights() -> dict:
    found = Counter()
    for split in TASKS["flights"]():
        alarms = injected.moving_average_baseline(split)
        found["flights units"] += alarms(split.test)
        for name, fault in injected.FLIGHT_FAULTS.items():
            found[f"{name} right reason"] += alarms(fault.injected(split))
    return found


def print_reference_tasks(seeds: int) -> None:
    by_seed = Parallel(CORES)(delayed(figures_of)(seed) for seed in range(seeds))
    measured = simple_method_on_flights()

    def each(key: str) -> str:
        return ", ".join(f"{own[key]:.3g}" if isinstance(own[key], float) else str(own[key]) for own in by_seed)

    rows = [
        [name, target, each(key), release, measured[key] if simple is None else simple]
        for key, name, target, release, simple in ROWS
    ]
    print_table("Reference tasks", ["Figure", "Target", "For each seed", "First release", "Simple method"], rows)
    rows = []
    for name in UNTOUCHED:
        hours = by_seed[0][f"{name} hours"]
        rate = 1000 * sum(own[f"{name} verdicts"] for own in by_seed) / seeds / hours
        rows.append([name, round(hours), each(f"{name} verdicts"), rate])
    print_table("Untouched real data", ["Data", "Unit-hours", "Verdicts, for each seed", "Per 1,000 unit-hours"], rows)
    rows = [[name, each(f"{name} bound sets"), each(f"{name} bound cycles")] for name in intervals.INTERVAL_TASKS]
    print_table("How often the 95% risk bound held", ["Task", "Whole test sets", "Single cycles"], rows)


def _quietly(trial: Callable, *arguments: object) -> dict:
    logging.disable(logging.WARNING)
    return trial(simulated.DEFAULTS, *arguments)


def print_retraining_trials(seeds: int) -> None:
    trials = [
        ("330 aircraft, two with a bad accelerometer, 6 hours", simulated.two_bad_accelerometers, 330, 6),
        ("60 aircraft, one drifting by 0.5% per retrain, 20 retrains", simulated.slow_drift, 60, 20),
        ("100 aircraft, all shifted by 5%, 2 hours", simulated.fleet_wide_shift, 100, 2),
    ]
    for title, trial, size, length in trials:
        results = Parallel(CORES)(delayed(_quietly)(trial, size, seed, length) for seed in range(seeds))
        rows = [[seed, *result.values()] for seed, result in enumerate(results)]
        print_table(f"Simulated: {title}", ["Seed", *results[0]], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--retraining", action="store_true", help="run the simulated trials of retraining instead")
    arguments = parser.parse_args()
    (print_retraining_trials if arguments.retraining else print_reference_tasks)(arguments.seeds)


if __name__ == "__main__":
    main()
