"""Trials of verdicts and retraining on simulated fleets."""

from collections import Counter

import numpy as np
from scipy.signal import lfilter

from benchmarks.common import changed, score
from benchmarks.faults import QUICK
from monitor.ingest.batch import Batch
from monitor.intervals.scores import Status
from monitor.model import Model
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.report.standings import standings
from monitor.settings import ModelSettings, Settings, Training
from monitor.simulate.airline import Airline, Fault, low_accelerometer, tail

DEFAULTS = changed(QUICK, model=ModelSettings().model_dump(), training=Training().model_dump())
TURBINES = Settings(
    records={"unit": "unit", "time": "time", "active_when": {"wind": {"above": 3.5}}},
    targets=[{"name": "power", "features": ["wind", "temperature"]}],
)

_RECORDS_A_DAY = 144


def history(
    settings: Settings, size: int, seed: int, hours: float = 2, fault: Fault | None = None
) -> tuple[Airline, list[Model]]:
    airline = Airline(settings, size, seed, fault)
    return airline, fit_on_history(changed(settings, model={"seed": seed}), airline.batches(hours), 1)


def run(replay: Replay, airline: Airline, hours: float) -> float:
    """Returns the share flagged, over alpha, among all aircraft but the first."""
    counts = Counter()
    for step in replay.run(airline.batches(hours)):
        for scored in step.scored:
            others = step.batch.unit[scored.rows] != tail(0)
            counts.update(dict(enumerate(np.bincount(scored.scores.status[others]).tolist())))
    scored = counts[Status.FLAGGED] + counts[Status.NORMAL]
    return round(counts[Status.FLAGGED] / scored / replay.settings.targets[0].alpha, 2)


def events(replay: Replay, kind: str) -> list[dict]:
    return [event for event in replay.events if event["type"] == kind]


def promotions(replay: Replay) -> int:
    return sum(event["outcome"] == "promoted" for event in events(replay, "model_decision"))


def two_bad_accelerometers(settings: Settings, size: int, seed: int, hours: float) -> dict:
    """The fault is in the training data too."""
    numbers = size // 3, 2 * size // 3
    faulty = set(map(tail, numbers))
    airline, models = history(settings, size, seed, fault=low_accelerometer(*numbers))
    replay = Replay(settings, models)
    run(replay, airline, hours)
    top = standings([replay.view()])[:2]
    return {
        "Faulty among the top two": sum(entry.unit in faulty and entry.verdict == "anomalous" for entry in top),
        "With the accelerometer first": sum(entry.suspects[:1] == ["longitudinal_accel"] for entry in top),
        "Healthy with a verdict": len({event["unit"] for event in events(replay, "verdict_opened")} - faulty),
        "Faulty left out of training": len(faulty & set(models[0].provenance.left_out)),
        "Healthy left out": len(set(models[0].provenance.left_out) - faulty),
    }


def _false_verdicts(replay: Replay, seconds_a_record: float) -> dict:
    hours = sum(entry.scored for entry in standings([replay.view()])) * seconds_a_record / 3600
    return {
        "Operating hours": round(hours),
        "Verdicts": len(events(replay, "verdict_opened")),
        "Tolerated": round(hours * replay.settings.verdicts.false_per_1000_hours / 1000, 1),
        "Drift signals": len(events(replay, "drift_started")),
    }


def healthy_fleet(settings: Settings, size: int, seed: int, hours: float) -> dict:
    airline, models = history(settings, size, seed)
    replay = Replay(settings.without_training(), models)
    run(replay, airline, hours)
    return _false_verdicts(replay, 1)


def turbine_fleet(size: int, days: int, seed: int) -> Batch:
    """Healthy turbines of one site, with the fields of TURBINES and a record every ten minutes, in time order.

    What the features do not explain is noise, a lasting offset for each turbine, each one's own slow wander, and one
    that they all share.
    """
    rng = np.random.default_rng(seed)
    n = days * _RECORDS_A_DAY

    def wander(days_to_forget: float, columns: int) -> np.ndarray:
        keep = np.exp(-1 / (days_to_forget * _RECORDS_A_DAY))
        start = keep * rng.standard_normal((1, columns))
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal((n, columns)), axis=0, zi=start)[0]

    wind = np.hypot(*(5 * wander(1, 2).T))[:, None] + 0.5 * wander(0.02, size)
    temperature = 10 + 6 * wander(3, 1) + 0.3 * wander(0.1, size)
    curve = 2000 / (1 + np.exp(-(wind - 8.5) / 1.3)) * (1 - (temperature - 10) / 280)
    error = 0.01 * rng.standard_normal(size) + 0.01 * wander(2, size) + 0.015 * wander(1, 1) + 0.04 * wander(0.01, size)
    fields = {"wind": wind, "temperature": temperature, "power": curve + (curve + 200) * error}
    return Batch(
        np.tile(np.array([f"T{number:03d}" for number in range(size)], object), n),
        np.full(n * size, "", object),
        np.repeat(1.7e9 + 600.0 * np.arange(n), size),
        np.zeros(n * size, np.int64),
        np.column_stack([fields[name].ravel() for name in TURBINES.fields]),
        np.arange(n * size),
        np.full(n * size, -1),
    )


def healthy_turbines(settings: Settings, size: int, seed: int, days: int) -> dict:
    """Trained on the first 60 days."""
    fleet = turbine_fleet(size, 60 + days, seed)
    training = 60 * _RECORDS_A_DAY * size
    models = fit_on_history(changed(settings, model={"seed": seed}), [fleet[:training]], 1)
    return _false_verdicts(score(settings, models, [fleet[training:]])[1], 600)


def slow_drift(settings: Settings, size: int, seed: int, retrains: int, step: float = 0.005) -> dict:
    """The first aircraft's fuel flow gains ``step`` between one retrain and the next."""
    hours = 2
    settings = changed(settings, training={"every": hours * 3600})
    airline, models = history(settings, size, seed)
    replay = Replay(settings, models)
    start = airline.time

    def creep(number: int, readings: dict) -> None:
        if number == 0:
            readings["fuel_flow"] *= 1 + step * (readings["time"] - start) / 3600 / hours

    airline.fault = creep
    while len(events(replay, "model_decision")) < retrains:
        run(replay, airline, hours / 4)
    flagged = run(replay, airline, 0.9 * hours)
    return {
        "Promoted": promotions(replay),
        "Healthy flagged / alpha": flagged,
        # It may get a verdict for each basis: it differs from the fleet, and it has changed.
        "Drifting unit: diagnoses": sum(event["unit"] == tail(0) for event in events(replay, "diagnosis_opened")),
        "Its verdicts that closed": sum(event["unit"] == tail(0) for event in events(replay, "verdict_closed")),
        "Verdicts on others": sum(event["unit"] != tail(0) for event in events(replay, "verdict_opened")),
    }


def fleet_wide_shift(settings: Settings, size: int, seed: int, hours: float) -> dict:
    airline, models = history(settings, size, seed)
    replay = Replay(settings, models)
    run(replay, airline, 0.5)

    def shift(number: int, readings: dict) -> None:
        readings["fuel_flow"] *= 1.05

    airline.fault = shift
    run(replay, airline, hours)
    flagged = run(replay, airline, 0.25)
    return {
        "Drift signals": len(events(replay, "drift_started")),
        "Ended": len(events(replay, "drift_ended")),
        "New models": promotions(replay),
        "Units with a verdict": len({event["unit"] for event in events(replay, "verdict_opened")}),
        "Flagged afterwards / alpha": flagged,
    }
