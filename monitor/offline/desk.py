"""What a replay has found so far, under one set of tolerances."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from monitor.alerts.answers import Answers
from monitor.alerts.desk import investigate, regrading, with_answers
from monitor.alerts.incidents import FleetWatch, Surroundings, advanced, answered_watch, regraded
from monitor.alerts.publishing import Event
from monitor.diagnose.case import Cases, News
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.kept import Look
from monitor.settings import Settings


@dataclass
class Desk:
    """No verdict depends on a tolerance, so several desks can follow one engine, each with other ``settings``."""

    settings: Settings
    most_past: int | None  # as in ``investigate``
    cases: Cases = field(default_factory=dict)
    watches: dict[str, FleetWatch] = field(default_factory=dict)  # by group
    events: list[Event] = field(default_factory=list)

    @property
    def incidents(self) -> list[Diagnosis]:
        """Closed ones too, in the order of their opening."""
        incidents = [incident for watch in self.watches.values() for incident in watch.incidents]
        return sorted(incidents, key=lambda incident: (incident.opened, incident.group))

    def take_news(self, news: Iterable[News], answers: Answers) -> None:
        news = (replace(item, settings=self.settings) if isinstance(item, Look) else item for item in news)
        self.cases, events = investigate(news, self.cases, self.most_past, self.incidents, answers)
        self.events += events

    def watch_fleets(self, groups: Iterable[str], clock: float, around: Surroundings) -> None:
        around = replace(around, settings=self.settings, most_past=self.most_past)
        for group in groups:
            self.watches[group], events = advanced(self.watches.get(group) or FleetWatch(group), clock, around)
            self.events += events

    def take_answers(self, answers: Answers) -> None:
        self.cases, events = with_answers(self.cases, answers, self.incidents)
        self.events += events
        for group, watch in self.watches.items():
            self.watches[group], events = answered_watch(watch, answers)
            self.events += events

    def regrade(self, answers: Answers) -> None:
        """Holds what is open against the settings, which have changed since it was stored."""
        self.take_news(regrading(self.cases, self.settings), answers)
        for group, watch in self.watches.items():
            self.watches[group], events = regraded(watch, self.settings)
            self.events += events
