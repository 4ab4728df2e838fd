"""Takes news to diagnoses, grades them, and says what to publish.

This is too slow for the scoring path, so drivers call it apart from it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from monitor.alerts.answers import NO_ANSWERS, Answers, answered
from monitor.alerts.publishing import Event, published, verdict_events
from monitor.alerts.severity import graded, has_calmed
from monitor.diagnose.case import Case, Cases, News
from monitor.diagnose.diagnosis import FLEET_UNIT, SEVERITIES, Diagnosis
from monitor.diagnose.follow import follow, released, searched, without_empty
from monitor.diagnose.kept import Look
from monitor.settings import Settings

MOST_PAST = 8  # closed notices, and closed verdicts, that the daemon keeps for a unit; the events have all
MOST_PAST_ALERTS = 32  # likewise, of the diagnoses that have alerted


def investigate(
    news: Iterable[News],
    cases: Cases,
    most_past: int | None = MOST_PAST,
    incidents: Sequence[Diagnosis] = (),
    answers: Answers = NO_ANSWERS,
) -> tuple[Cases, list[Event]]:
    """The cases after the news, and the events to publish. The ``cases`` given stay as they are."""
    changed: Cases = {}
    events: list[Event] = []
    for item in news:
        owner = item.group if isinstance(item, Look) else item.key.group, item.unit
        before = changed.get(owner) or cases.get(owner) or Case()
        changes = item.changes if isinstance(item, Look) else [item]
        if not (changes or before.verdicts):
            continue
        case = follow(before, item)
        if isinstance(item, Look):
            case = _all_graded(case, item)
        if answers:
            case = _all_answered(case, answers)
        if item.unit != FLEET_UNIT:
            events += verdict_events(before, case, changes, item)
        case, new_events = published(before, case, item.time, incidents)
        events += new_events
        changed[owner] = case if most_past is None else _with_latest_past(case, most_past)
    return (cases | changed if changed else cases), events


def _with_latest_past(case: Case, most: int) -> Case:
    """Notices never push out what has alerted."""
    notices = [diagnosis.id for diagnosis in case.past if not diagnosis.alerts]
    alerted = [diagnosis.id for diagnosis in case.past if diagnosis.alerts]
    kept = {*notices[-most:], *alerted[-MOST_PAST_ALERTS:]}
    past = [diagnosis for diagnosis in case.past if diagnosis.id in kept]
    return replace(case, past=past, past_verdicts=case.past_verdicts[-most:])


def _all_graded(case: Case, look: Look) -> Case:
    """Nobody is notified on the strength of an old search."""
    for diagnosis_id in [diagnosis.id for diagnosis in case.diagnoses]:
        before = case.diagnosis(diagnosis_id)
        if has_calmed(before, case.verdicts_of(before), look.settings, look.time):
            case = released(case, before)
            continue
        after = _graded(before, case, look)
        would_notify = SEVERITIES.index(after.severity) > SEVERITIES.index(before.severity)
        if would_notify and before.searched != look.time and not case.has_faded(before):
            case = searched(case, before, look)
            after = _graded(case.diagnosis(diagnosis_id), case, look)
        case = case.with_diagnosis(after)
    return without_empty(case, look.time, "superseded")


def _graded(diagnosis: Diagnosis, case: Case, look: Look) -> Diagnosis:
    return graded(diagnosis, case.verdicts_of(diagnosis), look.settings, look.time)


def _all_answered(case: Case, answers: Answers) -> Case:
    return replace(
        case,
        diagnoses=[answered(diagnosis, answers) for diagnosis in case.diagnoses],
        past=[answered(diagnosis, answers) for diagnosis in case.past],
    )


def with_answers(cases: Cases, answers: Answers, incidents: Sequence[Diagnosis] = ()) -> tuple[Cases, list[Event]]:
    """As ``investigate``, for answers that have come between two looks."""
    changed: Cases = {}
    events: list[Event] = []
    for owner in cases.keys() & {(answer.group, answer.unit) for answer in answers.values()}:
        before = cases[owner]
        after = _all_answered(before, answers)
        if after != before:
            changed[owner], new_events = published(before, after, _last_time(before), incidents)
            events += new_events
    return (cases | changed if changed else cases), events


def regrading(cases: Cases, settings: Settings) -> list[Look]:
    """News that only holds the open diagnoses against today's tolerances and limits."""
    return [
        Look(group, unit, _last_time(case), [], None, settings, [])
        for (group, unit), case in cases.items()
        if case.diagnoses
    ]


def _last_time(case: Case) -> float:
    times = [float(verdict.course["middle"][-1]) for verdict in case.verdicts if len(verdict.course)]
    return max([*times, *(diagnosis.searched or diagnosis.opened for diagnosis in case.diagnoses)], default=0.0)


def without_units(cases: Cases, gone: Iterable[tuple[str, str]]) -> Cases:
    """Forgets the units that have expired, each given as its group and name."""
    owners = cases.keys() & gone
    return {owner: case for owner, case in cases.items() if owner not in owners} if owners else cases
