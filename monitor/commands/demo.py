"""demo and simulate."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

from rich.console import Group
from rich.live import Live
from rich.text import Text

from monitor.commands.online import with_broker
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.kafka.publish import publish
from monitor.report import terminal
from monitor.report.content import model_health
from monitor.report.standings import standings
from monitor.service.daemon import run_daemon, until_stopped
from monitor.service.local import forgetful_replay, run_locally
from monitor.service.status import DaemonStatus
from monitor.settings import Settings
from monitor.simulate.airline import ACCELEROMETER_ERROR, Airline, sensor_errors, tail
from monitor.simulate.flight import FIELDS
from monitor.workflows.reading import processes

_ROWS = 8
_PRINT_SECONDS = 5  # when the output is not a terminal
_BATCHES_A_SECOND = 4
_LONGEST_BATCH = 300  # simulated seconds
_LOW_ACCELEROMETER = ("longitudinal_accel", ACCELEROMETER_ERROR)
_HOT_EXHAUST = ("exhaust_temperature", 25.0)


def _errors(settings: Settings, aircraft: int) -> dict[int, tuple[str, float]]:
    """The two faulty aircraft. Where the exhaust is not watched, both have the bad accelerometer."""
    second = _HOT_EXHAUST if _HOT_EXHAUST[0] in settings.fields else _LOW_ACCELEROMETER
    return {aircraft // 3: _LOW_ACCELEROMETER, 2 * aircraft // 3: second}


def _airline(settings: Settings, aircraft: int, seed: int) -> Airline:
    return Airline(settings, aircraft, seed, sensor_errors(_errors(settings, aircraft)), start=float(int(time.time())))


async def _paced(airline: Airline, speed: float, hurry: Callable[[], bool] = lambda: False) -> AsyncIterator[Batch]:
    """The airline's records at ``speed`` times real time, or as fast as they come while in a ``hurry``."""
    seconds = max(1, min(round(speed / _BATCHES_A_SECOND), _LONGEST_BATCH))
    while True:
        began = time.monotonic()
        yield await asyncio.to_thread(airline.advance, seconds)
        await asyncio.sleep(0 if hurry() else seconds / speed - (time.monotonic() - began))


def _screen(status: DaemonStatus, introduction: list[str]) -> Group:
    healths = model_health(status.settings, status.serving, status.outlooks, status.progress)
    lines = [*introduction, "", *(f"Model of {health.key}: {health.state}" for health in healths), ""]
    heading = Text("\n".join(lines))
    if not status.serving:
        return Group(heading)
    views = list(status.views.values())
    diagnoses = [diagnosis for view in views for diagnosis in view.diagnoses if diagnosis.closed is None]
    diagnoses += [incident for incident in status.incidents if incident.closed is None]
    return Group(heading, terminal.ranking(standings(views)[:_ROWS]), "", terminal.diagnosis_lines(diagnoses))


async def _show(status: DaemonStatus, introduction: list[str]) -> None:
    console = terminal.stdout()
    with Live(console=console, auto_refresh=False, redirect_stderr=console.is_terminal) as live:
        while True:
            if console.is_terminal:
                live.update(_screen(status, introduction), refresh=True)
            else:
                console.print(_screen(status, introduction), "")
            await asyncio.sleep(1 if console.is_terminal else _PRINT_SECONDS)


def run_demo(settings: Settings, aircraft: int, speed: float, seed: int) -> None:
    training = settings.training.model_copy(update={"processes": processes()})
    status = DaemonStatus(settings.model_copy(update={"training": training}))
    errors = [f"{tail(number)} {field} {error:+g}" for number, (field, error) in _errors(settings, aircraft).items()]

    def is_learning() -> bool:
        return len(status.serving) < len(settings.targets)

    async def drive(stopping: asyncio.Event, address: str) -> None:
        introduction = [
            f"A simulated fleet of {aircraft} airliners, at {speed:g} times real time. Ctrl-C stops it.",
            f"Injected faults: {', and '.join(errors)}.",
            f"Work list: {address}/   Metrics: {address}/metrics",
        ]
        showing = asyncio.create_task(_show(status, introduction))
        flights = _paced(_airline(settings, aircraft, seed), speed, hurry=is_learning)
        await until_stopped(stopping, run_locally(status, forgetful_replay(status, {}), flights))
        showing.cancel()

    run_daemon(status, drive)


def publish_simulation(settings: Settings, aircraft: int, speed: float, seed: int) -> None:
    if unknown := set(settings.fields) - set(FIELDS):
        raise InputError(f"The simulated fleet has no {', '.join(sorted(unknown))}. Start from configs/demo.toml.")
    with_broker(settings, publish(settings, _paced(_airline(settings, aircraft, seed), speed)))
