"""Follows each unit's verdicts and its diagnosis from look to look, and says what to publish.

This is too slow for the scoring path, so drivers call it apart from it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import isclose
from typing import Any

from monitor.detect.verdicts import Change
from monitor.diagnose.diagnosis import Diagnosis, Suspect
from monitor.diagnose.explanation import accounts_for, explain, verdict_suspects
from monitor.diagnose.kept import Look
from monitor.diagnose.suspects import Explanation, Finding
from monitor.events import event, verdict_event
from monitor.ingest.times import iso
from monitor.state import DocumentSchema, Key

Event = dict[str, Any]

MOST_PAST = 8  # closed diagnoses, and closed verdicts, that the daemon keeps for a unit; the events topic has all
_SAME_SIZE = 0.05  # a new estimate this near the last is no news, and the sentence stays as it is


@dataclass(frozen=True)
class Case:
    """What has been found about one unit."""

    verdicts: list[Finding] = field(default_factory=list)  # the open ones, the oldest first
    diagnosis: Diagnosis | None = None  # open for as long as any verdict is
    past: list[Diagnosis] = field(default_factory=list)  # the oldest first
    past_verdicts: list[Finding] = field(default_factory=list)

    def finding(self, target: str, basis: str) -> Finding | None:
        return next((own for own in self.verdicts if (own.target, own.basis) == (target, basis)), None)


Findings = dict[tuple[str, str], Case]  # by group and unit
News = Look | Change  # a bare Change closes a verdict between records, as a repair does

CASE = DocumentSchema(name="case", type=Case)


def investigate(
    news: Iterable[News], findings: Findings, most_past: int | None = MOST_PAST
) -> tuple[Findings, list[Event]]:
    """The findings after the news, and the events to publish. The arguments stay as they are."""
    changed: Findings = {}
    events: list[Event] = []
    for item in news:
        owner = _owner(item)
        before = changed.get(owner) or findings.get(owner) or Case()
        case = _follow(before, item, events)
        if case is before:
            continue
        if most_past is not None:
            case = replace(case, past=case.past[-most_past:], past_verdicts=case.past_verdicts[-most_past:])
        changed[owner] = case
    return (findings | changed if changed else findings), events


def without_interim_searches(news: Sequence[News]) -> list[News]:
    """The same news, for a reader who sees only how each verdict and diagnosis ended.

    A search is pointless if the unit's next news brings another, and closes nothing that would keep its result.
    """
    thinned: list[News] = []
    searches_next: set[tuple[str, str]] = set()
    for item in reversed(news):
        is_interim = _owner(item) in searches_next
        if isinstance(item, Look) and all(change.kind != "closed" for change in item.changes):
            searches_next.add(_owner(item))
        else:
            searches_next.discard(_owner(item))
        if not (is_interim and isinstance(item, Look)):
            thinned.append(item)
        elif item.changes:
            thinned.append(replace(item, kept=None, models=[]))
    return thinned[::-1]


def _owner(item: News) -> tuple[str, str]:
    return item.group if isinstance(item, Look) else item.key.group, item.unit


def without_units(findings: Findings, gone: Iterable[tuple[str, str]]) -> Findings:
    """Forgets the units that have expired, each given as its group and name."""
    owners = findings.keys() & gone
    return {owner: case for owner, case in findings.items() if owner not in owners} if owners else findings


def _follow(before: Case, item: News, events: list[Event]) -> Case:
    changes = item.changes if isinstance(item, Look) else [item]
    if not changes and not before.verdicts:
        return before
    verdicts, closed_verdicts = _apply(changes, before)
    diagnosis = before.diagnosis
    # As a fault ends, its verdicts close one by one. What was found while all were open is the better account.
    only_closes = bool(changes) and all(change.kind == "closed" for change in changes)
    same_basis = diagnosis is not None and diagnosis.basis == _basis(verdicts)
    if verdicts and isinstance(item, Look) and item.models and not (only_closes and same_basis):
        explanation = explain(verdicts, item)
        verdicts = [replace(own, suspects=verdict_suspects(own, explanation, item)) for own in verdicts]
        diagnosis = _diagnose(verdicts, explanation, item, diagnosis)
    elif verdicts and isinstance(item, Look) and not (diagnosis and only_closes):
        unsearched = _diagnose(verdicts, Explanation(verdicts, [], {}), item, diagnosis)
        diagnosis = replace(diagnosis or unsearched, targets=unsearched.targets, reasons=unsearched.reasons)
    if verdicts and diagnosis:
        diagnosis = replace(diagnosis, basis=_basis(verdicts))
    after = Case(verdicts, diagnosis, before.past, before.past_verdicts + closed_verdicts)
    events += _verdict_events(before, after, changes, item)
    if diagnosis is None:
        return after
    if not verdicts:
        closed = replace(diagnosis, closed=max(item.time, diagnosis.opened), cause=changes[-1].cause, comparison=None)
        events.append(_diagnosis_event("diagnosis_closed", closed, item.time))
        return replace(after, diagnosis=None, past=[*before.past, closed])
    if before.diagnosis is None:
        events.append(_diagnosis_event("diagnosis_opened", diagnosis, item.time))
    elif _gist(diagnosis) != _gist(before.diagnosis):
        events.append(_diagnosis_event("diagnosis_updated", diagnosis, item.time))
    return after


def _apply(changes: list[Change], before: Case) -> tuple[list[Finding], list[Finding]]:
    """The verdicts that are open after the changes, and those that the changes closed."""
    verdicts = list(before.verdicts)
    closed = []
    for change in changes:
        finding = Finding(
            target=change.key.target,
            basis=change.basis,
            reason=change.reason,
            since=change.since,
            opened=change.opened,
            deviation=change.deviation,
            frozen=list(change.frozen),
            unfamiliar=change.unfamiliar,
        )
        # An update may turn a difference from the fleet into a change, so the basis alone does not find its verdict.
        places = [at for at, own in enumerate(verdicts) if own.target == finding.target]
        places.sort(key=lambda at: verdicts[at].basis != finding.basis)
        if change.kind == "closed":
            suspects = verdicts.pop(places[0]).suspects if places else []
            closed.append(replace(finding, suspects=suspects, closed=change.time))
        elif change.kind == "updated" and places:
            verdicts[places[0]] = finding
        else:
            verdicts.append(finding)
    return verdicts, closed


def _basis(verdicts: list[Finding]) -> str:
    return "own" if any(verdict.basis == "own" for verdict in verdicts) else "fleet"


def _diagnose(verdicts: list[Finding], explanation: Explanation, look: Look, before: Diagnosis | None) -> Diagnosis:
    targets = {verdict.target for verdict in verdicts}
    explained = {verdict.target for verdict in verdicts if accounts_for(explanation, verdict, look)}
    # A change from the unit's own past comes last, and so prevails over an old difference from the fleet.
    reasons = {verdict.target: verdict.reason for verdict in sorted(verdicts, key=lambda own: own.basis == "own")}
    diagnosis = Diagnosis(
        unit=look.unit,
        group=look.group,
        opened=before.opened if before else look.time,
        since=_onset(explanation),
        targets=sorted(targets.union(before.targets if before else ())),
        basis=_basis(verdicts),
        suspects=before.suspects if before and _alike(before.suspects, explanation.suspects) else explanation.suspects,
        comparison=explanation.comparison(),
        unexplained=sorted(targets - explained) if explanation.suspects else [],
        reasons=(before.reasons if before else {}) | reasons,
        unfamiliar=_rests_on_unfamiliar(explanation),
    )
    about_all = len(explanation.verdicts) == len(verdicts)
    if before and about_all and _subject(before) == _subject(diagnosis):
        return replace(diagnosis, since=min(diagnosis.since, before.since))  # its first verdict may have closed
    return diagnosis


def _rests_on_unfamiliar(explanation: Explanation) -> bool:
    """A wrong feature makes other targets' records unfamiliar by itself, so only the suspect's own verdicts count."""
    first = [suspect.field for suspect in explanation.suspects[:1]]
    verdicts = [own for own in explanation.verdicts if own.target in first or not first]
    return bool(verdicts) and all(own.unfamiliar for own in verdicts)


def _onset(explanation: Explanation) -> float:
    verdicts = explanation.verdicts
    if explanation.suspects:
        # A sensor that always read low has not always been stuck.
        verdicts = [own for own in verdicts if own.reason == explanation.suspects[0].fault] or verdicts
    # The two bases date one fault differently. The one that noticed it first had the sharper view.
    return min(verdict.since for verdict in verdicts if verdict.basis == verdicts[0].basis)


def _subject(diagnosis: Diagnosis) -> list[tuple[str, bool]]:
    """The first suspect, if there is one, and whether its fault has a size."""
    return [(suspect.field, suspect.offset is not None) for suspect in diagnosis.suspects[:1]]


def _alike(old: list[Suspect], new: list[Suspect]) -> bool:
    if [(own.field, own.fault) for own in old] != [(own.field, own.fault) for own in new]:
        return False
    sizes = [(one.offset or 0.0, other.offset or 0.0) for one, other in zip(old, new, strict=True)]
    return all(isclose(one, other, rel_tol=_SAME_SIZE) for one, other in sizes)


def _gist(diagnosis: Diagnosis) -> tuple[str, list[str], str]:
    """What is worth an event when it changes."""
    return diagnosis.summary, diagnosis.targets, diagnosis.basis


def _verdict_events(before: Case, after: Case, changes: list[Change], item: News) -> list[Event]:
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


def _diagnosis_event(kind: str, diagnosis: Diagnosis, time: float) -> Event:
    fields = diagnosis.as_json()
    del fields["group"]
    if diagnosis.cause:
        fields["cause"] = diagnosis.cause
    identity = (diagnosis.unit, diagnosis.opened, time, _gist(diagnosis))
    return event(kind, identity, Key(diagnosis.targets[0], diagnosis.group), time=iso(time), **fields)
