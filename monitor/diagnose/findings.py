"""Follows each unit's verdicts and its diagnosis from look to look, and says what to publish.

This is too slow for the scoring path, so drivers call it apart from it.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import isclose

from monitor.detect.verdicts import Change
from monitor.diagnose.case import Case, Finding, Findings, News
from monitor.diagnose.diagnosis import Diagnosis, Suspect
from monitor.diagnose.explanation import explain, is_new_fault, later_verdicts, verdict_suspects
from monitor.diagnose.kept import Look
from monitor.diagnose.publishing import Event, diagnosis_events, verdict_events
from monitor.diagnose.suspects import Explanation, accounts_for
from monitor.failures import guarded

PutOff = dict[tuple[str, str], Look]  # by group and unit

MOST_PAST = 8  # closed diagnoses, and closed verdicts, that the daemon keeps for a unit; the events topic has all
_RELAPSE_SECONDS = 7 * 86_400
_SAME_SIZE = 0.05  # a new estimate this near the last is no news, and the sentence stays as it is


def investigate(
    news: Iterable[News], findings: Findings, most_past: int | None = MOST_PAST, put_off: PutOff | None = None
) -> tuple[Findings, list[Event]]:
    """The findings after the news, and the events to publish. The ``findings`` given stay as they are.

    ``put_off`` is for a reader who sees only how each diagnosis ended. Each unit's latest search then waits there, and
    is made only if something depends on it. In the end the caller passes what is left as news.
    """
    changed: Findings = {}
    events: list[Event] = []
    for item in news:
        owner = _owner(item)
        before = changed.get(owner) or findings.get(owner) or Case()
        case = before
        if put_off is not None:
            waiting = put_off.pop(owner, None)
            if isinstance(item, Look) and _may_wait(case, item):
                put_off[owner] = replace(item, changes=[])
                item = replace(item, kept=None, models=[])
            elif waiting:
                case = _follow(case, waiting, events)
        case = _follow(case, item, events)
        if case is before:
            continue
        if most_past is not None:
            case = replace(case, past=case.past[-most_past:], past_verdicts=case.past_verdicts[-most_past:])
        changed[owner] = case
    return (findings | changed if changed else findings), events


def _may_wait(case: Case, look: Look) -> bool:
    """Whether nothing closes at this look, and no new fault may have come."""
    if not look.models or any(change.kind == "closed" for change in look.changes):
        return False
    return not (case.diagnosis and later_verdicts(_apply(look.changes, case)[0], case.diagnosis, look))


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
    case = replace(before, verdicts=verdicts, past_verdicts=before.past_verdicts + closed_verdicts)
    cause = changes[-1].cause if changes else "recovered"
    if not verdicts:
        case = _closed(case, item.time, cause)
    elif isinstance(item, Look):
        if not case.current and cause == "recovered":
            case = _back_to_earlier_fault(case, item.time)
        if case.current:
            case = _looked_at(case, item)
    if case.diagnosis and case.current:
        case = replace(case, diagnosis=replace(case.diagnosis, basis=_basis(case.current)))
    events += verdict_events(before, case, changes, item)
    events += diagnosis_events(before, case, item.time)
    return case


def _closed(case: Case, time: float, cause: str | None) -> Case:
    if case.diagnosis is None:
        return case
    closed = replace(case.diagnosis, closed=max(time, case.diagnosis.opened), cause=cause, comparison=None)
    return replace(case, diagnosis=None, past=[*case.past, closed])


def _back_to_earlier_fault(case: Case, time: float) -> Case:
    """A later fault has gone, and the one that it superseded is still there. That diagnosis opens again."""
    opened = max(own.superseded or 0.0 for own in case.verdicts)
    verdicts = [replace(own, superseded=None) if own.superseded == opened else own for own in case.verdicts]
    number = case.diagnosis.number if case.diagnosis else 1  # the engineer knows of it, and needs no new alert
    case = _closed(replace(case, verdicts=verdicts), time, "recovered")
    for earlier in case.past:
        if earlier.opened == opened and earlier.cause == "superseded":
            past = [own for own in case.past if own is not earlier]
            return replace(case, diagnosis=replace(earlier, closed=None, cause=None, number=number), past=past)
    return case


def _looked_at(case: Case, look: Look) -> Case:
    """With its diagnosis opened, revised or superseded."""
    before = case.diagnosis
    # As a fault ends, its verdicts close one by one. What was found while all were open is the better account.
    only_closes = bool(look.changes) and all(change.kind == "closed" for change in look.changes)
    if before and only_closes and (before.basis == _basis(case.current) or not look.models):
        return case
    return _searched(case, look) if look.models else _unsearched(case, look)


def _unsearched(case: Case, look: Look) -> Case:
    """An open diagnosis keeps its suspects, and a new one has none."""
    bare = _diagnose(case, Explanation(case.current, [], {}), look)
    return replace(case, diagnosis=replace(case.diagnosis or bare, targets=bare.targets, reasons=bare.reasons))


@guarded("search", _unsearched)
def _searched(case: Case, look: Look) -> Case:
    before = case.diagnosis
    if before and (later := later_verdicts(case.verdicts, before, look)):
        is_new = is_new_fault(later, case.current, before, look)
        if is_new:
            ours = [own for own in case.current if own not in later]
            verdicts = [replace(own, superseded=before.opened) if own in ours else own for own in case.verdicts]
            case = _closed(replace(case, verdicts=verdicts), look.time, "superseded")
        elif is_new is not None:
            verdicts = [replace(own, explained=True) if own in later else own for own in case.verdicts]
            case = replace(case, verdicts=verdicts)

    explanation = explain(case.current, look, {own.target for own in case.verdicts if own.superseded is not None})
    verdicts = [
        replace(own, suspects=verdict_suspects(own, explanation, look)) if own.superseded is None else own
        for own in case.verdicts
    ]
    diagnosis = _with_story(_diagnose(case, explanation, look), case.past)
    if before and case.diagnosis is None:
        diagnosis = replace(diagnosis, number=before.number + 1)
    return replace(case, verdicts=verdicts, diagnosis=diagnosis)


def _with_story(diagnosis: Diagnosis, past: list[Diagnosis]) -> Diagnosis:
    """If the same fault went away by itself a few days ago, this is its next episode."""

    def sign(own: Diagnosis) -> tuple[str | None, bool]:
        return own.first_suspect, bool(own.suspects and (own.suspects[0].offset or 0.0) > 0)

    for earlier in reversed(past):
        is_recent = earlier.cause == "recovered" and 0 <= diagnosis.opened - (earlier.closed or 0.0) <= _RELAPSE_SECONDS
        if is_recent and sign(earlier) == sign(diagnosis) and set(earlier.targets) & set(diagnosis.targets):
            first_since = earlier.since if earlier.first_since is None else earlier.first_since
            first_since = min(first_since, diagnosis.since)
            return replace(diagnosis, episode=earlier.episode + 1, first_since=first_since)
    return diagnosis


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
            old = verdicts[places[0]]
            verdicts[places[0]] = replace(finding, explained=old.explained, superseded=old.superseded)
        else:
            verdicts.append(finding)
    return verdicts, closed


def _basis(verdicts: list[Finding]) -> str:
    return "own" if any(verdict.basis == "own" for verdict in verdicts) else "fleet"


def _diagnose(case: Case, explanation: Explanation, look: Look) -> Diagnosis:
    verdicts = case.current
    before = case.diagnosis
    targets = {verdict.target for verdict in verdicts}
    explained = {verdict.target for verdict in verdicts if accounts_for(explanation, verdict, look)}
    explained |= {suspect.field for suspect in explanation.suspects[:1]}
    if not explanation.suspects:
        explained = targets | {own.field for own in explanation.movements if own.plain}
    # A change from the unit's own past comes last, and so prevails over an old difference from the fleet.
    reasons = {verdict.target: verdict.reason for verdict in sorted(verdicts, key=lambda own: own.basis == "own")}
    moved = {own.field for own in explanation.movements}
    diagnosis = Diagnosis(
        unit=look.unit,
        group=look.group,
        opened=before.opened if before else look.time,
        since=_onset(explanation),
        targets=sorted(targets.union(before.targets if before else ())),
        basis=_basis(verdicts),
        suspects=before.suspects if before and _alike(before.suspects, explanation.suspects) else explanation.suspects,
        comparison=explanation.comparison(),
        unexplained=sorted({own.target for own in case.verdicts} - explained),
        reasons=(before.reasons if before else {}) | reasons,
        unfamiliar=_rests_on_unfamiliar(explanation),
        movements=explanation.movements,
        number=before.number if before else 1,
        measures=look.settings.measures({own.field for own in explanation.suspects} | moved),
    )
    about_all = len(explanation.verdicts) == len(verdicts)
    if before and about_all and _subject(before) == _subject(diagnosis):
        return replace(diagnosis, since=min(diagnosis.since, before.since))  # its first verdict may have closed
    return diagnosis


def _rests_on_unfamiliar(explanation: Explanation) -> bool:
    """A wrong feature makes other targets' records unfamiliar by itself, so only the suspect's own verdicts count."""
    if any(own.plain for own in explanation.movements):
        return False  # that takes no model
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


def _kind(suspect: Suspect) -> tuple[object, ...]:
    return suspect.field, suspect.fault, suspect.rate is None, suspect.quiet, suspect.value, suspect.mode


def _alike(old: list[Suspect], new: list[Suspect]) -> bool:
    if [_kind(own) for own in old] != [_kind(own) for own in new]:
        return False
    sizes = [
        (one.offset or one.beyond or 0.0, other.offset or other.beyond or 0.0)
        for one, other in zip(old, new, strict=True)
    ]
    return all(isclose(one, other, rel_tol=_SAME_SIZE) for one, other in sizes)
