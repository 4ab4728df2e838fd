"""Decides which sensors can usefully be checked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from monitor.ingest.modes import MOST_MODES
from monitor.propose import naming
from monitor.propose.coverage import Part
from monitor.propose.document import ProposedTarget
from monitor.propose.features import WELL_EXPLAINED, Candidates, Choice, QuickModels
from monitor.propose.roles import Role, find_copies, is_coarse, is_shared, role_of
from monitor.propose.survey import Survey
from monitor.propose.witnesses import LikeSensors, find_like_sensors

MOST_TARGETS = 64  # the time to fit and to score grows with each
# Beside so many sensors that are named as a machine's, a bare abbreviation is likelier a value that a computer derives.
_WELL_NAMED = 24
# A name that says nothing may hide a command or a derived value, so a feature that is understood wins a near tie.
_UNKNOWN_HANDICAP = 0.05
# So does one that is read no more often than the rest, since each of its readings makes a record.
_FAST_HANDICAP = 0.05
# A transformer's heat may stand in for the load of a gearbox, but then a new fan on the one upsets the other.
_ELSEWHERE_HANDICAP = 0.25
# A status is one more field that can be missing or new, so it must lower the error by this share.
_LEAST_STATUS_GAIN = 0.15
_FEWEST_UNLIKE_UNITS = 5
_MOST_CLEANINGS = 3  # gross faults hide lesser ones
_LEAST_PRESENT = 0.9  # of the records that have a status
_FEWEST_IN_MODE = 30  # records; rarer modes are taken together
# The errors below are shares of the sensor's standard deviation.
# With more lasting error than this, a check would notice little that a glance at the sensor's range doesn't.
_MOST_LASTING_ERROR = 0.75
_MOST_LASTING_ERROR_OF_UNKNOWN = 0.35
# Features that leave more than this of a sensor's variation within a unit have next to nothing to do with it.
_UNRELATED = 0.85
# A sensor that varies by less than this share of its reading runs at one operating point.
_STEADY = 0.02

_POORLY_EXPLAINED = "too poorly explained by the others to be checked"


@dataclass
class Targets:
    chosen: list[ProposedTarget] = field(default_factory=list)
    rejected: dict[str, str] = field(default_factory=dict)  # by sensor, what completes "it is ..."
    copies: dict[str, set[str]] = field(default_factory=dict)
    weak: bool = False  # no sensor was good enough, so the least bad one was chosen


@dataclass(frozen=True)
class _Trial:
    target: ProposedTarget
    choice: Choice
    useful: bool
    rank: tuple[Role, float]  # lower is better


def choose_targets(parts: Iterable[Part], room: int, not_these: set[str], on_share: Callable[[float], None]) -> Targets:
    """At most ``room`` of them. ``not_these`` has the field of `active_when`, which at zero would count as idle."""
    targets = Targets()
    trials: list[_Trial] = []
    for number, part in enumerate(parts):
        trier = _Trier(part)
        targets.copies |= {name: trier.copies[name] for name in part.new}
        candidates = [name for name in part.new if trier.roles[name] != Role.CONDITION or trier.has_witness(name)]
        candidates = [name for name in candidates if name not in not_these]
        if not candidates and not number:  # with conditions alone, such as a weather station's, those are the sensors
            candidates = [name for name in part.new if name not in not_these]
        targets.rejected |= dict.fromkeys(part.new, "a condition that the machine works in")
        outputs = {name: output for name in candidates if (output := trier.output_behind(name))}
        targets.rejected |= {name: f"a copy of the output {output}" for name, output in outputs.items()}
        candidates = [name for name in candidates if name not in outputs]
        for done, name in enumerate(candidates):
            on_share(1.0 if number else done / len(candidates))
            trial = trier.try_target(name)
            targets.rejected[name] = _POORLY_EXPLAINED if trial else "without any feature but copies of itself"
            trials += filter(None, [trial])

    trials.sort(key=lambda trial: trial.rank)
    useful = {trial.target.name: trial.target for trial in trials if trial.useful}
    if sum(trial.useful and trial.rank[0] == Role.MACHINE for trial in trials) >= _WELL_NAMED:
        for name, role in [(trial.target.name, trial.rank[0]) for trial in trials if trial.useful]:
            if role == Role.CONDITION or (role == Role.UNKNOWN and len(naming.words(name)) < 2):
                del useful[name]
                targets.rejected[name] = "not known to be a sensor of the machine"
    targets.rejected |= dict.fromkeys(useful, f"past the limit of {MOST_TARGETS} targets")
    targets.chosen = [useful[name] for name in naming.parts_first(list(useful))[:room]]
    if not useful and room == MOST_TARGETS:
        targets.chosen = [trial.target for trial in trials[:1]]
        targets.weak = True
    for target in targets.chosen:
        del targets.rejected[target.name]
    return targets


class _Trier:
    """Tries sensors as targets, among the units of one Part."""

    def __init__(self, part: Part) -> None:
        names = list(part.absent)
        self._part = part
        self._units = len(np.unique(part.survey.unit))
        self.roles = {name: role_of(name, part.survey) for name in names}
        self.copies = find_copies(names, part.survey)
        self._like_sensors = {} if part.unlike else find_like_sensors(part.survey, part.absent)
        self._models = QuickModels(names, part.survey)
        status = _telling_status(names, part.survey)
        self._status = status and (status[0], QuickModels(names, part.survey, status[1]))
        readings = {name: part.survey.behaviour[name].readings for name in names}
        usual = np.quantile(list(readings.values()), 0.75)
        self._handicaps = {
            name: _UNKNOWN_HANDICAP * (self.roles[name] == Role.UNKNOWN)
            + _FAST_HANDICAP * float(readings[name] > 1.5 * usual)
            + 2 * part.absent[name]  # the units that lack a feature lose the target
            for name in names
        }

    def has_witness(self, name: str) -> bool:
        """Whether each unit measures it more than once. Even a condition can then be checked."""
        return name in self._like_sensors and not is_shared(name, self._part.survey)

    def try_target(self, name: str) -> _Trial | None:
        if self._status:
            status, models = self._status
            trial = self._try(name, models)
            without = trial and self._models.error(name, trial.choice.features, trial.choice.memory)
            if trial and without and trial.choice.error < (1 - _LEAST_STATUS_GAIN) * without:
                return replace(trial, target=replace(trial.target, features=[*trial.target.features, status]))
        return self._try(name, self._models)

    def _try(self, name: str, models: QuickModels) -> _Trial | None:
        witnesses, unreliable = self._like_sensors.get(name, LikeSensors([], []))
        handicaps = {
            other: handicap + _ELSEWHERE_HANDICAP * naming.is_heat_elsewhere(name, other)
            for other, handicap in self._handicaps.items()
            if other not in unreliable
        }
        candidates = Candidates(handicaps, self.copies, witnesses)
        choice = models.choose(name, candidates)
        if not choice.features:
            return None
        for _ in range(_MOST_CLEANINGS):
            if not (cleaner := models.without_faults(name, choice)):
                break
            models = cleaner
            choice = models.choose(name, candidates)
        values = self._part.survey.values[name].astype(float)
        steady = values.std() < _STEADY * abs(values.mean())
        lasting_share = models.lasting_share(name, choice)
        # Noise around a steady level is no obstacle, but a field that is only noise must be known to be a sensor.
        # One that seldom changes may follow a switch that is not recorded, so it must be explained too.
        if steady or (self.roles[name] == Role.MACHINE and not is_coarse(self._part.survey.behaviour[name])):
            useful = lasting_share < _MOST_LASTING_ERROR
        else:
            useful = lasting_share < _MOST_LASTING_ERROR_OF_UNKNOWN and choice.error < WELL_EXPLAINED
        # Then its features only tell units apart or follow their wear, and would hide a fault that they share with it.
        unrelated = models.own_spread(name, choice) > _UNRELATED * models.own_spread(name)
        only_wear_in_common = steady and choice.error > WELL_EXPLAINED
        from_outside = self._from_outside(name, models)
        # When a machine gives less than the weather allows, its other sensors follow, and would explain the loss away.
        is_output = naming.is_output(name) and from_outside.error < WELL_EXPLAINED
        # Levels that wander look related by chance, unless the same relation holds in several units.
        by_chance = self._part.unlike and (choice.error > WELL_EXPLAINED or self._units < _FEWEST_UNLIKE_UNITS)
        if by_chance:
            choice = replace(from_outside, memory=False)
        elif unrelated or only_wear_in_common or is_output:
            choice = from_outside
        twin = _lone_twin(name, witnesses, choice.features)
        target = ProposedTarget(name, choice.features, choice.memory, twin)
        # Among unlike units, a sensor's own level is check enough.
        return _Trial(target, choice, useful or self._part.unlike or bool(witnesses), (self.roles[name], lasting_share))

    def output_behind(self, name: str) -> str | None:
        """The output that this field is a copy of. As a target too, it would only tell of that one's faults again."""
        family = {name, *self.copies[name]}
        family |= {other for member in family for other in self.copies[member]}
        outputs = [other for other in self.roles if other in family and naming.is_output(other)]
        first = min(outputs, key=lambda other: ("dc" in naming.words(other), len(naming.words(other))), default=name)
        if first == name or self._from_outside(first, self._models).error >= WELL_EXPLAINED:
            return None
        return first

    def _from_outside(self, name: str, models: QuickModels) -> Choice:
        """A model on the conditions alone. Without any, the field that drifts least stands in: it hides least."""
        allowed = [other for other in self.roles if other != name and other not in self.copies[name]]
        causes = [other for other in allowed if self.roles[other] == Role.CONDITION]
        causes = causes or [min(allowed, key=lambda other: (self._part.absent[other], models.drift(other)))]
        # A cause that matters little in this season, as the air's temperature may, can matter in the next.
        handicaps = {other: self._handicaps[other] for other in causes}
        return models.choose(name, Candidates(handicaps, self.copies, generous=True))


def _lone_twin(name: str, witnesses: list[str], features: list[str]) -> str | None:
    siblings = [feature for feature in features if naming.are_siblings(name, feature)]
    return siblings[0] if len(siblings) == 1 and siblings == witnesses else None


def _telling_status(names: list[str], survey: Survey) -> tuple[str, np.ndarray] | None:
    """The status that tells most about some sensor, and a number for each record's mode."""
    found = {}
    for status, codes in survey.modes.items():
        changes = (np.diff(codes) != 0) & (np.diff(survey.cycle) == 0)
        if np.isnan(codes).mean() > 1 - _LEAST_PRESENT or not changes.any():
            continue
        _, mode, counts = np.unique(codes, return_inverse=True, return_counts=True)
        _, mode = np.unique(np.where(counts[mode] < _FEWEST_IN_MODE, -1, mode), return_inverse=True)
        if 0 < mode.max() < MOST_MODES:
            means = [np.bincount(mode, survey.values[name]) / np.bincount(mode) for name in names]
            told = max(own[mode].var() / survey.values[name].var() for name, own in zip(names, means, strict=True))
            found[status] = told, mode
    best = max(found, key=lambda status: found[status][0], default=None)
    return None if best is None else (best, found[best][1])
