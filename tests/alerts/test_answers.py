"""Acknowledging and dismissing, on the simulated pumps of one site."""

from functools import cache

import pytest

from benchmarks.common import batch_of
from monitor.alerts.answers import Answer
from monitor.offline.replay import Replay
from monitor.training.controls import Command
from tests.alerts import site

SETTINGS = site.settings(fields={site.BEARING: {"tolerance": 3}})
UNIT = site.history()["unit"].iloc[0]
models = cache(site.fit)


class Desk:
    """A replay that is taken forward by days."""

    def __init__(self, table):
        self.table = table
        self.day = 0
        self.replay = Replay(SETTINGS, models(), follows_drift=False)

    def until(self, day):
        """The severities of the alerts meanwhile."""
        days = site.days(self.table)
        list(self.replay.feed(batch_of(SETTINGS, self.table[(days >= self.day) & (days < day)])))
        self.day = day
        with self.replay.committed() as events:
            self.events = events
        return [event["severity"] for event in self.events if event["type"] == "alert"]

    def latest(self):
        return [*self.replay.view().diagnoses, *self.replay.incidents][-1]

    def answer(self, status, diagnosis=None):
        answer = Answer.to(diagnosis or self.latest(), status, "WO-1", len(self.replay.controls.requests) + 1.0)
        self.replay.send(Command("answer", answer=answer))
        self.replay.obey()


def with_steps(*steps):
    table = site.recent()
    for first, last, error in steps:
        site.with_error(table, UNIT, site.BEARING, error, first, last)
    return table


def test_an_acknowledged_fault_is_quiet_when_it_comes_back_and_notifies_when_it_is_graver():
    steps = (5, 15, 4.5), (22, 40, 4.5), (40, 60, 15)
    unanswered = Desk(with_steps(*steps))
    assert unanswered.until(39) == ["warning", "warning"]

    desk = Desk(with_steps(*steps))
    assert desk.until(12) == ["warning"]
    desk.answer("acknowledged")
    assert desk.until(39) == []
    assert (desk.events[0]["type"], desk.events[0]["status"], desk.events[0]["note"]) == (
        "diagnosis_updated",
        "acknowledged",
        "WO-1",
    )
    assert (desk.latest().status, desk.latest().closed) == ("acknowledged", None)
    assert desk.until(60) == ["critical"]
    assert (desk.latest().status, desk.latest().note) == ("open", "WO-1")


@pytest.mark.parametrize(("later", "alerts"), [(5, []), (8.5, ["warning"]), (-4, ["warning"])])
def test_a_dismissal_holds_for_later_diagnoses_of_the_field_until_the_error_has_doubled(later, alerts):
    desk = Desk(with_steps((3, 12, 3.8), (40, 60, later)))
    assert desk.until(11) == ["warning"]
    first = desk.latest()
    desk.answer("dismissed")
    assert desk.until(60) == alerts
    assert desk.latest().id != first.id and desk.latest().status == ("open" if alerts else "dismissed")
    desk.answer("open", first)
    assert desk.until(60) == ([] if alerts else ["warning"])
    assert desk.latest().status == "open"


def test_an_incident_is_answered_alike():
    desk = Desk(site.recent("offset"))
    while not desk.until(desk.day + 4):
        pass
    desk.answer("acknowledged")
    assert desk.latest().is_incident and desk.latest().status == "acknowledged"
    desk.answer("open")
    assert desk.until(desk.day) == [desk.latest().severity]
