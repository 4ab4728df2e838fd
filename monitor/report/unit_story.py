"""What one unit's page tells."""

from dataclasses import dataclass

from monitor.diagnose.case import Verdict
from monitor.diagnose.diagnosis import Diagnosis
from monitor.maintenance import Entry
from monitor.report.content import Fleet, Unit
from monitor.report.standings import Standing, standings
from monitor.report.unwatched import sentences
from monitor.report.watch_list import Watched


@dataclass(frozen=True)
class Story:
    unit: Unit
    diagnoses: list[Diagnosis]  # the open ones, the worst first
    past: list[Diagnosis]  # the newest first
    past_verdicts: list[Verdict]  # likewise
    sensors: list[Standing]  # the worst first
    watched: list[Watched]
    entries: list[Entry]

    @property
    def unwatched(self) -> list[str]:
        return [sentence for _, sentence in sentences(filter(None, (sensor.unwatched for sensor in self.sensors)))]

    @property
    def is_judged(self) -> bool:
        return any(sensor.verdict != "unknown" for sensor in self.sensors)

    @property
    def leading_field(self) -> str:
        """The one that most deserves a look."""
        if self.diagnoses:
            return self.diagnoses[0].field_name
        return self.watched[0].target if self.watched else self.sensors[0].target


def story_of(fleet: Fleet, name: str) -> Story | None:
    """None if the fleet has no such unit."""
    sensors = standings(fleet.views, {name})
    if not sensors:
        return None
    cases = [case for view in fleet.views for (_, unit), case in view.cases.items() if unit == name]
    past_verdicts = [verdict for case in cases for verdict in case.past_verdicts]
    past = [diagnosis for diagnosis in fleet.closed if diagnosis.unit == name]
    return Story(
        unit=Unit(sensors[0].group or "", name),
        diagnoses=[diagnosis for diagnosis in fleet.diagnoses if diagnosis.unit == name],
        past=sorted(past, key=lambda diagnosis: diagnosis.opened, reverse=True),
        past_verdicts=sorted(past_verdicts, key=lambda verdict: verdict.opened, reverse=True),
        sensors=sensors,
        watched=[entry for entry in fleet.watched if entry.unit == name],
        entries=fleet.entries_of(name),
    )
