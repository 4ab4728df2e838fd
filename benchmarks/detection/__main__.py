"""Prints the tables of the trials that are no reference task, over several seeds."""

import argparse
import logging
from collections.abc import Callable

from joblib import Parallel, delayed

from benchmarks.common import CORES, print_table
from benchmarks.detection import simulated
from benchmarks.detection.tables import TABLES, Table


def _quietly(trial: Callable, *arguments: object) -> dict:
    logging.disable(logging.WARNING)
    return trial(*arguments)


def print_results(table: Table, by_seed: list[dict]) -> None:
    def each(key: str) -> str:
        return ", ".join(f"{own[key]:.3g}" if isinstance(own[key], float) else str(own[key]) for own in by_seed)

    rows = [[row.name, row.target, each(row.key)] for row in table.rows]
    print_table(table.title, ["Figure", "Target", "For each seed"], rows)


def print_tables(names: list[str], seeds: int) -> None:
    results = Parallel(CORES, return_as="generator")(
        delayed(_quietly)(TABLES[name].figures, seed) for name in names for seed in range(seeds)
    )
    for name in names:
        print_results(TABLES[name], [next(results) for _ in range(seeds)])


def print_retraining_trials(seeds: int) -> None:
    trials = [
        ("330 aircraft, two with a bad accelerometer, 6 hours", simulated.two_bad_accelerometers, 330, 6),
        ("60 aircraft, one drifting by 0.5% per retrain, 20 retrains", simulated.slow_drift, 60, 20),
        ("100 aircraft, all shifted by 5%, 2 hours", simulated.fleet_wide_shift, 100, 2),
    ]
    for title, trial, size, length in trials:
        results = Parallel(CORES)(
            delayed(_quietly)(trial, simulated.DEFAULTS, size, seed, length) for seed in range(seeds)
        )
        rows = [[seed, *result.values()] for seed, result in enumerate(results)]
        print_table(f"Simulated: {title}", ["Seed", *results[0]], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--retraining", action="store_true", help="run the simulated trials of retraining instead")
    arguments = parser.parse_args()
    if arguments.retraining:
        print_retraining_trials(arguments.seeds)
    else:
        print_tables(arguments.only, arguments.seeds)


if __name__ == "__main__":
    main()
