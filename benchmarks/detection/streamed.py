"""The large airline, with fewer aircraft, through a real broker: with a kill and with retraining."""

import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np

from benchmarks.common import changed, score
from benchmarks.detection.large_fleets import fitted
from benchmarks.faults import drain
from benchmarks.large_airline import DAY, SETTINGS, with_faults
from benchmarks.scoreboard.tasks.airline import MONTH, figures_from
from monitor.offline.history import history_of
from monitor.store.models import save_models
from tools.daemon import Deployment
from tools.kafka import Broker

_AIRCRAFT = 60
_DAYS_A_MODEL = 7
_KILLED_ON = MONTH + 17


def through_kafka(seed: int) -> dict:
    """The daemon's figures, and those from files."""
    airline = with_faults(seed, _AIRCRAFT)
    models = fitted(airline, range(MONTH))
    settings = changed(SETTINGS, model={"seed": seed}, training={"every": _DAYS_A_MODEL * DAY})
    with tempfile.TemporaryDirectory() as scratch:
        directory = Path(scratch)
        save_models(directory, models, history_of(settings, airline.days(range(MONTH))).samples)
        with Broker(directory) as broker, Deployment(broker.address, directory, settings) as deployment:
            daemon = deployment.start("--model", directory).ready()
            sent = 0
            for day in range(MONTH, 2 * MONTH):
                flights = airline.day(day)
                deployment.send(flights[np.argsort(flights.time, kind="stable")])
                sent += len(flights)
                if day == _KILLED_ON:
                    daemon.kill()
                    daemon = deployment.start("--model", directory).ready()
                drain(deployment, sent)
                # A real day is long enough for a fit.
                daemon.wait(lambda own=daemon: not own.total("monitor_training_in_progress"), "the fit to end", 600)
            opened = [(event["unit"], _seconds(event["opened"])) for event in deployment.events("diagnosis_opened")]
            outcomes = [event["outcome"] for event in deployment.events("model_decision")]
    _, replay = score(SETTINGS, models, airline.days(range(MONTH, 2 * MONTH)))
    in_files = figures_from(airline, [(own.unit, own.opened) for own in replay.view().diagnoses])
    from_files = {f"files {name}": value for name, value in in_files.items()}
    return figures_from(airline, opened) | from_files | {"models": f"{outcomes.count('promoted')}/{len(outcomes)}"}


def _seconds(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()
