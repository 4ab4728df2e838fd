"""The simulated large airline without faults: after more and more history, and with a raised setting."""

from dataclasses import replace

from benchmarks.common import assessed, changed
from benchmarks.large_airline import SETTINGS, LargeAirline
from benchmarks.scoreboard.tasks.airline import MONTH
from monitor.model import Model
from monitor.offline.evaluation import evaluate
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.settings import Settings


def fitted(airline: LargeAirline, days: range, settings: Settings = SETTINGS) -> list[Model]:
    return fit_on_history(changed(settings, model={"seed": airline.seed}), airline.days(days), 1)


def with_history(seed: int, days: int) -> dict:
    """A healthy month after so many ``days`` of history."""
    airline = LargeAirline(seed)
    models = fitted(airline, range(days))
    replay = Replay(SETTINGS.without_training(), models, follows_drift=False)
    result = evaluate(replay, airline.days(range(days, days + MONTH)), MONTH * airline.aircraft * airline.records)
    return {"noticed": result.sensitivity["fuel_flow"], "false": len(result.assessment.false)}


def healthy_airline(seed: int, degrees_of_freedom: float, tolerated: float = 25, days: int = 90) -> dict:
    """Flights of five minutes, and a setting that is raised until the run tolerates so many false diagnoses."""
    airline = replace(LargeAirline(seed), records=300, degrees_of_freedom=degrees_of_freedom)
    hours = days * airline.aircraft * airline.records / 3600
    settings = changed(SETTINGS, verdicts={"false_per_1000_hours": 1000 * tolerated / hours})
    models = fitted(airline, range(MONTH), settings)
    return {"false": len(assessed(settings, models, airline.days(range(MONTH, MONTH + days))).false)}
