"""init: proposes a configuration from data. docs/init.md says how, for users."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.ingest.files.sources import evenly_chosen, list_sources
from monitor.propose import naming
from monitor.propose.angles import TURN, angle_targets
from monitor.propose.coverage import FEWEST_RECORDS, parts
from monitor.propose.document import Proposal
from monitor.propose.layout import Known, Layout, find_layout
from monitor.propose.roles import find_activity, why_no_sensor
from monitor.propose.survey import Survey, take_survey
from monitor.propose.targets import MOST_TARGETS, Targets, choose_targets
from monitor.settings import Files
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
    options = _file_options()
    notes = _Notes()
    layout, survey = _read(paths, options, known or Known(), notes, report)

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
        files=options,
        targets=targets,
        alpha=0.01 if share * survey.records >= 2 * rows_needed(0.01) else 0.05,
        activity=activity,
        hold=shared_hold,
        own_holds={name: hold for name, hold in holds.items() if hold > (shared_hold or 0)},
        codes={name: own.codes for name, own in behaviours.items() if own.codes},
        angles=dict.fromkeys(angle_fields, TURN),
        modes=[name for name in layout.modes if name in used],
        notes=notes.sentences(),
    )


class _Notes:
    """What the user should know, above all what became of each column."""

    def __init__(self) -> None:
        self.remarks: list[str] = []
        self._columns: dict[str, list[str]] = {}  # by what is said of them

    def leave_out(self, name: str, what: str) -> None:
        self._columns.setdefault(f"{what}, and is left out", []).append(name)

    def explain(self, sensors: list[str], targets: Targets) -> None:
        chosen = [target.name for target in targets.chosen]
        for name in sensors:
            if name in targets.rejected:
                self._columns.setdefault(f"{targets.rejected[name]}, and is no target", []).append(name)
            elif name not in chosen:
                self.leave_out(name, "too often empty, or constant while the unit is active")
        if twins := [f"{target.name} ({target.twin})" for target in targets.chosen if target.twin]:
            self.remarks.append(
                "In effect, each of these is checked only against a copy of itself, which misses a fault that moves "
                f"both: {', '.join(twins)}."
            )
        if targets.weak and chosen:
            self.remarks.append(
                f"No sensor is explained well. {chosen[0]} is the best, and will show large faults only."
            )
        pairs = {frozenset((name, copy)): (name, copy) for name in chosen for copy in sorted(targets.copies[name])}
        for name, copy in pairs.values():
            self.remarks.append(f"{copy} is just a copy of {name}. As its feature it would hide every fault.")

    def sentences(self) -> list[str]:
        about_columns = [
            f"{names[0]} is {what}." if len(names) == 1 else f"Each of these is {what}: {', '.join(names)}."
            for what, names in self._columns.items()
        ]
        return [*self.remarks, *about_columns]


def _file_options() -> Files:
    """There is no configuration yet, so only variables can give these."""
    variables = {key: os.environ.get(f"MONITOR_FILES__{key.upper()}") for key in Files.model_fields}
    try:
        return Files(**{key: value for key, value in variables.items() if value})
    except ValueError as error:
        raise InputError(str(error)) from None


def _read(
    paths: Sequence[Path], options: Files, known: Known, notes: _Notes, report: OnProgress
) -> tuple[Layout, Survey]:
    every_source = list_sources(paths)
    sources = evenly_chosen(every_source)
    count = len(sources)
    size = sum(source.size for source in sources)
    done = 0

    def on_bytes(more: int) -> None:
        nonlocal done
        done += more
        report("Reading", done / size)

    report("Reading", 0)
    layout = find_layout(sources, options, known)
    survey = take_survey(sources, layout, options, on_bytes)
    report("Reading", 1)
    if count < len(every_source):
        notes.remarks.append(f"This rests on {count} of the {len(every_source)} files.")
    if survey.cut_short:
        notes.remarks.append("Of the longest files, only the start was read.")
    if layout.date_order_unknown:
        notes.remarks.append("The dates may have the day or the month first: check records.date_order.")
    for name in layout.text:
        notes.leave_out(name, "text")
    for name in layout.numeric:
        if name not in survey.values:
            notes.leave_out(name, "no reading" if layout.signal else "past the limit on columns")
    return layout, survey


def _sensors(survey: Survey, angles: list[str], notes: _Notes) -> list[str]:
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
