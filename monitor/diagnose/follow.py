"""Follows a unit's verdicts and diagnoses from one look to the next. Start at ``follow``.

A look that only adds a span is cheap. A search for suspects is not, so a diagnosis gets one when its verdicts change,
and then whenever its age has doubled.
"""

from dataclasses import replace
from math import isclose

from monitor.detect.series import LEVEL
from monitor.detect.verdicts import Change
from monitor.diagnose.case import Case, News, Verdict
from monitor.diagnose.causes import home_of, is_like, same_fault, spreading_seconds, taken_over
from monitor.diagnose.course import leap, with_span
from monitor.diagnose.diagnosis import FLEET_UNIT, Diagnosis, Suspect, new_id
from monitor.diagnose.kept import Look
from monitor.diagnose.records import checks_of_fault
from monitor.diagnose.sizes import SAME_SIZE, anchored, described, resized
from monitor.diagnose.suspects import Explanation, explain
from monitor.diagnose.wander import wander_of
from monitor.failures import guarded
from monitor.ledger.chart import extended

_POINTS_KEPT = 3  # of its course, by a verdict that has outlasted its fault


def follow(case: Case, news: News) -> Case:
    """The case after the news."""
    changes = news.changes if isinstance(news, Look) else [news]
    for change in changes:
        case = _with_change(case, change)
    causes = [change.cause for change in changes if change.kind == "closed"]
    if isinstance(news, Look):
        case = _looked_at(_with_spans(case, news), news)
    return without_empty(case, news.time, causes[-1] if causes else "superseded")


def _with_change(case: Case, change: Change) -> Case:
    changed = Verdict(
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
    same_target = [verdict for verdict in case.verdicts if verdict.target == changed.target]
    old = min(same_target, key=lambda verdict: verdict.basis != changed.basis, default=None)
    if change.kind == "closed":
        closed = replace(changed, closed=change.time)
        if old:
            closed = replace(closed, suspects=old.suspects, diagnosis=old.diagnosis)
        if old and case.has_alerted(old):
            closed = replace(closed, course=old.course)  # in case the fault comes back
        return _without_verdict(replace(case, past_verdicts=[*case.past_verdicts, closed]), old)
    if change.kind == "opened" or old is None:
        return replace(case, verdicts=[*case.verdicts, changed])
    if change.onset is not None and _may_be_another_fault(change, old, case):
        changed = replace(changed, later_onset=max(change.onset, change.since), suspects=old.suspects)
    else:
        changed = replace(changed, suspects=old.suspects, diagnosis=old.diagnosis, later_onset=old.later_onset)
    if "noisy" not in (old.reason, changed.reason) and changed.diagnosis:
        changed = replace(changed, course=old.course, wander=old.wander)
    return replace(case, verdicts=[changed if verdict is old else verdict for verdict in case.verdicts])


def _may_be_another_fault(change: Change, old: Verdict, case: Case) -> bool:
    """Of an update. A verdict that was about a small error, or about another field, may now be about a broken one."""
    if change.reason not in ("stuck", "outside"):
        return False
    subject = case.diagnosis(old.diagnosis).subject if case.has_alerted(old) else None
    return not (subject and subject.is_useless and subject.field in (change.frozen or [subject.field]))


def _without_verdict(case: Case, closed: Verdict | None) -> Case:
    """If its fault is over with that, the diagnosis's other verdicts are measured anew: one that stays has another."""
    after = replace(case, verdicts=[verdict for verdict in case.verdicts if verdict is not closed])
    ended = {diagnosis.id for diagnosis in case.diagnoses if after.is_over(diagnosis) and not case.is_over(diagnosis)}
    verdicts = [
        replace(verdict, course=verdict.course[:0]) if verdict.diagnosis in ended else verdict
        for verdict in after.verdicts
    ]
    return replace(after, verdicts=verdicts)


def _with_spans(case: Case, look: Look) -> Case:
    verdicts = list(case.verdicts)
    served = {target.name: (model, look.frames[place]) for place, target, model in look.served()}
    diagnoses = {diagnosis.id: diagnosis for diagnosis in case.diagnoses}
    for span in look.spans:
        model, frame = served.get(span.target, (None, None))
        for at, verdict in enumerate(verdicts):
            is_its_own = verdict.target == span.target and (span.end >= verdict.opened or look.unit == FLEET_UNIT)
            if model and model.baseline and is_its_own and (span.basis in (None, verdict.basis)):
                wander = wander_of(model, look.unit, frame)
                drift_limit = model.baseline.series[LEVEL.name].drift_limit
                course = with_span(verdict.course, span, verdict.reason, verdict.basis, drift_limit, wander)
                verdicts[at] = replace(verdict, course=course, wander=wander)
                if verdict.diagnosis in diagnoses:
                    verdicts[at] = _renewed(verdicts[at], diagnoses[verdict.diagnosis], case, look)
    return replace(case, verdicts=verdicts)


def _renewed(verdict: Verdict, diagnosis: Diagnosis, case: Case, look: Look) -> Verdict:
    """A verdict leaves its diagnosis, with a new onset, when another fault takes it beyond tolerance.

    That is so if its error was small and has leapt, or if it has outlasted the diagnosis's fault.
    """
    size = verdict.size
    if not verdict.wander or abs(size.lasting) < verdict.wander.tolerance or size.in_spikes:
        return verdict
    start = leap(verdict.course, size)
    onset = float(verdict.course["time"][start])
    has_leapt = start and diagnosis.severity == "notice" and onset > verdict.onset + spreading_seconds(look)
    if not (has_leapt or (case.is_over(diagnosis) and len(verdict.course) > 1)):
        return verdict
    return replace(verdict, diagnosis="", later_onset=onset, course=verdict.course[start:])


def _looked_at(case: Case, look: Look) -> Case:
    changed = {change.key.target for change in look.changes if change.kind != "closed"}
    for at, verdict in enumerate(case.verdicts):
        if not verdict.diagnosis:
            changed.add(verdict.target)
            case = _housed(case, at, look)
    for at in range(len(case.diagnoses)):
        diagnosis = case.diagnoses[at]  # an earlier one's search may have changed it
        verdicts = case.verdicts_of(diagnosis)
        if case.is_over(diagnosis):
            targets = sorted({*diagnosis.targets, *(verdict.target for verdict in verdicts)})
            case = case.with_diagnosis(replace(diagnosis, targets=targets))
            continue
        with_fleet = diagnosis.severity == "notice" and all(verdict.with_fleet for verdict in verdicts)
        has_changed = any(verdict.target in changed for verdict in verdicts) or with_fleet != diagnosis.with_fleet
        age = (diagnosis.searched or diagnosis.opened) - diagnosis.opened
        is_due = look.time - diagnosis.opened >= 2 * age and not look.changes
        diagnosis = replace(
            diagnosis,
            targets=sorted({*diagnosis.targets, *(verdict.target for verdict in verdicts)}),
            basis="own" if any(verdict.basis == "own" for verdict in verdicts) else "fleet",
            with_fleet=with_fleet,
        )
        case = case.with_diagnosis(diagnosis)
        if (has_changed or is_due) and not case.has_faded(diagnosis):
            case = searched(case, diagnosis, look)
        else:
            case = case.with_diagnosis(_resized(diagnosis, verdicts, look.time))
    return _without_repeats(case, look.time)


def _housed(case: Case, at: int, look: Look) -> Case:
    """Gives the verdict at that place a diagnosis."""
    verdict = case.verdicts[at]
    diagnoses = case.diagnoses
    home = home_of(verdict, case, look)
    if home is None:
        home = Diagnosis(
            unit=look.unit,
            group=look.group,
            opened=look.time,
            since=min(verdict.onset, look.time),
            targets=[verdict.target],
            basis=verdict.basis,
            suspects=[],
            id=new_id(look.group, look.unit, look.time, verdict.target, verdict.basis),
            number=case.number + 1,
            with_fleet=verdict.with_fleet,
        )
        diagnoses = [*diagnoses, home]
    verdicts = [replace(other, diagnosis=home.id) if other is verdict else other for other in case.verdicts]
    return replace(case, verdicts=verdicts, diagnoses=diagnoses)


@guarded("search", lambda case, diagnosis, look: case)
def searched(case: Case, diagnosis: Diagnosis, look: Look) -> Case:
    """With the suspects of one open diagnosis found anew. They stay as they are if the look has no models."""
    if not look.models:
        return case
    verdicts = case.verdicts_of(diagnosis)
    if diagnosis.with_fleet:  # no sensor of its own is to blame
        explanation = Explanation(verdicts, [], checks_of_fault(verdicts, look, diagnosis.basis))
    else:
        explanation = explain(
            verdicts, look, {verdict.target for verdict in case.verdicts if verdict.diagnosis != diagnosis.id}
        )
    found = replace(
        diagnosis,
        suspects=explanation.suspects,
        worst=None if explanation.suspects else _worst(explanation),
        unfamiliar=_rests_on_unfamiliar(explanation),
        movements=explanation.movements,
        measures=look.settings.measures([*diagnosis.targets, *(suspect.field for suspect in explanation.suspects)]),
        searched=look.time,
        tolerances=max(diagnosis.tolerances, *(verdict.tolerances for verdict in verdicts)),
    )
    found = replace(found, comparison=explanation.comparison(found.field_name))
    if look.time <= diagnosis.opened + spreading_seconds(look) and diagnosis.episode == 1:
        found = replace(found, since=min(diagnosis.since, *(verdict.onset for verdict in explanation.verdicts)))
    found = _resized(found, verdicts, look.time)
    if _has_come_alive(diagnosis, found):
        return released(case, diagnosis)
    has_lost_sensor = (
        any(suspect.shared for suspect in diagnosis.suspects) and found.first_suspect != diagnosis.first_suspect
    )
    if has_lost_sensor or (diagnosis.suspects and _alike(diagnosis.suspects, found.suspects)):
        found = replace(found, suspects=diagnosis.suspects)

    def with_suspects(verdict: Verdict) -> Verdict:
        fields = look.settings.target(verdict.target).fields
        return replace(
            verdict,
            suspects=[suspect.field for suspect in found.suspects if suspect.field in fields] or [verdict.target],
        )

    case = _given_up(taken_over(case, found, explanation), found, look.time)
    return replace(
        case,
        verdicts=[with_suspects(verdict) if verdict.diagnosis == found.id else verdict for verdict in case.verdicts],
    )


def _has_come_alive(diagnosis: Diagnosis, found: Diagnosis) -> bool:
    """Whether a unit's sensor that has alerted as stuck reads again, so that what is ``found`` is another fault."""
    was_stuck = diagnosis.subject and diagnosis.subject.fault == "stuck" and diagnosis.severity != "notice"
    return bool(was_stuck and not diagnosis.is_incident and found.subject and not found.subject.is_useless)


def released(case: Case, diagnosis: Diagnosis) -> Case:
    """For one whose fault is over. It closes, and the verdicts that have outlasted it get another at the next look."""

    def anew(verdict: Verdict) -> Verdict:
        latest = verdict.course[-_POINTS_KEPT:]
        onset = float(latest["time"][0]) if len(latest) else verdict.later_onset
        return replace(verdict, diagnosis="", later_onset=onset, course=latest)

    return replace(
        case, verdicts=[anew(verdict) if verdict.diagnosis == diagnosis.id else verdict for verdict in case.verdicts]
    )


def _given_up(case: Case, diagnosis: Diagnosis, now: float) -> Case:
    """A notice that has come to name a fault which has alerted already hands its verdicts to that one."""
    known = next(
        (other for other in case.diagnoses if other.severity != "notice" and is_like(diagnosis.subject, other)), None
    )
    if known is None or diagnosis.severity != "notice" or diagnosis.opened == now:  # see _without_repeats
        return case
    verdicts = [
        replace(verdict, diagnosis=known.id) if verdict.diagnosis == diagnosis.id else verdict
        for verdict in case.verdicts
    ]
    targets = sorted({*known.targets, *(verdict.target for verdict in case.verdicts_of(diagnosis))})
    return replace(case, verdicts=verdicts).with_diagnosis(replace(known, targets=targets))


def _worst(explanation: Explanation) -> Suspect:
    """For a diagnosis without suspects. A reading that has plainly moved comes before any model's error."""
    plain = [movement for movement in explanation.movements if movement.plain]
    targets = {verdict.target for verdict in explanation.verdicts}
    if moved := next((movement for movement in plain if movement.field in targets), None):
        return anchored(Suspect(moved.field, "offset", moved.change), explanation.checks, [])
    verdict = max(explanation.verdicts, key=lambda verdict: verdict.tolerances)
    if verdict.reason in ("high", "low") or (verdict.reason == "outside" and verdict.tolerances >= 1):
        suspect = Suspect(verdict.target, "offset", verdict.size.error or verdict.deviation)
    elif verdict.reason == "outside":
        return Suspect(verdict.target, "outside")
    else:
        suspect = Suspect(verdict.target, "noisy" if verdict.reason == "noisy" else "stuck")
    return anchored(described(suspect, explanation.checks), explanation.checks, [verdict])


@guarded("search", lambda diagnosis, verdicts, now: diagnosis)
def _resized(diagnosis: Diagnosis, verdicts: list[Verdict], now: float) -> Diagnosis:
    if diagnosis.suspects:
        return replace(diagnosis, suspects=[resized(diagnosis.suspects[0], verdicts, now), *diagnosis.suspects[1:]])
    return replace(diagnosis, worst=resized(diagnosis.worst, verdicts, now)) if diagnosis.worst else diagnosis


def _without_repeats(case: Case, now: float) -> Case:
    """A diagnosis that has just opened may turn out to name a known fault, whose diagnosis then goes on instead."""
    for diagnosis in case.diagnoses:
        known = same_fault(diagnosis, case) if diagnosis.opened == now else None
        if known is None:
            continue
        again = known
        if known.closed is not None:
            episode = known.episode + (known.cause != "reconfigured")  # after a change of settings, it was never gone
            again = replace(
                diagnosis, id=known.id, opened=known.opened, since=known.since, episode=episode, alerts=known.alerts
            )
        elif case.is_over(known):
            again = replace(known, suspects=diagnosis.suspects, worst=diagnosis.worst)
        verdicts = [
            _continued(verdict, known, case) if verdict.diagnosis == diagnosis.id else verdict
            for verdict in case.verdicts
        ]
        again = replace(again, targets=sorted({*known.targets, *diagnosis.targets}))
        case = replace(
            case,
            verdicts=verdicts,
            diagnoses=[*(other for other in case.diagnoses if other.id not in (diagnosis.id, known.id)), again],
            past=[other for other in case.past if other is not known],
        )
    return case


def _continued(verdict: Verdict, known: Diagnosis, case: Case) -> Verdict:
    """In the ``known`` diagnosis, after the course that its like had there."""
    course = verdict.course
    for earlier in case.past_verdicts:
        if (earlier.diagnosis, earlier.target, earlier.reason) == (known.id, verdict.target, verdict.reason):
            course = extended(earlier.course, verdict.course)
    return replace(verdict, diagnosis=known.id, course=course)


def without_empty(case: Case, time: float, cause: str | None) -> Case:
    """Closes the diagnoses that have no verdict left."""
    empty = [diagnosis for diagnosis in case.diagnoses if not case.verdicts_of(diagnosis)]
    if not empty:
        return case
    closed = [replace(diagnosis, closed=max(time, diagnosis.opened), cause=cause) for diagnosis in empty]
    if cause == "logger":  # no sensor was to blame after all
        closed = [replace(diagnosis, suspects=[], worst=None, movements=[]) for diagnosis in closed]
    return replace(
        case,
        diagnoses=[diagnosis for diagnosis in case.diagnoses if case.verdicts_of(diagnosis)],
        past=case.past + closed,
    )


def _rests_on_unfamiliar(explanation: Explanation) -> bool:
    """A wrong feature makes other targets' records unfamiliar by itself, so only the suspect's own verdicts count."""
    if any(movement.plain for movement in explanation.movements):
        return False  # that takes no model
    first = [suspect.field for suspect in explanation.suspects[:1]]
    verdicts = [verdict for verdict in explanation.verdicts if verdict.target in first or not first]
    return bool(verdicts) and all(verdict.unfamiliar for verdict in verdicts)


def _alike(old: list[Suspect], new: list[Suspect]) -> bool:
    def kind(suspect: Suspect) -> tuple[object, ...]:
        details = suspect.rate is None, suspect.quiet, suspect.value, suspect.mode, suspect.in_spikes, suspect.witness
        return suspect.field, suspect.fault, suspect.shared, *details

    if list(map(kind, old)) != list(map(kind, new)):
        return False
    before, now = (first.offset or first.beyond or first.scatter or 0.0 for first in (old[0], new[0]))
    return isclose(before, now, rel_tol=SAME_SIZE)
