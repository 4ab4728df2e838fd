"""The events that tell how a unit's case has changed."""

from typing import Any

from monitor.detect.verdicts import Change
from monitor.diagnose.case import Case, News
from monitor.diagnose.diagnosis import Diagnosis
from monitor.diagnose.kept import Look
from monitor.events import event, verdict_event
from monitor.ingest.times import iso
from monitor.state import Key

Event = dict[str, Any]


def _gist(diagnosis: Diagnosis) -> tuple[str, list[str], str]:
    """What is worth an event when it changes."""
    return diagnosis.summary, diagnosis.targets, diagnosis.basis


def verdict_events(before: Case, after: Case, changes: list[Change], item: News) -> list[Event]:
    events = []
    for change in changes:
        finding = (before if change.kind == "closed" else after).finding(change.key.target, change.basis)
        events.append(verdict_event(change, finding.suspects if finding else []))
    if not isinstance(item, Look):
        return events
    announced = {(change.key.target, change.basis) for change in changes}
    for old in before.verdicts:
        new = after.finding(old.target, old.basis)
        if new and old.suspects and old.suspects[0] not in new.suspects and (old.target, old.basis) not in announced:
            cleared = Change(
                kind="updated",
                key=Key(new.target, item.group),
                unit=item.unit,
                reason=new.reason,
                basis=new.basis,
                since=new.since,
                opened=new.opened,
                time=item.time,
                deviation=new.deviation,
            )
            events.append(verdict_event(cleared, new.suspects))
    return events


def diagnosis_events(before: Case, after: Case, time: float) -> list[Event]:
    old = before.diagnosis
    new = after.diagnosis
    if old and after.past and not any(own is after.past[-1] for own in before.past):
        opened = [_diagnosis_event("diagnosis_opened", new, time)] if new else []
        return [_diagnosis_event("diagnosis_closed", after.past[-1], time), *opened]
    if new and (old is None or _gist(new) != _gist(old)):
        return [_diagnosis_event("diagnosis_updated" if old else "diagnosis_opened", new, time)]
    return []


def _diagnosis_event(kind: str, diagnosis: Diagnosis, time: float) -> Event:
    fields = diagnosis.as_json()
    del fields["group"]
    if not diagnosis.cause:
        del fields["cause"]
    identity = (diagnosis.unit, diagnosis.opened, time, _gist(diagnosis))
    return event(kind, identity, Key(diagnosis.targets[0], diagnosis.group), time=iso(time), **fields)
