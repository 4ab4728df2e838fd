"""init: proposes a configuration from data. docs/init.md says how, for users."""

import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from monitor.errors import InputError
from monitor.ingest.files.sources import list_sources
from monitor.propose import naming
from monitor.propose.document import Proposal
from monitor.propose.layout import Known, Layout, find_layout
from monitor.propose.roles import Role, find_activity, find_copies, role_of, why_no_sensor
from monitor.propose.survey import Survey, take_survey
from monitor.propose.targets import Targets, choose_targets
from monitor.settings import Files
from monitor.stats.intervals import rows_needed

log = logging.getLogger(__name__)

_MOST_FILES = 24
_MOST_SENSORS = 120
_FEWEST_RECORDS = 60
# Fields are dropped, the emptiest first, until this share of the active records is complete.
_LEAST_COMPLETE = 0.7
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

    sensors = _sensors(survey, notes)
    activity = find_activity(sensors, survey)
    active = survey[survey.values[activity[0]] > activity[1]] if activity else survey
    sensors, usable = _complete_part(sensors, active, notes)
    roles = {name: role_of(name, usable) for name in sensors}
    copies = find_copies(sensors, usable)
    activity_field = activity[0] if activity else None
    outcome = choose_targets(roles, copies, usable, activity_field, lambda share: report("Choosing features", share))
    targets = outcome.chosen
    notes.explain(roles, copies, outcome)
    if not targets:
        raise InputError("\n  ".join(["No sensor can be checked against the others.", *notes.sentences()]))
    for note in notes.sentences():
        log.info("%s", note)

    used = {name for target in targets for name in (target.name, *target.features)} | {activity_field}
    behaviours = {name: own for name, own in survey.behaviour.items() if name in used}
    holds = {}
    if survey.joined or any(own.slow for own in behaviours.values()):
        holds = {name: float(np.median(own.holds)) for name, own in behaviours.items() if own.holds}
    longest_shared = _SHARED_HOLD * np.median(list(holds.values())) if holds else 0
    shared_hold = max((hold for hold in holds.values() if hold <= longest_shared), default=None)
    records = survey.records * len(usable.time) / len(survey.time)
    return Proposal(
        layout=layout,
        files=options,
        targets=targets,
        alpha=0.01 if records >= 2 * rows_needed(0.01) else 0.05,
        activity=activity,
        hold=shared_hold,
        own_holds={name: hold for name, hold in holds.items() if hold > (shared_hold or 0)},
        codes={name: sorted(own.codes) for name, own in behaviours.items() if own.codes},
        notes=notes.sentences(),
    )


class _Notes:
    """What the user should know, above all what became of each column."""

    def __init__(self) -> None:
        self.remarks: list[str] = []
        self._columns: dict[str, list[str]] = {}  # by what is said of them

    def leave_out(self, name: str, what: str) -> None:
        self._columns.setdefault(f"{what}, and is left out", []).append(name)

    def explain(self, roles: dict[str, Role], copies: dict[str, set[str]], targets: Targets) -> None:
        chosen = [target.name for target in targets.chosen]
        for name in roles:
            if name not in chosen:
                what = targets.rejected.get(name, "a condition that the machine works in")
                self._columns.setdefault(f"{what}, and is no target", []).append(name)
        if targets.weak and chosen:
            self.remarks.append(
                f"No sensor is explained well. {chosen[0]} is the best, and will show large faults only."
            )
        pairs = {frozenset((name, copy)): (name, copy) for name in chosen for copy in sorted(copies[name])}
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
    count = min(len(every_source), _MOST_FILES)
    sources = [every_source[number * len(every_source) // count] for number in range(count)]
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
    for name in layout.partial:
        notes.leave_out(name, "missing from some files")
    for name in layout.text:
        notes.leave_out(name, "text")
    for name in layout.numeric:
        if name not in survey.values:
            notes.leave_out(name, "no reading" if layout.signal else "past the limit on columns")
    return layout, survey


def _sensors(survey: Survey, notes: _Notes) -> list[str]:
    """The fields that measure something."""
    reasons = {name: why_no_sensor(name, survey) for name in survey.values}
    sensors = [name for name, reason in reasons.items() if reason is None]
    understood_first = sorted(
        sensors, key=lambda name: (not naming.is_machine_sensor(name), not naming.is_condition(name))
    )
    reasons |= dict.fromkeys(understood_first[_MOST_SENSORS:], f"past the limit of {_MOST_SENSORS} sensors")
    for name, reason in reasons.items():
        if reason:
            notes.leave_out(name, reason)
    return [name for name in sensors if not reasons[name]]


def _complete_part(sensors: list[str], active: Survey, notes: _Notes) -> tuple[list[str], Survey]:
    """The sensors that are nearly always there and vary, and the records that have them all."""
    if len(active.time) < _FEWEST_RECORDS:
        raise InputError(f"The files have {len(active.time)} usable records, and a model needs {_FEWEST_RECORDS}.")
    complete = np.ones(len(active.time), bool)
    kept = set()
    for name in sorted(sensors, key=lambda name: np.isnan(active.values[name]).sum()):
        together = complete & ~np.isnan(active.values[name])
        if together.mean() >= _LEAST_COMPLETE:
            complete = together
            kept.add(name)
        else:
            notes.leave_out(name, "too often empty")
    for name in sensors:
        if name in kept and np.ptp(active.values[name][complete]) == 0:
            kept.remove(name)
            notes.leave_out(name, "constant while the unit is active")
    if len(kept) < 2:
        problem = f"A target and a feature need two sensors that vary, and the files have {sorted(kept) or 'none'}."
        raise InputError("\n  ".join([problem, *notes.sentences()]))
    return [name for name in sensors if name in kept], active[complete]
