"""The events that tell how a case has changed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

from monitor.detect.verdicts import Change
from monitor.diagnose.case import Case, News
from monitor.diagnose.diagnosis import SEVERITIES, Alert, Diagnosis
from monitor.diagnose.kept import Look
from monitor.diagnose.sentences import with_unit
from monitor.events import event, verdict_event
from monitor.ingest.times import iso
from monitor.state import Key

Event = dict[str, Any]

MOST_ALERTS = 50  # that a diagnosis which comes and goes remembers


def verdict_events(before: Case, after: Case, changes: list[Change], item: News) -> list[Event]:
    events = []
    for change in changes:
        verdict = (before if change.kind == "closed" else after).verdict(change.key.target, change.basis)
        events.append(verdict_event(change, verdict.suspects if verdict else []))
    if not isinstance(item, Look):
        return events
    announced = {(change.key.target, change.basis) for change in changes}
    for old in before.verdicts:
        new = after.verdict(old.target, old.basis)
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


def published(before: Case, after: Case, time: float, incidents: Sequence[Diagnosis]) -> tuple[Case, list[Event]]:
    """The events of diagnoses or incidents, with an `alert` for each that calls for more action than it did.

    The case that it returns is ``after``, with those alerts noted in their diagnoses.
    """
    old = {diagnosis.id: diagnosis for diagnosis in before.diagnoses}
    still_open = {diagnosis.id for diagnosis in after.diagnoses}
    closed = [diagnosis for diagnosis in after.past if diagnosis.id in old.keys() - still_open]
    events = [_diagnosis_event("closed", diagnosis, time, incidents) for diagnosis in closed]
    for diagnosis in after.diagnoses:
        known = old.get(diagnosis.id)
        if known is None or (known is not diagnosis and _gist(known) != _gist(diagnosis)):
            events.append(_diagnosis_event("updated" if known else "opened", diagnosis, time, incidents))
        if _call_for_action(diagnosis) > (_call_for_action(known) if known else 0):
            events.append(_alert_event(diagnosis, time))
            alerts = [*diagnosis.alerts, Alert(time, diagnosis.severity, diagnosis.summary)]
            after = after.with_diagnosis(replace(diagnosis, alerts=alerts[-MOST_ALERTS:]))
    return after, events


def _call_for_action(diagnosis: Diagnosis) -> int:
    return SEVERITIES.index(diagnosis.severity) if diagnosis.status == "open" else 0


def _gist(diagnosis: Diagnosis) -> tuple[object, ...]:
    """What is worth an event when it changes."""
    answer = () if diagnosis.answered_at is None else (diagnosis.status, diagnosis.answered_at)
    return diagnosis.summary, diagnosis.targets, diagnosis.basis, diagnosis.severity, *answer


def _diagnosis_event(what: str, diagnosis: Diagnosis, time: float, incidents: Sequence[Diagnosis]) -> Event:
    """Its `id` is the event's own, so the diagnosis's stands under `diagnosis`, and an incident's under `incident`."""
    noun = "incident" if diagnosis.is_incident else "diagnosis"
    fields = diagnosis.as_json(incidents)
    fields[noun] = fields.pop("id")
    del fields["group"]
    if not diagnosis.cause:
        del fields["cause"]
    identity = (diagnosis.id, time, _gist(diagnosis))
    return event(f"{noun}_{what}", identity, Key(diagnosis.targets[0], diagnosis.group), time=iso(time), **fields)


def _alert_event(diagnosis: Diagnosis, time: float) -> Event:
    key = Key(diagnosis.targets[0], diagnosis.group)
    envelope = event("alert", (diagnosis.id, time, diagnosis.severity), key)
    return envelope | {
        "event_id": envelope["id"],
        "id": diagnosis.id,
        "time": iso(time),
        "unit": diagnosis.unit or None,
        "field": diagnosis.field_name,
        "severity": diagnosis.severity,
        "summary": with_unit(diagnosis),
    }


def alerts_among(events: Iterable[Event]) -> list[dict[str, Any]]:
    """The list ``alerts`` of --json, in the order of time."""
    keys = ("id", "time", "unit", "group", "field", "severity", "summary")
    alerts = [{key: event[key] for key in keys} for event in events if event["type"] == "alert"]
    return sorted(alerts, key=lambda alert: (datetime.fromisoformat(alert["time"]), alert["unit"] or ""))
