"""Checks a target's fields against one another: each is predicted from the rest.

A target's residual alone can't tell a wrong target from a wrong feature. But each wrong field leaves its own pattern in
the residuals of all the fields. Their means over some records are those records' *signature*.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from monitor.intervals.mutual import MutualNetworks
from monitor.intervals.network import Network

# Residuals count in full up to about this many times their usual size, and logarithmically beyond, so that a few wild
# records don't decide a signature. Unlike clipping, this keeps the slope that the search for a correction follows.
_DAMPED_BEYOND = 2.5
_MOST_LOAD = 2.0  # standard deviations of the target, for the same reason
_LARGEST_TO_SQUARE = 1e18  # in float32


@dataclass(frozen=True)
class CrossCheck:
    """The fields are a target's features and then the target. Averages of features are not among them.

    Attributes:
        networks: For each feature, predicts it from the other fields. The target has its own model for that. Only
            format 1 has a network for it too, which the other numbers then refer to.
        scale: (field,) The mean size of each field's held-out residuals.
        whitening: (term, term) Makes the signatures of healthy stretches uncorrelated, with variance 1.
        sd: (field,) Each field's standard deviation.
        usual_load: The mean of the target.
        roughness: (field,) Each field's usual step from one record to the next.
        shared: The features that units read alike at the same time, such as a site's weather.
    """

    networks: list[Network]
    scale: np.ndarray
    whitening: np.ndarray
    sd: np.ndarray
    usual_load: float
    roughness: np.ndarray
    shared: list[str] = field(default_factory=list)

    @cached_property
    def healthy_spread(self) -> float:
        """How far from zero the target's mean residual usually lies over a healthy stretch, in its own units."""
        covariance = np.linalg.inv(self.whitening @ self.whitening.T)
        target = len(self.scale) - 1
        return float(np.sqrt(covariance[target, target]) * self.scale[target])

    @cached_property
    def _mutual(self) -> MutualNetworks:
        return MutualNetworks(self.networks)

    def expected(self, readings: np.ndarray, place: int) -> np.ndarray:
        """What the field at ``place`` should read, going by the others. ``readings`` is (record, field)."""
        return self.networks[place].predict(np.concatenate([readings[:, :place], readings[:, place + 1 :]], axis=1))

    def signatures(self, readings: np.ndarray, target_residual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Whitened signatures, (version, term), of several versions of the same records.

        ``readings`` is (version, record, field), ``target_residual`` (version, record), and ``weights`` are from
        ``term_weights``.
        """
        versions, records, fields = readings.shape
        residuals = np.empty((fields, versions * records), np.float32)
        residuals[-1] = target_residual.ravel()
        self._mutual.subtract_predictions(readings.reshape(-1, fields), residuals)
        sums = damped(residuals, self.scale).reshape(fields, versions, records) @ weights
        return np.asarray(sums.transpose(1, 2, 0).reshape(versions, -1) @ self.whitening / records)


def damped(residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """In usual sizes, through the inverse hyperbolic sine. ``residuals`` is (field, record)."""
    sizes = np.abs(residuals)
    sizes *= (1 / _DAMPED_BEYOND / scale).astype(residuals.dtype)[:, None]
    np.minimum(sizes, _LARGEST_TO_SQUARE, out=sizes)
    # np.arcsinh takes six times as long on processors without AVX-512.
    sizes += np.sqrt(sizes * sizes + 1)
    return np.asarray(np.copysign(_DAMPED_BEYOND * np.log(sizes), residuals))


def term_weights(observed: np.ndarray, usual_load: float, sd: float) -> np.ndarray:
    """(record, 2): 1, and the *load*, which is how hard the machine works, going by the target's readings.

    A signature has a term for each of the two and each field: the mean of that weight times the field's residual.
    Faults that look alike on average, such as more fuel and fewer revolutions, often differ in how they go with load.
    """
    weights = np.ones((len(observed), 2), np.float32)
    weights[:, 1] = ((observed - usual_load) / sd).clip(-_MOST_LOAD, _MOST_LOAD)
    return weights


def usual_step(steps: np.ndarray) -> np.ndarray:
    """(step, field) to the mean size without the largest tenth, which are manoeuvres and the joins between cycles."""
    ordinary = max(1, len(steps) * 9 // 10)
    return np.sort(np.abs(steps), axis=0)[:ordinary].mean(axis=0)
