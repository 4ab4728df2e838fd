"""Chooses a target's features with quick models, each judged on cycles that it was not fitted on.

A quick model is linear in a few terms for each feature. The terms' products are summed once for each fold, after
which trying a model costs one small linear system, whatever the number of records.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from monitor.propose.survey import Survey
from monitor.settings import MEMORY_SPANS
from monitor.stats.runs import Runs

_MOST_FEATURES = 6
# Of two sensors that disagree, only others can tell which is wrong.
_FEWEST_FEATURES = 3
_MOST_WITNESS_HANDICAP = 0.11  # more is for a sensor that some units lack, or that has little to do with the target
_FOLDS = 6
# Each feature is one more sensor that can fail or go missing, so it must lower the error by this share.
_LEAST_GAIN = 0.03
# Memory makes a model four times as wide, so it must lower the error by this share.
_LEAST_MEMORY_GAIN = 0.15
# With more error than this, a model leaves a fifth of the variance unexplained.
WELL_EXPLAINED = 0.45
_MOST_DEVIATIONS = 6  # a glitch counts as this many standard deviations
_RIDGE = 1e-4  # per record; keeps nearly equal features from cancelling with huge weights
_TERMS = 2 + len(MEMORY_SPANS)  # for each field: itself, its square, and its averages
_PLAIN_TERMS = 2
_STRETCHES = 24
_STRETCHES_PER_UNIT = 4
_FEWEST_STRETCH_RECORDS = 30


@dataclass(frozen=True)
class Choice:
    features: list[str]
    memory: bool
    error: float  # on held-out cycles, in standard deviations of the target


class QuickModels:
    """``survey`` has no missing value of the ``names``, and each of them varies.

    With a ``mode``, which numbers each record's from 0, every mode has weights of its own.
    """

    def __init__(self, names: Sequence[str], survey: Survey, mode: np.ndarray | int = 0) -> None:
        self._places = {name: at for at, name in enumerate(names)}
        self._sd = {name: float(survey.values[name].std(dtype=float)) for name in names}
        self._design = np.ones((len(survey.time), _TERMS * len(names) + 1))  # the last term is the constant
        for name, at in self._places.items():
            both = np.column_stack([survey.values[name], survey.averages[name]])
            scaled = np.nan_to_num((both - both[:, 0].mean(dtype=float)) / self._sd[name])
            scaled = np.clip(scaled, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
            self._design[:, _TERMS * at : _TERMS * (at + 1)] = np.insert(scaled, 1, scaled[:, 0] ** 2 / 2, axis=1)
        fold = _folds(survey.cycle)
        self._fold_sizes = np.bincount(fold)
        folds = len(self._fold_sizes)
        self._cell = mode * folds + fold  # one mode in one fold
        self._unit = survey.unit
        stretches = max(_STRETCHES, _STRETCHES_PER_UNIT * len(np.unique(survey.unit)))
        self._stretches = Runs(_pieces(survey.cycle, max(_FEWEST_STRETCH_RECORDS, len(survey.cycle) // stretches)))
        parts = (self._design[self._cell == cell] for cell in range((np.max(mode) + 1) * folds))
        self._held_out = np.array([part.T @ part for part in parts])  # (cell, term, term)
        by_mode = self._held_out.reshape(-1, folds, *self._held_out.shape[1:])
        self._training = (by_mode.sum(axis=1, keepdims=True) - by_mode).reshape(self._held_out.shape)

    def choose(
        self, target: str, handicaps: Mapping[str, float], copies: Mapping[str, set[str]], generous: bool = False
    ) -> Choice:
        """``handicaps`` has the candidates, each with a share by which it must do better than the others.

        With ``generous``, a candidate is taken unless it does harm.
        """
        plain = self._search(target, handicaps, copies, generous, memory=False)
        remembering = self._search(target, handicaps, copies, generous, memory=True)
        return remembering if remembering.error < (1 - _LEAST_MEMORY_GAIN) * plain.error else plain

    def lasting_error(self, target: str, choice: Choice) -> float:
        """How far off it usually is over a long held-out stretch, where noise averages out. In the target's units."""
        return _spread(self._stretches.spread(self._stretches.means(self._residual(target, choice))))

    def error(self, target: str, choice: Choice) -> float:
        """As in Choice, for one that other models have made."""
        by_fold = self._errors(target, self._terms([choice.features], choice.memory))
        return float(np.average(by_fold[:, 0], weights=self._fold_sizes))

    def own_spread(self, name: str, choice: Choice | None = None) -> float:
        """The standard deviation within a unit, of the field or of what ``choice`` leaves unexplained of it."""
        values = self._residual(name, choice) if choice else self._column(name)
        unit_means = np.bincount(self._unit, values) / np.maximum(np.bincount(self._unit), 1)
        return float((values - unit_means[self._unit]).std())

    def drift(self, name: str) -> float:
        """The share of the field's standard deviation that remains in the means of long stretches."""
        means = np.add.reduceat(self._column(name), self._stretches.first) / self._stretches.sizes
        return float(means.std() / self._sd[name])

    def _column(self, name: str) -> np.ndarray:
        """The field less its mean, in its own units."""
        return self._design[:, _TERMS * self._places[name]] * self._sd[name]

    def _residual(self, target: str, choice: Choice) -> np.ndarray:
        """Each record's, from the model that did not see its fold."""
        terms = self._terms([choice.features], choice.memory)
        weights = self._weights(target, terms)[:, 0]
        predicted = (self._design[:, terms[0]] * weights[self._cell]).sum(axis=1)
        return self._column(target) - predicted * self._sd[target]

    def _search(
        self, target: str, handicaps: Mapping[str, float], copies: Mapping[str, set[str]], generous: bool, memory: bool
    ) -> Choice:
        """Adds the best feature for as long as that helps. The first is always taken, since a target needs one."""
        chosen: list[str] = []
        error = np.inf
        fold_errors = np.zeros((len(self._fold_sizes), 1))
        alone: dict[str, float] = {}  # each candidate's error as the only feature
        scarce = {name for name, handicap in handicaps.items() if handicap > _MOST_WITNESS_HANDICAP}
        free = [name for name in handicaps if name != target and name not in copies[target]]
        while free and len(chosen) < _MOST_FEATURES:
            by_fold = self._errors(target, self._terms([[*chosen, name] for name in free], memory))
            errors = np.average(by_fold, axis=0, weights=self._fold_sizes)
            charged = errors * (1 + np.array([handicaps[name] for name in free]))
            if chosen:
                # Among many candidates, one helps by chance in a fold or two. So a gain loses its standard error.
                charged += (by_fold - fold_errors).std(axis=0) / np.sqrt(len(by_fold))
            else:
                alone = dict(zip(free, charged, strict=True))
            best = int(np.argmin(charged))
            if generous and errors[best] > (1 + _LEAST_GAIN) * error:
                break
            if not generous and charged[best] > (1 - _LEAST_GAIN) * error:
                harmless = [at for at, name in enumerate(free) if errors[at] < (1 + _LEAST_GAIN) * error]
                witnesses = [at for at in harmless if alone[free[at]] < WELL_EXPLAINED and free[at] not in scarce]
                if len(chosen) >= _FEWEST_FEATURES or not witnesses:
                    break
                best = min(witnesses, key=lambda at: alone[free[at]])
            chosen.append(free[best])
            error = float(errors[best])
            fold_errors = by_fold[:, [best]]
            free = [name for name in free if name != chosen[-1] and name not in copies[chosen[-1]]]
        return Choice(chosen, memory, error)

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

    def _errors(self, target: str, terms: np.ndarray) -> np.ndarray:
        """(fold, model): the root mean square error in the held-out fold."""
        goal = _TERMS * self._places[target]
        weights = self._weights(target, terms)
        products = self._held_out[:, terms[:, :, None], terms[:, None, :]]
        fitted = (products @ weights[..., None])[..., 0]
        squares = self._held_out[:, goal, goal, None] + (weights * (fitted - 2 * self._held_out[:, terms, goal])).sum(2)
        by_fold = squares.reshape(-1, len(self._fold_sizes), len(terms)).sum(axis=0)
        return np.sqrt(np.maximum(by_fold, 0) / self._fold_sizes[:, None])


def _spread(errors: np.ndarray) -> float:
    """The standard deviation of normal errors, by a quantile, since history holds faults too."""
    return float(np.quantile(np.abs(errors), 0.8) / 1.28)


def _folds(cycle: np.ndarray) -> np.ndarray:
    """Whole cycles are held out together. One that holds over a third of the records is cut into pieces."""
    longest = Runs(cycle).sizes.max()
    piece = _pieces(cycle, longest if longest <= len(cycle) / 3 else max(1, len(cycle) // _FOLDS))
    return piece % _FOLDS


def _pieces(cycle: np.ndarray, most: int) -> np.ndarray:
    """Numbers the cycles from 0, after cutting each into equal pieces of at most this many records."""
    cycles = Runs(cycle)
    piece = cycles.counted_from(0) * cycles.spread(-(-cycles.sizes // most)) // cycles.spread(cycles.sizes)
    return np.cumsum((np.diff(cycle, prepend=cycle[0]) != 0) | (np.diff(piece, prepend=0) != 0))
