"""Trials of verdicts and retraining on the simulated airline. Part of `python -m benchmarks.detection`."""

import logging
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import CORES, changed, print_table
from benchmarks.faults import QUICK
from monitor.intervals.scores import Status
from monitor.model import Model
from monitor.replay import Replay, fit_on_history
from monitor.report.standings import standings
from monitor.settings import ModelSettings, Settings, Training
from monitor.simulate.airline import Airline, low_accelerometer, tail

DEFAULTS = changed(QUICK, model=ModelSettings().model_dump(), training=Training().model_dump())


def history(settings: Settings, size: int, seed: int, hours: float = 2, fault=None) -> tuple[Airline, list[Model]]:
    airline = Airline(settings, size, seed, fault)
    return airline, fit_on_history(changed(settings, model={"seed": seed}), airline.batches(hours), 1)


def run(replay: Replay, airline: Airline, hours: float) -> Counter:
    """Returns the records by whether they are of the first aircraft, and by status."""
    counts = Counter()
    for step in replay.run(airline.batches(hours)):
        for scored in step.scored:
            first = step.batch.unit[scored.rows] == tail(0)
            for own in (True, False):
                counts.update(
                    dict(
                        zip(
                            ((own, status) for status in Status),
                            np.bincount(scored.scores.status[first == own]).tolist(),
                            strict=False,
                        )
                    )
                )
    return counts


def events(replay: Replay, kind: str) -> list[dict]:
    return [event for event in replay.events if event["type"] == kind]


def two_bad_accelerometers(settings: Settings, size: int, seed: int, hours: float) -> dict:
    """The fault is in the training data too."""
    numbers = size // 3, 2 * size // 3
    airline, models = history(settings, size, seed, fault=low_accelerometer(*numbers))
    replay, faulty = Replay(settings, models), set(map(tail, numbers))
    run(replay, airline, hours)
    top = standings([replay.view()])[:2]
    return {
        "Faulty among the top two": sum(entry.unit in faulty and entry.verdict == "anomalous" for entry in top),
        "With the accelerometer first": sum(entry.suspects[:1] == ["longitudinal_accel"] for entry in top),
        "Healthy with a verdict": len({event["unit"] for event in events(replay, "verdict_opened")} - faulty),
        "Faulty left out of training": len(faulty & set(models[0].provenance.left_out)),
        "Healthy left out": len(set(models[0].provenance.left_out) - faulty),
    }


def healthy_fleet(settings: Settings, size: int, seed: int, hours: float) -> dict:
    airline, models = history(settings, size, seed)
    replay = Replay(changed(settings, training={"enabled": False}), models)
    for _ in replay.run(airline.batches(hours)):
        pass
    operating = sum(entry.scored for entry in standings([replay.view()])) / 3600
    return {
        "Operating hours": round(operating),
        "Verdicts": len(events(replay, "verdict_opened")),
        "Tolerated": round(operating * settings.verdicts.false_per_1000_hours / 1000, 2),
        "Drift signals": len(events(replay, "drift_started")),
    }


def slow_drift(settings: Settings, size: int, seed: int, retrains: int, step: float = 0.005) -> dict:
    """The first aircraft's fuel flow gains ``step`` between one retrain and the next."""
    hours, settings = 2, changed(settings, training={"every": "2h"})
    airline, models = history(settings, size, seed)
    replay, start, drifting = Replay(settings, models), airline.time, tail(0)

    def creep(number: int, readings: dict) -> None:
        if number == 0:
            readings["fuel_flow"] *= 1 + step * (readings["time"] - start) / 3600 / hours

    airline.fault = creep
    while len(events(replay, "model_decision")) < retrains:
        run(replay, airline, hours / 4)
    counts = run(replay, airline, 0.9 * hours)
    flagged, normal = counts[False, Status.FLAGGED], counts[False, Status.NORMAL]
    verdicts = events(replay, "verdict_opened")
    found = [event for event in verdicts if event["unit"] == drifting]
    return {
        "Promoted": sum(event["outcome"] == "promoted" for event in events(replay, "model_decision")),
        "Healthy flagged / alpha": round(flagged / (flagged + normal) / settings.targets[0].alpha, 2),
        "Drifting unit: opened": len(found),
        "Closed": sum(event["unit"] == drifting for event in events(replay, "verdict_closed")),
        "Verdicts on others": len(verdicts) - len(found),
    }


def fleet_wide_shift(settings: Settings, size: int, seed: int, hours: float) -> dict:
    airline, models = history(settings, size, seed)
    replay = Replay(settings, models)
    run(replay, airline, 0.5)

    def shift(number: int, readings: dict) -> None:
        readings["fuel_flow"] *= 1.05

    airline.fault = shift
    run(replay, airline, hours)
    counts = run(replay, airline, 0.25)
    flagged, normal = counts[False, Status.FLAGGED], counts[False, Status.NORMAL]
    return {
        "Drift signals": len(events(replay, "drift_started")),
        "Ended": len(events(replay, "drift_ended")),
        "New models": sum(event["outcome"] == "promoted" for event in events(replay, "model_decision")),
        "Units with a verdict": len({event["unit"] for event in events(replay, "verdict_opened")}),
        "Flagged afterwards / alpha": round(flagged / (flagged + normal) / settings.targets[0].alpha, 2),
    }


def _quietly(trial, refits: int, *arguments) -> dict:
    logging.disable(logging.WARNING)
    return trial(changed(DEFAULTS, model={"n_bootstrap": refits}), *arguments)


def print_all(seeds: int, refits: int) -> None:
    trials = [
        ("330 aircraft, two with a bad accelerometer, 6 hours", two_bad_accelerometers, 330, 6),
        ("330 healthy aircraft, 48 hours", healthy_fleet, 330, 48),
        ("60 aircraft, one drifting by 0.5% per retrain, 20 retrains", slow_drift, 60, 20),
        ("100 aircraft, all shifted by 5%, 2 hours", fleet_wide_shift, 100, 2),
    ]
    for title, trial, size, length in trials:
        results = Parallel(CORES)(delayed(_quietly)(trial, refits, size, seed, length) for seed in range(seeds))
        print_table(
            f"Simulated: {title}", ["Seed", *results[0]], ([seed, *row.values()] for seed, row in enumerate(results))
        )
