"""A quick fit that faulty records can't bend: the fleet's median reading, each unit's offset, and the usual noise."""

from dataclasses import dataclass

import numpy as np

from monitor.intervals.mlp import standardised, train_median_network
from monitor.model import Model
from monitor.stats.runs import Runs
from monitor.stats.spread import are_of_kinds
from monitor.training.corrections import by_record, fit_slopes, unit_noise
from monitor.training.training_set import TrainingSet

_STEPS = 1800  # half of a full training: screening needs no finer fit
_NOISE_STEPS = 600
_SMALLEST_NOISE = 0.2  # of the fleet's median noise: where a reading rests at a limit, there is none to measure
_STEP_SHARE = 0.2  # of a large step between records: a coarse sensor's median error is zero, but it flickers
_RIDGE = 1e-3  # for each row: an input that hardly varies within units keeps the effect that it has between them


@dataclass(frozen=True)
class RobustFit:
    """One entry a record in each array."""

    residual: np.ndarray  # against the fleet's function, so it includes the offset
    offset: np.ndarray  # of the record's unit, with what its slopes add
    noise: np.ndarray  # the median size of what the offset leaves, under the record's conditions
    by_slopes: np.ndarray  # that part of the offset

    def __getitem__(self, rows: np.ndarray) -> "RobustFit":
        return RobustFit(self.residual[rows], self.offset[rows], self.noise[rows], self.by_slopes[rows])

    def has_kinds(self, units: Runs) -> bool:
        return are_of_kinds(units.means(self.offset), float(np.median(self.noise)))

    @property
    def scaled(self) -> np.ndarray:
        """Each record's distance from its own unit's level, in multiples of the noise."""
        return (self.residual - self.offset) / self.noise


def robust_fit(data: TrainingSet, features: int, rng: np.random.Generator) -> RobustFit:
    """A first fit, which takes every record at its word."""
    x = data.features
    y = data.observed
    units = Runs(data.rows["unit"])
    every_row = np.ones(len(y), bool)
    offset = np.zeros(len(y))
    if len(units.keys) > 1:
        offset = _first_offsets(x, y, median_fit(x, y, every_row, rng), units)
    return refitted(data, features, offset, every_row, rng)


def refitted(
    data: TrainingSet, features: int, offset: np.ndarray, trusted: np.ndarray, rng: np.random.Generator
) -> RobustFit:
    """A fit of all records that starts from these offsets, and learns from the ``trusted`` records only.

    The first ``features`` inputs are those that a unit may have slopes on.
    """
    x = data.features
    y = data.observed
    units = Runs(data.rows["unit"])
    weight = trusted + 1e-9  # a unit without a trusted record still has a level
    predicted = median_fit(x, y - offset, trusted, rng)
    residual = y - predicted
    slopes = fit_slopes(data, features, predicted, residual, np.ones(len(y)))
    by_slopes = slopes.shift if slopes else np.zeros(len(y))
    errors = residual - by_slopes - units.spread(units.medians(residual - by_slopes, weight))
    rounding = 1e-6 * (np.median(np.abs(y)) or 1.0)  # the sample holds float32
    noise = _noise(np.column_stack([x, predicted]), np.abs(errors) + rounding, trusted, rng)
    if slopes:  # units of several sizes have noise of several sizes
        noise *= by_record(data, unit_noise(data, np.abs(errors) / noise), 1.0)
    levels = units.medians(residual - by_slopes, weight / noise)
    centre = np.median(levels)
    return RobustFit(residual - centre, units.spread(levels - centre) + by_slopes, noise, by_slopes)


def fit_by(model: Model, data: TrainingSet) -> RobustFit:
    """What a ``model`` makes of the records, which are as it learns them. That is far quicker than a first fit."""
    x = np.clip(data.features, model.input_low, model.input_high)
    units = Runs(data.rows["unit"])
    places = model.corrections.places_of(data.units)[data.rows["unit"]]
    predicted = model.predict(x)
    residual = data.observed - predicted
    by_slopes = model.corrections.shifts(places, predicted, x)
    scale = model.table.regions.locate(x, predicted)[0] * model.corrections.noise_at(places)
    levels = units.medians(residual - by_slopes, 1 / scale)
    sizes = np.abs(residual - by_slopes - units.spread(levels)) / scale
    noise = scale * max(float(np.median(sizes)), _SMALLEST_NOISE)
    centre = np.median(levels)
    return RobustFit(residual - centre, units.spread(levels - centre) + by_slopes, noise, by_slopes)


def median_fit(x: np.ndarray, y: np.ndarray, trusted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The fitted medians. They survive any rising transformation, so one that tames huge readings costs nothing."""
    low, middle, high = np.quantile(y[trusted], [0.1, 0.5, 0.9])
    width = high - low or float(np.abs(y - middle).mean()) or 1.0
    compressed = np.arcsinh((y[trusted] - middle) / width)
    network = train_median_network(x[trusted], compressed, (32, 32), _STEPS, int(rng.integers(2**31)))
    return middle + width * np.sinh(np.clip(network.predict(x), compressed.min(), compressed.max()))


def _first_offsets(x: np.ndarray, y: np.ndarray, predicted: np.ndarray, units: Runs) -> np.ndarray:
    """Offsets from a fit that had none, and so used the inputs to tell the units apart.

    That part of its prediction doesn't follow the readings within a unit, and a regression within units takes it back.
    """
    residual = np.clip(y, *np.quantile(y, [0.02, 0.98])) - predicted
    terms, _, _ = standardised(np.column_stack([x, predicted]))
    within = terms - units.spread(units.means(terms))
    gram = within.T @ within + _RIDGE * len(y) * np.eye(terms.shape[1])
    levels = units.medians(y - predicted - terms @ np.linalg.solve(gram, within.T @ residual))
    return units.spread(levels - np.median(levels))


def _noise(inputs: np.ndarray, sizes: np.ndarray, trusted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The median of ``sizes`` under each record's conditions."""
    floor = max(_SMALLEST_NOISE * np.median(sizes[trusted]), _STEP_SHARE * np.quantile(np.abs(np.diff(sizes)), 0.8))
    log_sizes = np.log(np.maximum(sizes[trusted], floor))
    network = train_median_network(inputs[trusted], log_sizes, (16,), _NOISE_STEPS, int(rng.integers(2**31)))
    return np.exp(np.clip(network.predict(inputs), np.log(floor), log_sizes.max()))
