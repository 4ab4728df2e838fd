"""Trials on the simulated large airline, beside a simple method that works on each flight's mean."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from benchmarks.common import assessed, changed, score
from benchmarks.large_airline import DAY, SETTINGS, START, LargeAirline, with_faults
from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.offline.evaluation import evaluate
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.settings import Settings

MONTH = 30


def fitted(airline: LargeAirline, days: range, settings: Settings = SETTINGS) -> list[Model]:
    return fit_on_history(changed(settings, model={"seed": airline.seed}), airline.days(days), 1)


def figures_from(airline: LargeAirline, opened: Iterable[tuple[str, int]]) -> dict:
    """``opened`` has each diagnosis's aircraft and day. One that precedes its aircraft's fault is false."""
    faults = {airline.tails[number]: day for number, (day, _) in (airline.thirsty | airline.low_accelerometers).items()}
    flights = dict.fromkeys(faults, np.inf)
    false = 0
    for tail, day in opened:
        if day < faults.get(tail, np.inf):
            false += 1
        else:
            flights[tail] = min(flights[tail], day - faults[tail] + 1)
    thirsty = np.array([flights[airline.tails[number]] for number in airline.thirsty])
    return {
        "false": false,
        "thirsty": int(np.isfinite(thirsty).sum()),
        "flights": float(np.median(thirsty)),
        "accelerometer flights": float(max(flights[airline.tails[number]] for number in airline.low_accelerometers)),
    }


def _day_of(time: float) -> int:
    return int((time - START) // DAY)


def month_with_faults(airline: LargeAirline, models: list[Model]) -> dict:
    standings, replay = score(SETTINGS, models, airline.days(range(MONTH, 2 * MONTH)))
    diagnoses = replay.view().diagnoses
    low = airline.tails[list(airline.low_accelerometers)]
    faulty = {*low, *airline.tails[list(airline.thirsty)]}
    sound = [own for own in standings if own.unit not in faulty]
    return figures_from(airline, ((own.unit, _day_of(own.opened)) for own in diagnoses)) | {
        "accelerometers named": sum(own.unit in low and own.first_suspect == "acceleration" for own in diagnoses),
        "thirsty named": sum(own.unit in faulty - {*low} and own.first_suspect == "fuel_flow" for own in diagnoses),
        "flagged": 100 * sum(own.flagged for own in sound) / sum(own.scored for own in sound),
    }


def simple_method(airline: LargeAirline, model: Model) -> dict:
    """A CUSUM of each flight's mean error less its aircraft's. The limit is 1.25 times the history's largest sum."""

    def flight_means(day: Batch) -> np.ndarray:
        column = dict(zip(SETTINGS.fields, day.values.T, strict=True))
        expected = model.predict(np.column_stack([column[name] for name in model.features]))
        return (column["fuel_flow"] / expected - 1).reshape(airline.aircraft, -1).mean(axis=1)

    def sums(scores: np.ndarray) -> np.ndarray:
        rising_and_falling = np.zeros((2, airline.aircraft))
        largest = []
        for day in scores:
            rising_and_falling = np.maximum(rising_and_falling + np.array([day, -day]) - 1, 0)
            largest.append(rising_and_falling.max(axis=0))
        return np.array(largest)

    means = np.array([flight_means(day) for day in airline.days(range(2 * MONTH))])
    means -= means[:MONTH].mean(axis=0)
    scores = np.clip(means / (1.4826 * np.median(np.abs(means[:MONTH]))), -3, 3)
    alarms = sums(scores[MONTH:]) > 1.25 * sums(scores[:MONTH]).max()
    opened = [(airline.tails[own], MONTH + alarms[:, own].argmax()) for own in np.flatnonzero(alarms.any(axis=0))]
    return figures_from(airline, opened)


def large_airline(seed: int) -> dict:
    airline = with_faults(seed)
    models = fitted(airline, range(MONTH))
    simple = simple_method(airline, models[0])
    return month_with_faults(airline, models) | {f"simple {name}": value for name, value in simple.items()}


def with_history(seed: int, days: int) -> dict:
    """A healthy month after so many ``days`` of history."""
    airline = LargeAirline(seed)
    models = fitted(airline, range(days))
    replay = Replay(SETTINGS.without_training(), models, drift_excuses=False, outcomes_only=True)
    result = evaluate(replay, airline.days(range(days, days + MONTH)), MONTH * airline.aircraft * airline.records)
    said = models[0].baseline.vouched_rate(SETTINGS) * result.assessment.unit_hours / 1000
    return {"noticed": result.sensitivity["fuel_flow"], "false": len(result.assessment.false), "said": said}


def healthy_airline(seed: int, degrees_of_freedom: float, tolerated: float = 25, days: int = 90) -> dict:
    """Flights of five minutes, and a setting that is raised until the run tolerates so many false diagnoses."""
    airline = replace(LargeAirline(seed), records=300, degrees_of_freedom=degrees_of_freedom)
    hours = days * airline.aircraft * airline.records / 3600
    settings = changed(SETTINGS, verdicts={"false_per_1000_hours": 1000 * tolerated / hours})
    models = fitted(airline, range(MONTH), settings)
    return {"false": len(assessed(settings, models, airline.days(range(MONTH, MONTH + days))).false)}
