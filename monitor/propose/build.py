"""init: proposes a configuration from data. docs/method.md says how, for users."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.propose import naming
from monitor.propose.angles import TURN, angle_targets
from monitor.propose.coverage import FEWEST_RECORDS, cycles_are_unlike, parts
from monitor.propose.document import Proposal
from monitor.propose.layout import Known
from monitor.propose.notes import Notes
from monitor.propose.reading import Reading, file_options, plan_reading
from monitor.propose.roles import find_activity, why_no_sensor
from monitor.propose.survey import Survey, take_survey
from monitor.propose.targets import MOST_TARGETS, choose_targets
from monitor.stats.intervals import rows_needed

log = logging.getLogger(__name__)

_MOST_SENSORS = 120
# One `hold` serves the fields whose own would be up to this many times the usual one.
_SHARED_HOLD = 8

OnProgress = Callable[[str, float], None]  # takes a stage, and the share of it that is done


def propose(paths: Sequence[Path], known: Known | None = None, on_progress: OnProgress | None = None) -> str:
    """The text of a configuration."""
    return build_proposal(paths, known, on_progress).toml()


def build_proposal(
    paths: Sequence[Path], known: Known | None = None, on_progress: OnProgress | None = None
) -> Proposal:
    """Also logs the proposal's notes."""
    report = on_progress or (lambda stage, share: None)
    notes = Notes()
    reading, survey = _read(paths, known or Known(), notes, report)
    layout = reading.layout
    notes.on_reading(reading, survey)

    angles = angle_targets(survey)
    angle_fields = [name for name in survey.values if any(name in (own.name, *own.features) for own in angles)]
    sensors = _sensors(survey, angle_fields, notes)
    activity = find_activity(sensors, survey)
    active = survey[survey.values[activity[0]] > activity[1]] if activity else survey
    if len(active.time) < FEWEST_RECORDS:
        raise InputError(f"The files have {len(active.time)} usable records, and a model needs {FEWEST_RECORDS}.")
    if len(sensors) < 2 and not angles:
        problem = f"A target and a feature need two sensors that vary, and the files have {sensors or 'none'}."
        raise InputError("\n  ".join([problem, *notes.sentences()]))

    used = {activity[0]} if activity else set()
    room = MOST_TARGETS - len(angles)
    outcome = choose_targets(parts(sensors, active), room, used, lambda share: report("Choosing features", share))
    targets = sorted([*outcome.chosen, *angles], key=lambda target: list(survey.values).index(target.name))
    used |= {name for target in targets for name in (target.name, *target.features)}
    notes.explain(sensors, outcome)
    for name in layout.modes:
        if name not in used:
            notes.leave_out(name, "text or a status that explains no sensor")
    if not targets:
        raise InputError("\n  ".join(["No sensor can be checked against the others.", *notes.sentences()]))
    for note in notes.sentences():
        log.info("%s", note)

    behaviours = {name: own for name, own in survey.behaviour.items() if name in used}
    holds = {}
    if survey.joined or any(own.slow for own in behaviours.values()):
        holds = {name: float(np.median(own.holds)) for name, own in behaviours.items() if own.holds}
    longest_shared = _SHARED_HOLD * np.median(list(holds.values())) if holds else 0
    shared_hold = max((hold for hold in holds.values() if hold <= longest_shared), default=None)
    share = min(active.records_with([target.name, *target.features]) for target in targets) / len(survey.time)
    return Proposal(
        layout=layout,
        files=reading.files,
        targets=targets,
        alpha=0.01 if share * survey.records >= 2 * rows_needed(0.01) else 0.05,
        activity=activity,
        hold=shared_hold,
        own_holds={name: hold for name, hold in holds.items() if hold > (shared_hold or 0)},
        codes={name: own.codes for name, own in behaviours.items() if own.codes},
        angles=dict.fromkeys(angle_fields, TURN),
        modes=[name for name in layout.modes if name in used],
        measures={name: own for name, own in survey.measures.items() if name in used},
        doubts=notes.doubts,
        notes=notes.sentences(),
    )


def _read(paths: Sequence[Path], known: Known, notes: Notes, report: OnProgress) -> tuple[Reading, Survey]:
    def survey_of(reading: Reading) -> Survey:
        size = sum(source.size for sources in reading.sets for source in (*sources, *reading.shared))
        done = 0

        def on_bytes(more: int) -> None:
            nonlocal done
            done += more
            report("Reading", done / size)

        return take_survey(reading, on_bytes)

    report("Reading", 0)
    given = file_options()
    reading = plan_reading(paths, given, known)
    survey = survey_of(reading)
    is_merged = reading.files.unit != given.unit and all(len(sources) == 1 for sources in reading.sets)
    if is_merged and cycles_are_unlike(list(survey.values), survey):
        notes.remarks.append(
            f"The paths seem to name units, as files.unit = {reading.files.unit!r} would have it. But the files of one "
            "differ far more than each varies, so each file is taken as a unit, with a level of its own."
        )
        reading = plan_reading(paths, given, known, look_for_unit=False)
        survey = survey_of(reading)
    report("Reading", 1)
    return reading, survey


def _sensors(survey: Survey, angles: list[str], notes: Notes) -> list[str]:
    """The fields that measure something."""
    reasons = {name: why_no_sensor(name, survey) for name in survey.values if name not in angles}
    sensors = [name for name, reason in reasons.items() if reason is None]
    understood_first = sorted(
        sensors, key=lambda name: (not naming.is_machine_sensor(name), not naming.is_condition(name))
    )
    reasons |= dict.fromkeys(
        naming.parts_first(understood_first)[_MOST_SENSORS:], f"past the limit of {_MOST_SENSORS} sensors"
    )
    for name, reason in reasons.items():
        if reason:
            notes.leave_out(name, reason)
    return [name for name in sensors if not reasons[name]]
