"""Operators' commands, and which model serves as a result."""

import math
from copy import copy
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Literal

from monitor.alerts.answers import Answer, Answers
from monitor.diagnose.diagnosis import Diagnosis
from monitor.maintenance import Entry, Log
from monitor.model import Model
from monitor.settings import Target
from monitor.state import Key
from monitor.training.sample import Exclusion

KEPT_VERSIONS = 5  # of each model: at one fit a week, a month to go back through

Action = Literal[
    "pin", "unpin", "rollback", "pause", "resume", "retrain",
    "repaired", "accept", "exclude", "log", "forget", "moved", "answer",
]  # fmt: skip


@dataclass(frozen=True)
class Command:
    action: Action
    version: int | None = None
    target: str | None = None  # None is every target
    group: str | None = None
    unit: str | None = None
    start: float | None = None
    end: float | None = None
    format: int = 1
    entries: list[Entry] = field(default_factory=list)  # for the maintenance log
    units: list[str] = field(default_factory=list)  # to forget, or that have moved away from the ``partition``
    partition: int | None = None
    pattern: str | None = None  # of more units to forget, as in a shell
    answer: Answer | None = None

    def names(self, units: list[str]) -> list[bool]:
        """Which of these it is about."""
        listed = set(self.units)
        return [name in listed or bool(self.pattern and fnmatchcase(name, self.pattern)) for name in units]

    def concerns(self, key: Key) -> bool:
        return self.target in (None, key.target) and self.group in (None, key.group)


@dataclass
class Controls:
    """The commands so far and the stored models. Every instance reads both in the same order."""

    models: dict[int, Model] = field(default_factory=dict)
    pins: list[int] = field(default_factory=list)
    rolled_back: set[int] = field(default_factory=set)
    paused: bool = False
    exclusions: list[Exclusion] = field(default_factory=list)
    requests: list[tuple[int, Command]] = field(default_factory=list)  # to be done once, with their numbers
    log: Log = field(default_factory=Log)
    incidents: list[Diagnosis] = field(default_factory=list)  # closed ones too
    answers: Answers = field(default_factory=dict)  # each new answer makes a new mapping

    def copy(self) -> "Controls":
        """For another thread to read while new commands arrive."""
        return Controls(*map(copy, vars(self).values()))

    def obey(self, number: int, command: Command) -> None:
        """``number`` is the command's offset in the commands topic."""
        match command.action:
            case "pin" if command.version is not None:
                self.pins.append(command.version)
                self.rolled_back.discard(command.version)
            case "unpin":
                self.pins = [version for version in self.pins if command.version not in (None, version)]
            case "rollback" if command.version is not None:
                self.rolled_back.add(command.version)
                self.pins = [version for version in self.pins if version != command.version]
            case "pause" | "resume":
                self.paused = command.action == "pause"
            case "exclude" if command.unit is not None:
                start = -math.inf if command.start is None else command.start
                end = math.inf if command.end is None else command.end
                self.exclusions.append(Exclusion(command.unit, start, end))
            case "log":
                log = self.log.plus(command.entries)
                if log.entries != self.log.entries:
                    self.log = log
                    self.requests.append((number, command))
            case "answer" if command.answer:
                others = {other.id: other for other in self.answers.values() if other.id != command.answer.id}
                self.answers = others | {command.answer.id: command.answer}
                self.requests.append((number, command))
            case "retrain" | "repaired" | "accept" | "forget" | "moved":
                self.requests.append((number, command))

    def requested(self, action: Action, after: int) -> list[tuple[int, Command]]:
        """The requests of one kind whose numbers are above ``after``."""
        return [(number, command) for number, command in self.requests if command.action == action and number > after]

    def wrong_features(self, target: Target, group: str) -> list[Diagnosis]:
        """The incidents, open or closed, that blame a shared sensor among the target's features."""
        blaming = [
            incident
            for incident in self.incidents
            if incident.group == group and incident.suspects and incident.suspects[0].shared
        ]
        return [incident for incident in blaming if incident.first_suspect in target.features]

    def pinned(self) -> dict[Key, Model]:
        return {self.models[version].key: self.models[version] for version in self.pins if version in self.models}

    def serving(self) -> dict[Key, Model]:
        """The pinned model, or else the newest that was not rolled back."""
        newest = {model.key: model for version, model in sorted(self.models.items()) if version not in self.rolled_back}
        return newest | self.pinned()

    def obsolete(self, key: Key) -> list[int]:
        """The versions to delete when one more is added for ``key``."""
        own = sorted(version for version, model in self.models.items() if model.key == key)
        needed = {model.version for model in self.serving().values()}
        return [version for version in own[: 1 - KEPT_VERSIONS] if version not in needed]
