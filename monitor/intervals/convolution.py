"""From errors and the refits' disagreement to the distribution of a new error, at any point.

A small network predicts two sizes at each point: that of the errors (the *noise scale*) and that of the refits'
disagreement (the *spread*). Errors and disagreements, each divided by its size, are then added in every proportion.
"""

from dataclasses import dataclass

import numpy as np

from monitor.intervals.interval_table import IntervalTable, Regions
from monitor.intervals.mlp import train_network
from monitor.intervals.network import Network
from monitor.stats.intervals import sampled_convolutions

_REGIONS = 32  # keeps the table within 3% of the exact convolution
_SIZE_LAYERS = (16, 16)  # sizes are measured with much noise, so their network is small and its penalty is high
_SIZE_PENALTY = 0.5
_SIZE_STEPS = 1500
_SMALLEST = 0.005  # the network's lowest outputs are overshoots, so sizes are held above this quantile


@dataclass(frozen=True)
class ErrorSample:
    """What a set of refits says about some training rows."""

    x: np.ndarray  # (row, input)
    predicted: np.ndarray
    errors: np.ndarray
    error_sizes: np.ndarray
    deviations: np.ndarray  # (refit, row): each refit's prediction less their mean

    def __getitem__(self, rows: np.ndarray) -> "ErrorSample":
        sizes = self.error_sizes[rows]
        return ErrorSample(self.x[rows], self.predicted[rows], self.errors[rows], sizes, self.deviations[:, rows])

    def size_network(self, rng: np.random.Generator, power: float = 1.0) -> Network:
        """From the inputs and the prediction to the logarithms of the noise scale, ``shrunk``, and of the spread."""
        spread = np.abs(self.deviations).mean(axis=0) + 1e-6 * self.error_sizes.mean()
        inputs = np.column_stack([self.x, self.predicted])
        sizes = np.column_stack([self.error_sizes, spread])
        seed = int(rng.integers(2**31))
        network = train_network(inputs, sizes, _SIZE_LAYERS, _SIZE_PENALTY, _SIZE_STEPS, seed, log_mean=True)
        return self.shrunk(network, power)

    def shrunk(self, network: Network, power: float) -> Network:
        """A size network with its noise scale drawn toward the mean: power 0 makes it constant, and 1 leaves it."""
        typical = np.log(self.error_sizes.mean())
        return network.rescaled(np.array([power, 1.0]), np.array([(1 - power) * typical, 0.0]))


def error_sizes(errors: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Absolute errors, kept above rounding noise, and capped so that one wild reading does not bend the scale."""
    sizes = np.abs(errors) + 1e-9 * (np.abs(y).mean() or 1.0)
    return np.minimum(sizes, np.quantile(sizes, 0.999))


@dataclass(frozen=True)
class Convolution:
    regions: Regions
    sums: np.ndarray  # (region, draw): sorted sums of an error and a deviation, in units of the noise scale

    @classmethod
    def of(
        cls, sample: ErrorSample, network: Network, rng: np.random.Generator, regions: int = _REGIONS
    ) -> "Convolution":
        """``network`` is the sample's size network."""
        log_scale, log_spread = network.outputs(np.column_stack([sample.x, sample.predicted])).T
        scale_range = float(np.quantile(log_scale, _SMALLEST)), float(log_scale.max())
        log_scale = np.clip(log_scale, *scale_range)
        log_ratio = log_spread - log_scale
        ratio_range = float(np.quantile(log_ratio, 2 * _SMALLEST)), float(log_ratio.max())
        sorter = Regions(network, scale_range, ratio_range, regions)
        log_spread = np.maximum(log_spread, np.quantile(log_spread, _SMALLEST))
        errors = sample.errors * np.exp(-log_scale)
        deviations = sample.deviations * np.exp(-log_spread)
        return cls(sorter, sampled_convolutions(errors, deviations.ravel(), sorter.ratios(), rng))

    def place(self, x: np.ndarray, predicted: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's noise scale, and its distribution function at the observation: Beran's transformed root."""
        scale, region = self.regions.locate(x, predicted)
        scaled_errors = ((y - predicted) / scale).astype(self.sums.dtype)
        levels = np.empty(len(y))
        # Looking up values in their order is several times quicker.
        order = np.argsort(scaled_errors)
        order = order[np.argsort(region[order].astype(np.uint8), kind="stable")]
        ends = np.cumsum(np.bincount(region, minlength=len(self.sums)))
        for draws, rows in zip(self.sums, np.split(order, ends[:-1]), strict=True):
            levels[rows] = np.searchsorted(draws, scaled_errors[rows]) / len(draws)
        # An error beyond all the samples is about as rare as the largest of them. Taking it as impossible would widen
        # a small sample's intervals to the farthest tail of the convolution.
        return scale, np.clip(levels, 0.5 / len(y), 1 - 0.5 / len(y))

    def table(self, levels: np.ndarray) -> IntervalTable:
        """``levels`` stand for those of the table: the same ones, or what calibration made of them."""
        draws = np.rint(levels * (self.sums.shape[1] - 1)).astype(int)
        return IntervalTable(self.regions, self.sums[:, draws].astype(float))
