"""Chooses a target's features by the smallest lasting error that they would reveal, with quick models.

A quick model is linear in a few terms for each feature, and is judged on times that it was not fitted on. The terms'
products are summed once for each fold, after which trying a model costs one small linear system.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.propose.survey import Survey, pieces
from monitor.propose.witnesses import WITNESSES
from monitor.settings import MEMORY_SPANS
from monitor.stats.runs import Runs
from monitor.text import DAY

_MOST_FEATURES = 6
# Of two sensors that disagree, only others can tell which is wrong.
_FEWEST_FEATURES = 3
_MOST_WITNESS_HANDICAP = 0.11  # more is for a sensor that some units lack, or that has little to do with the target
_FOLDS = 6
# Each feature is one more sensor that can fail or go missing, so it must lower the cost by this share.
_LEAST_GAIN = 0.03
# Memory makes a model four times as wide, so it must lower the error by this share.
_LEAST_MEMORY_GAIN = 0.15
# With more error than this, a model leaves a fifth of the variance unexplained.
WELL_EXPLAINED = 0.45
_MOST_DEVIATIONS = 6  # a glitch counts as this many standard deviations
_RIDGE = 1e-4  # per record; keeps nearly equal features from cancelling with huge weights
_TERMS = 2 + len(MEMORY_SPANS)  # for each field: itself, its square, and its averages
_PLAIN_TERMS = 2
# A model's cost is the mean square of its periods' errors, and this much of its records', for the sudden test's sake.
_RECORDS_SHARE = 0.1
_FEWEST_DAYS = 100  # of all units; on fewer, some feature fits the periods by chance, and the records alone count
_FAULTY = 4  # times the typical period's error
_GROSS = 0.25  # of the target's standard deviation; a hard phase of healthy work stays under this


@dataclass(frozen=True)
class Choice:
    features: list[str]
    memory: bool
    error: float  # of a held-out record, in standard deviations of the target


@dataclass(frozen=True)
class Candidates:
    """What a target's features may be."""

    handicaps: Mapping[str, float]  # for each: the share by which it must do better than the others
    copies: Mapping[str, set[str]]  # by field; no two of the target and the chosen ones are copies
    like_sensors: Sequence[str] = ()  # it gets WITNESSES of them in any case
    generous: bool = False  # a candidate is taken unless it does harm


class QuickModels:
    """``survey`` has no missing value of the ``names``.

    With a ``mode``, which numbers each record's from 0, every mode has weights of its own.
    """

    def __init__(self, names: Sequence[str], survey: Survey, mode: np.ndarray | int = 0) -> None:
        self._survey = survey
        self._mode = np.broadcast_to(mode, len(survey.time))
        self._places = {name: at for at, name in enumerate(names)}
        self._sd = {name: float(survey.values[name].std(dtype=float)) or 1.0 for name in names}
        self._design = np.ones((len(survey.time), _TERMS * len(names) + 1))  # the last term is the constant
        for name, at in self._places.items():
            scaled = np.clip(_scaled(name, survey) / self._sd[name], -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
            self._design[:, _TERMS * at : _TERMS * (at + 1)] = np.insert(scaled, 1, scaled[:, 0] ** 2 / 2, axis=1)
        fold = _folds(survey)
        self._fold_sizes = np.bincount(fold)
        folds = len(self._fold_sizes)
        self._cell = self._mode * folds + fold  # one mode in one fold
        period = survey.periods.spread(np.arange(len(survey.periods.first)))
        cells = (np.flatnonzero(self._cell == cell) for cell in range((self._mode.max() + 1) * folds))
        products = np.array([_products(self._design[rows], period[rows]) for rows in cells])
        self._of_records = products[:, 0]  # (cell, term, term), as are the next two
        self._of_cost = _trust_in_days(survey) * products[:, 1] + _RECORDS_SHARE * self._of_records
        by_mode = self._of_records.reshape(-1, folds, *self._of_records.shape[1:])
        self._training = (by_mode.sum(axis=1, keepdims=True) - by_mode).reshape(self._of_records.shape)

    def without_faults(self, target: str, choice: Choice) -> "QuickModels | None":
        """On the periods in which that choice errs about as in the typical one. None if the others hardly count."""
        periods = self._survey.periods
        squares = periods.spread(periods.means(self._residual(target, choice) ** 2))
        is_sound = squares <= max(_FAULTY**2 * np.median(squares), (_GROSS * self._sd[target]) ** 2)
        if squares[is_sound].sum() > squares.sum() / 2 or len(np.unique(_folds(self._survey[is_sound]))) < 2:
            return None
        return QuickModels(list(self._places), self._survey[is_sound], self._mode[is_sound])

    def choose(self, target: str, candidates: Candidates) -> Choice:
        plain = self._search(target, candidates, memory=False)
        remembering = self._search(target, candidates, memory=True)
        return remembering if remembering.error < (1 - _LEAST_MEMORY_GAIN) * plain.error else plain

    def lasting_share(self, target: str, choice: Choice) -> float:
        """How far off it usually is over a held-out period, in standard deviations of the target."""
        periods = self._survey.periods
        return _spread(periods.spread(periods.means(self._residual(target, choice)))) / self._sd[target]

    def error(self, target: str, features: list[str], memory: bool) -> float:
        """As in Choice."""
        by_fold = self._errors(target, self._terms([features], memory), self._of_records)
        return float(np.average(by_fold[:, 0], weights=self._fold_sizes))

    def own_spread(self, name: str, choice: Choice | None = None) -> float:
        """The standard deviation within a unit, of the field or of what ``choice`` leaves unexplained of it."""
        values = self._residual(name, choice) if choice else self._column(name)
        unit = self._survey.unit
        unit_means = np.bincount(unit, values) / np.maximum(np.bincount(unit), 1)
        return float((values - unit_means[unit]).std())

    def drift(self, name: str) -> float:
        """The share of the field's standard deviation that remains in the means of periods."""
        return float(self._survey.periods.means(self._column(name)).std() / self._sd[name])

    def _column(self, name: str) -> np.ndarray:
        """The field less its mean, in its own units."""
        return self._design[:, _TERMS * self._places[name]] * self._sd[name]

    def _residual(self, target: str, choice: Choice) -> np.ndarray:
        """Each record's, from the model that did not see its fold."""
        terms = self._terms([choice.features], choice.memory)
        weights = self._weights(target, terms)[:, 0]
        predicted = (self._design[:, terms[0]] * weights[self._cell]).sum(axis=1)
        return self._column(target) - predicted * self._sd[target]

    def _search(self, target: str, candidates: Candidates, memory: bool) -> Choice:
        """Adds the best feature for as long as that helps. The first is always taken, since a target needs one."""
        handicaps = candidates.handicaps
        chosen: list[str] = []
        free = [name for name in handicaps if name != target and name not in candidates.copies[target]]
        if not free:
            return Choice([], memory, np.inf)
        explaining = self._explaining_alone(target, free, handicaps, memory)
        fold_costs = None
        while free and len(chosen) < _MOST_FEATURES:
            by_fold = self._errors(target, self._terms([[*chosen, name] for name in free], memory), self._of_cost)
            costs = np.average(by_fold, axis=0, weights=self._fold_sizes)
            charged = costs * (1 + np.array([handicaps[name] for name in free]))
            cost = np.inf
            if fold_costs is not None:
                cost = np.average(fold_costs[:, 0], weights=self._fold_sizes)
                # Among many candidates, one helps by chance in a fold or two. So a gain loses its standard error.
                charged += (by_fold - fold_costs).std(axis=0) / np.sqrt(len(by_fold))
            best = int(np.argmin(charged))
            is_harmless = costs < (1 + _LEAST_GAIN) * cost
            if candidates.generous and not is_harmless[best]:
                break
            if not candidates.generous and charged[best] > (1 - _LEAST_GAIN) * cost:
                harmless = [name for name in explaining if name in free and is_harmless[free.index(name)]]
                if len(chosen) >= _FEWEST_FEATURES or not harmless:
                    break
                best = free.index(harmless[0])
            chosen.append(free[best])
            fold_costs = by_fold[:, [best]]
            free = [name for name in free if name != chosen[-1] and name not in candidates.copies[chosen[-1]]]
        while len(set(chosen) & set(candidates.like_sensors)) < min(WITNESSES, len(candidates.like_sensors)):
            others = [name for name in candidates.like_sensors if name not in chosen]
            chosen.append(min(others, key=lambda name: self.error(target, [*chosen, name], memory)))
        return Choice(chosen, memory, self.error(target, chosen, memory))

    def _explaining_alone(
        self, target: str, names: list[str], handicaps: Mapping[str, float], memory: bool
    ) -> list[str]:
        """Those that explain the target well even alone, the best first."""
        names = [name for name in names if handicaps[name] <= _MOST_WITNESS_HANDICAP]
        if not names:
            return []
        by_fold = self._errors(target, self._terms([[name] for name in names], memory), self._of_records)
        errors = np.average(by_fold, axis=0, weights=self._fold_sizes) * [1 + handicaps[name] for name in names]
        return [names[at] for at in np.argsort(errors, kind="stable") if errors[at] < WELL_EXPLAINED]

    def _terms(self, models: list[list[str]], memory: bool) -> np.ndarray:
        """(model, term): each model's columns of the design."""
        places = np.array([[self._places[name] for name in features] for features in models])
        terms = _TERMS * places[:, :, None] + np.arange(_TERMS if memory else _PLAIN_TERMS)
        constant = np.full((len(models), 1), self._design.shape[1] - 1)
        return np.hstack([terms.reshape(len(models), -1), constant])

    def _weights(self, target: str, terms: np.ndarray) -> np.ndarray:
        """(cell, model, term), each fitted on the other folds."""
        products = self._training[:, terms[:, :, None], terms[:, None, :]]
        products += _RIDGE * len(self._design) * np.eye(terms.shape[1])
        with_target = self._training[:, terms, _TERMS * self._places[target]]
        return np.linalg.solve(products, with_target[..., None])[..., 0]

    def _errors(self, target: str, terms: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """(fold, model): the root mean square in each fold, by its products in ``held_out``."""
        goal = _TERMS * self._places[target]
        weights = self._weights(target, terms)
        products = held_out[:, terms[:, :, None], terms[:, None, :]]
        fitted = (products @ weights[..., None])[..., 0]
        squares = held_out[:, goal, goal, None] + (weights * (fitted - 2 * held_out[:, terms, goal])).sum(2)
        by_fold = squares.reshape(-1, len(self._fold_sizes), len(terms)).sum(axis=0)
        return np.sqrt(np.maximum(by_fold, 0) / self._fold_sizes[:, None])


def _spread(errors: np.ndarray) -> float:
    """The standard deviation of normal errors, by a quantile, since history holds faults too."""
    return float(np.quantile(np.abs(errors), 0.8) / 1.28)


def _scaled(name: str, survey: Survey) -> np.ndarray:
    """(record, term): the field and its averages, less their mean.

    A unit that is long known gets an offset and a gain of its own, so no feature is of use for telling units apart.
    """
    columns = np.column_stack([survey.values[name], survey.averages[name]]).astype(float)
    if not survey.has_many_days:
        return np.asarray(np.nan_to_num(columns - columns[:, 0].mean()))
    unit = survey.unit
    sizes = np.maximum(np.bincount(unit), 1)
    columns -= (np.bincount(unit, columns[:, 0]) / sizes)[unit, None]
    spreads = np.sqrt(np.bincount(unit, columns[:, 0] ** 2) / sizes)[unit]
    return np.asarray(np.nan_to_num(columns * (columns[:, 0].std() / np.where(spreads > 0, spreads, 1))[:, None]))


def _products(design: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(term, term) twice: summed over the records, and the same with each record replaced by its period's mean."""
    if not len(design):
        return design.T @ design, design.T @ design
    periods = Runs(period)
    weighted_means = np.add.reduceat(design, periods.first) / np.sqrt(periods.sizes)[:, None]
    return design.T @ design, weighted_means.T @ weighted_means


def _trust_in_days(survey: Survey) -> float:
    """From 0 to 1."""
    days = len(survey.periods.first) * survey.has_many_days
    return 1 - _FEWEST_DAYS / max(days, _FEWEST_DAYS)


def _folds(survey: Survey) -> np.ndarray:
    """Spans of calendar time, or else whole cycles. One that holds over a third of the records is cut into pieces."""
    if _trust_in_days(survey):
        day = survey.time // DAY
        span = np.searchsorted(np.quantile(day, np.arange(1, _FOLDS) / _FOLDS), day)
        return np.unique(span, return_inverse=True)[1]
    cycle = survey.cycle
    longest = Runs(cycle).sizes.max()
    return pieces(cycle, longest if longest <= len(cycle) / 3 else max(1, len(cycle) // _FOLDS)) % _FOLDS
