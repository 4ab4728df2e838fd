"""The two places in which a daemon keeps its state, as the operator commands reach them."""

from pathlib import Path
from typing import Protocol

from monitor.commands.online import with_broker
from monitor.diagnose.listing import View
from monitor.kafka import inspection
from monitor.offline.stored import read_controls, read_view
from monitor.settings import Settings
from monitor.store.database import Database
from monitor.training.controls import Command, Controls


class Daemon(Protocol):
    """It need not be running: it obeys a command when it next does. All of these may raise InputError."""

    settings: Settings
    refused: dict[int, str]  # the models that the last ``controls`` could not read, with the reasons

    def controls(self) -> Controls: ...

    def views(self) -> list[View]:
        """Of the whole fleet, as last committed."""

    def send(self, command: Command) -> None: ...


def daemon_of(settings: Settings, state: Path | None) -> Daemon:
    return _InFolder(settings, state) if state else _OnKafka(settings)


class _OnKafka:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.refused: dict[int, str] = {}

    def controls(self) -> Controls:
        shared = with_broker(self.settings, inspection.shared_now(self.settings))
        self.refused = shared.refused
        return shared.controls

    def views(self) -> list[View]:
        return with_broker(self.settings, inspection.whole_fleet(self.settings))

    def send(self, command: Command) -> None:
        with_broker(self.settings, inspection.send_command(self.settings, command))


class _InFolder:
    def __init__(self, settings: Settings, directory: Path) -> None:
        self.settings = settings
        self.refused: dict[int, str] = {}
        self._database = Database(directory)

    def controls(self) -> Controls:
        return read_controls(self._database, self.settings)

    def views(self) -> list[View]:
        return [read_view(self._database, self.settings)]

    def send(self, command: Command) -> None:
        self._database.add_command(command)
