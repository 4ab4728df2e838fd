"""Takes news to diagnoses, grades them, and says what to publish.

This is too slow for the scoring path, so drivers call it apart from it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from monitor.alerts.publishing import Event, diagnosis_events, verdict_events
from monitor.alerts.severity import graded
from monitor.diagnose.case import Case, Findings, News
from monitor.diagnose.diagnosis import FLEET_UNIT, SEVERITIES, Diagnosis
from monitor.diagnose.findings import follow, searched, without_empty
from monitor.diagnose.kept import Look
from monitor.settings import Settings

MOST_PAST = 8  # closed diagnoses, and closed verdicts, that the daemon keeps for a unit; the events topic has all


def investigate(
    news: Iterable[News], findings: Findings, most_past: int | None = MOST_PAST, incidents: Sequence[Diagnosis] = ()
) -> tuple[Findings, list[Event]]:
    """The findings after the news, and the events to publish. The ``findings`` given stay as they are."""
    changed: Findings = {}
    events: list[Event] = []
    for item in news:
        owner = item.group if isinstance(item, Look) else item.key.group, item.unit
        before = changed.get(owner) or findings.get(owner) or Case()
        changes = item.changes if isinstance(item, Look) else [item]
        if not (changes or before.verdicts):
            continue
        case = follow(before, item)
        if isinstance(item, Look):
            case = _all_graded(case, item)
        if item.unit != FLEET_UNIT:
            events += verdict_events(before, case, changes, item)
        events += diagnosis_events(before, case, item.time, incidents)
        if most_past is not None:
            case = replace(case, past=case.past[-most_past:], past_verdicts=case.past_verdicts[-most_past:])
        changed[owner] = case
    return (findings | changed if changed else findings), events


def _all_graded(case: Case, look: Look) -> Case:
    """Nobody is notified on the strength of an old search."""
    for name in [own.id for own in case.diagnoses]:
        before, after = _graded(case, name, look)
        if (
            SEVERITIES.index(after.severity) > SEVERITIES.index(before.severity)
            and before.searched != look.time
            and not case.has_faded(before)
        ):
            case = searched(case, before, look)
            _, after = _graded(case, name, look)
        case = case.with_diagnosis(after)
    return without_empty(case, look.time, "superseded")


def _graded(case: Case, name: str, look: Look) -> tuple[Diagnosis, Diagnosis]:
    """The open diagnosis with that id, as it is and graded."""
    diagnosis = next(own for own in case.diagnoses if own.id == name)
    return diagnosis, graded(diagnosis, case.verdicts_of(diagnosis), look.settings, look.time)


def regrading(findings: Findings, settings: Settings) -> list[Look]:
    """News that only holds the open diagnoses against today's tolerances and limits."""
    looks = []
    for (group, unit), case in findings.items():
        if case.diagnoses:
            times = [float(own.course["middle"][-1]) for own in case.verdicts if len(own.course)]
            time = max([*times, *(own.searched or own.opened for own in case.diagnoses)])
            looks.append(Look(group, unit, time, [], None, settings, []))
    return looks


def without_units(findings: Findings, gone: Iterable[tuple[str, str]]) -> Findings:
    """Forgets the units that have expired, each given as its group and name."""
    owners = findings.keys() & gone
    return {owner: case for owner, case in findings.items() if owner not in owners} if owners else findings
