"""Fits each unit's slopes and noise scale (see ledger/corrections.py), as far as held-out time bears them out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from monitor.ledger.corrections import Corrections
from monitor.stats.resampling import consecutive_folds
from monitor.stats.runs import Runs
from monitor.stats.spread import median
from monitor.training.training_set import TrainingSet

_FOLDS = 5
_FEWEST_RECORDS = 200  # of a unit; it must also have an occasion for each fold
_MOST_TRIED_UNITS = 32
_BORNE_OUT = 0.9  # more terms must leave at most this share of the typical unit's held-out error
_RIDGE = 1e-3  # for each record, on standardised terms
_ROUNDS = 6
_OUTLIER = 4.0  # median errors, at which a record has half the weight
_RELIABLE = 0.5  # the least agreement, between the halves of the history, on which units are the noisier


@dataclass(frozen=True)
class _Regression:
    """Of one unit's residuals, with weights that faulty records can't bend."""

    rows: slice
    fold: np.ndarray  # consecutive spans of its time
    standardised: np.ndarray  # (record, 1 + feature)
    centre: np.ndarray
    spread: np.ndarray
    terms: np.ndarray  # (record, term): a constant, and then those of Corrections
    residual: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(
        cls, rows: slice, fold: np.ndarray, columns: np.ndarray, residual: np.ndarray, noise: np.ndarray
    ) -> "_Regression":
        centre = columns.mean(axis=0)
        spread = np.maximum(columns.std(axis=0), 1e-6 * np.abs(centre) + 1e-300)
        standardised = (columns - centre) / spread
        terms = np.column_stack([np.ones(len(residual)), standardised, standardised[:, 1:] ** 2])
        with_residual = np.column_stack([terms, residual])
        weight = noise.mean() / noise
        for _ in range(_ROUNDS):
            errors = np.abs(residual - terms @ _solved((terms.T * weight) @ with_residual, terms.shape[1])) / noise
            weight = noise.mean() / noise / (1 + (errors / (_OUTLIER * median(errors) + 1e-300)) ** 2)
        return cls(rows, fold, standardised, centre, spread, terms, residual, weight)

    @cached_property
    def _folds(self) -> list[slice]:
        folds = Runs(self.fold)
        return list(map(slice, folds.first.tolist(), (folds.last + 1).tolist()))

    @cached_property
    def _sums(self) -> np.ndarray:
        """(fold, term, term + 1): the weighted products of the terms with one another, and with the residual."""
        columns = np.column_stack([self.terms, self.residual])
        return np.array([(self.terms[rows].T * self.weight[rows]) @ columns[rows] for rows in self._folds])

    def slopes(self, count: int) -> np.ndarray:
        """Of the first ``count`` terms."""
        return _solved(self._sums.sum(axis=0), count)

    def held_out(self, count: int) -> np.ndarray:
        """What a fit to the other folds makes of each record."""
        total = self._sums.sum(axis=0)
        folds = zip(self._folds, self._sums, strict=True)
        return np.concatenate([self.terms[rows, :count] @ _solved(total - sums, count) for rows, sums in folds])


def _solved(sums: np.ndarray, count: int) -> np.ndarray:
    """The slopes of the first ``count`` terms. ``sums`` is (term, term + 1), and begins with the weights' sum."""
    ridge = _RIDGE * sums[0, 0] * np.diag(np.arange(count) > 0)
    return np.linalg.solve(sums[:count, :count] + ridge, sums[:count, -1])


@dataclass(frozen=True)
class Slopes:
    """The arrays have an entry for each record. They are 0 for a unit without slopes."""

    corrections: Corrections  # with a noise of 1
    offsets: dict[str, float]  # that go with the slopes
    shift: np.ndarray  # what the slopes add
    optimism: np.ndarray  # how much less a correction adds that has not seen the record's time


def _known_units(data: TrainingSet) -> dict[int, tuple[slice, np.ndarray]]:
    """By code, those with enough of a history: their rows, and the fold of each."""
    units = Runs(data.rows["unit"])
    occasions = data.occasions()
    enough = (units.sizes >= _FEWEST_RECORDS) & (occasions[units.last] - occasions[units.first] >= _FOLDS)
    known = {}
    for code, first, last in zip(units.keys[enough], units.first[enough], units.last[enough], strict=True):
        fold = consecutive_folds(occasions[first : last + 1], _FOLDS)
        if fold.max() > 0:
            known[int(code)] = (slice(first, last + 1), fold)
    return known if len(known) > 1 else {}


def fit_slopes(
    data: TrainingSet, features: int, predicted: np.ndarray, residual: np.ndarray, noise: np.ndarray
) -> Slopes | None:
    """None if an offset does as well. The first ``features`` inputs are used, and ``noise`` is each record's scale."""
    known = _known_units(data)
    columns = np.column_stack([predicted, data.features[:, :features]])

    def regression(code: int) -> _Regression:
        rows, fold = known[code]
        return _Regression.of(rows, fold, columns[rows], residual[rows], noise[rows])

    tried = {code: regression(code) for code in list(known)[:: len(known) // _MOST_TRIED_UNITS + 1]}
    count = _terms_borne_out(list(tried.values()), features) if tried else 1
    if count == 1:
        return None
    regressions = [tried.get(code) or regression(code) for code in known]
    slopes = np.array([unit.slopes(count) for unit in regressions])
    means = np.array([unit.terms[:, 1:count].mean(axis=0) for unit in regressions])
    corrections = Corrections(
        units=[data.units[code] for code in known],
        noise=np.ones(len(known)),
        slopes=np.pad(slopes[:, 1:], ((0, 0), (0, 2 + 2 * features - count))),
        constants=-(slopes[:, 1:] * means).sum(axis=1),
        centres=np.array([unit.centre for unit in regressions]),
        spreads=np.array([unit.spread for unit in regressions]),
        low=np.array([unit.standardised.min(axis=0) for unit in regressions]),
        high=np.array([unit.standardised.max(axis=0) for unit in regressions]),
    )
    offsets = slopes[:, 0] - corrections.constants
    shift = corrections.shifts(corrections.places_of(data.units)[data.rows["unit"]], predicted, columns[:, 1:])
    optimism = np.zeros(len(data))
    for unit, offset in zip(regressions, offsets, strict=True):
        optimism[unit.rows] = offset + shift[unit.rows] - unit.held_out(count)
    return Slopes(corrections, dict(zip(corrections.units, offsets.tolist(), strict=True)), shift, optimism)


def _terms_borne_out(regressions: list[_Regression], features: int) -> int:
    """A constant alone, or with a gain, or with the features, or with their squares too."""

    def errors(count: int) -> np.ndarray:
        return np.array(
            [np.average(np.abs(unit.residual - unit.held_out(count)), weights=unit.weight) for unit in regressions]
        )

    best = 1
    least = errors(best) + 1e-300
    for count in (2, 2 + features, 2 + 2 * features):
        tried = errors(count) + 1e-300
        # Once units are known to differ, any gain will do.
        if np.exp(np.log(tried / least).mean()) < (_BORNE_OUT if best == 1 else 1 - (1 - _BORNE_OUT) / 4):
            best = count
            least = tried
    return best


def unit_noise(data: TrainingSet, sizes: np.ndarray) -> dict[str, float]:
    """Each unit's noise over the fleet's, from the ``sizes`` of the errors in noise scales.

    They are drawn toward 1 as far as the halves of the history disagree, and there are none if those mostly do.
    """
    known = _known_units(data)
    if not known:
        return {}
    halves = [(sizes[rows][fold % 2 == 0], sizes[rows][fold % 2 == 1]) for rows, fold in known.values()]
    logarithms = np.log([[np.quantile(half, 0.8) + 1e-9 for half in unit] for unit in halves])
    logarithms -= np.median(logarithms, axis=0)
    whole = logarithms.mean(axis=1)
    reliability = np.mean(logarithms[:, 0] * logarithms[:, 1]) / (np.mean(whole**2) + 1e-300)
    if reliability < _RELIABLE:
        return {}
    return dict(zip((data.units[code] for code in known), np.exp(reliability * whole).tolist(), strict=True))


def by_record(data: TrainingSet, by_name: dict[str, float], otherwise: float) -> np.ndarray:
    return np.array([by_name.get(name, otherwise) for name in data.units])[data.rows["unit"]]
