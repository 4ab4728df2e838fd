"""demo and simulate."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable

from rich.console import Group
from rich.live import Live
from rich.text import Text

from monitor.commands.offline import processes
from monitor.commands.online import with_broker
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.kafka.publish import publish
from monitor.report import terminal
from monitor.report.content import model_health
from monitor.report.standings import standings
from monitor.service.daemon import run_daemon, until_stopped
from monitor.service.local import run_locally
from monitor.service.status import DaemonStatus
from monitor.settings import Settings, load_settings
from monitor.simulate.airline import CONFIG, Airline, low_accelerometer, tail

_ROWS = 8
_PRINT_SECONDS = 10  # when the output is not a terminal


def _faulty(aircraft: int) -> tuple[int, int]:
    return aircraft // 3, 2 * aircraft // 3


def _airline(settings: Settings, aircraft: int, seed: int) -> Airline:
    return Airline(settings, aircraft, seed, low_accelerometer(*_faulty(aircraft)), start=float(int(time.time())))


async def _paced(airline: Airline, speed: float, hurry: Callable[[], bool] = lambda: False) -> AsyncIterator[Batch]:
    seconds = max(1, min(round(speed / 4), 300))
    while True:
        began = time.monotonic()
        yield await asyncio.to_thread(airline.advance, seconds)
        await asyncio.sleep(0 if hurry() else seconds / speed - (time.monotonic() - began))


def run_demo(settings: Settings, aircraft: int, speed: float, seed: int) -> None:
    training = settings.training.model_copy(update={"processes": processes()})
    status, console = DaemonStatus(settings.model_copy(update={"training": training})), terminal.stdout()

    def screen(address: str) -> Group:
        entries = standings(status.views.values())[:_ROWS]
        (health,) = model_health(settings, status.serving, status.outlooks, status.progress)
        lines = [
            f"A simulated fleet of {aircraft} airliners, at {speed:g} times real time. Ctrl-C stops it.",
            f"Injected fault: {' and '.join(map(tail, _faulty(aircraft)))} have an accelerometer that reads low.",
            f"Status page: {address}/   Metrics: {address}/metrics",
            f"Model: {health.state}\n",
        ]
        heading = Text("\n".join(lines))
        return (
            Group(
                heading,
                terminal.ranking(entries),
                terminal.diagnosis_lines([d for v in status.views.values() for d in v.diagnoses]),
            )
            if health.model
            else Group(heading)
        )

    async def show(address: str) -> None:
        with Live(console=console, auto_refresh=False, redirect_stderr=console.is_terminal) as live:
            while True:
                if console.is_terminal:
                    live.update(screen(address), refresh=True)
                else:
                    console.print(screen(address), "")
                await asyncio.sleep(1 if console.is_terminal else _PRINT_SECONDS)

    async def drive(stopping: asyncio.Event, address: str) -> None:
        showing = asyncio.create_task(show(address))
        flights = _paced(_airline(settings, aircraft, seed), speed, hurry=lambda: not status.serving)
        await until_stopped(stopping, run_locally(status, {}, flights))
        showing.cancel()

    run_daemon(status, drive)


def publish_simulation(settings: Settings, aircraft: int, speed: float, seed: int) -> None:
    if unknown := set(settings.fields) - set(load_settings(CONFIG).fields):
        raise InputError(f"The simulated fleet has no {', '.join(sorted(unknown))}. Start from configs/demo.toml.")
    with_broker(settings, publish(settings, _paced(_airline(settings, aircraft, seed), speed)))
