"""The cached result of the bootstrap: an interval costs one small network and one look-up."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from monitor.intervals.familiarity import Familiarity
from monitor.intervals.network import Network

PROBITS = np.linspace(-4.5, 4.5, 361)  # reaches the smallest alpha that can be set, 1e-5
LEVELS = ndtr(PROBITS)


@dataclass(frozen=True)
class Regions:
    """Sorts points by how much the refits disagree there, relative to the noise.

    The convolution in Algorithm 1 depends on the point mainly through that ratio, so one table serves a region.
    """

    network: Network  # (inputs, prediction) -> log noise scale, log spread of the refits
    log_scale_range: tuple[float, float]
    log_ratio_range: tuple[float, float]
    count: int

    def locate(self, x: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's noise scale and region."""
        log_scale, log_spread = self.network.outputs(np.vstack([x.T, predicted]).T).T
        log_scale = np.clip(log_scale, *self.log_scale_range)
        low, high = self.log_ratio_range
        position = (log_spread - log_scale - low) * ((self.count - 1) / max(high - low, 1e-9))
        return np.exp(log_scale), np.rint(np.clip(position, 0, self.count - 1)).astype(np.intp)

    def ratios(self) -> np.ndarray:
        return np.exp(np.linspace(*self.log_ratio_range, self.count))


@dataclass(frozen=True)
class IntervalTable:
    regions: Regions
    quantiles: np.ndarray  # (region, level in LEVELS), in units of the noise scale
    familiarity: Familiarity | None = None

    def lookup(
        self,
        x: np.ndarray,
        predicted: np.ndarray,
        alpha: float,
        shift_sd: np.ndarray | float = 0.0,
        noise: np.ndarray | float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Lower ends, upper ends, noise scales and widenings. ``x`` is (record, input).

        ``shift_sd`` widens them for an unknown shift of the readings, such as a new unit's offset from the fleet.
        ``noise`` multiplies the noise scale.
        """
        scale, region = self.regions.locate(x, predicted)
        scale *= noise
        widening = self.familiarity.widening(x) if self.familiarity else np.ones(len(x))
        size = scale * np.sqrt(widening)
        below = size * self._at(alpha / 2)[region]
        above = size * self._at(1 - alpha / 2)[region]
        if np.any(shift_sd):
            half_width = (above - below) / 2
            extra = np.sqrt(half_width**2 + (ndtri(alpha / 2) * shift_sd) ** 2) - half_width
            extra *= shift_sd > 0  # exactly nothing, whatever else is in the batch
            below -= extra
            above += extra
        return predicted + below, predicted + above, scale, widening

    def _at(self, level: float) -> np.ndarray:
        """Each region's quantile."""
        position = float(np.interp(ndtri(level), PROBITS, np.arange(len(PROBITS))))
        left = min(int(position), len(PROBITS) - 2)
        return self.quantiles[:, left] + (position - left) * (self.quantiles[:, left + 1] - self.quantiles[:, left])
