"""Predicts every sensor from all the others, to find the one whose correction best explains a unit's records."""

from dataclasses import dataclass

import numpy as np

from monitor.intervals.network import Network

KEPT_EVERY = 4  # a unit under suspicion keeps every fourth record

_CLIP = 5.0
_CORRECTION_SD = 1.0  # of a plausible correction, in standard deviations of the sensor


@dataclass(frozen=True)
class CrossCheck:
    networks: list[Network]  # one a field, from the other fields
    scale: np.ndarray  # of each network's held-out residuals
    whitening: np.ndarray  # makes the signature of a healthy stretch uncorrelated, with variance 1
    sd: np.ndarray
    usual_load: float  # the mean of the target
    roughness: np.ndarray  # each field's mean step between kept records

    def _signature(self, values: np.ndarray, load: np.ndarray) -> np.ndarray:
        """(..., record, field) to the mean of the records' terms."""
        flat = values.reshape(-1, values.shape[-1])
        predicted = [network.predict(np.delete(flat, at, axis=1)) for at, network in enumerate(self.networks)]
        return terms(((flat - np.column_stack(predicted)) / self.scale).reshape(values.shape), load).mean(axis=-2)

    def misfit_after_correction(self, values: np.ndarray) -> np.ndarray:
        """For each field, the chi-square that remains after its best gain or offset correction."""
        n_fields, load = values.shape[1], (values[:, -1] - self.usual_load) / self.sd[-1]
        field = np.tile(np.arange(n_fields), 2)
        gains = values / (np.sqrt(np.mean(values**2, axis=0)) + 1e-30)
        shapes = np.concatenate([gains, np.ones_like(values)], axis=1).T * self.sd[field, None]

        def misfit(size: np.ndarray) -> np.ndarray:
            corrected = np.repeat(values[None], len(field), axis=0)
            corrected[np.arange(len(field)), :, field] += size[:, None] * shapes
            return self._signature(corrected, load) @ self.whitening

        size, prior = np.zeros(len(field)), _CORRECTION_SD**-2
        residual = misfit(size)
        best = (residual**2).sum(axis=1)
        for _ in range(4):  # Gauss-Newton, for all candidates at once
            slope = (misfit(size + 0.02) - residual) / 0.02
            step = ((slope * residual).sum(axis=1) + prior * size) / ((slope**2).sum(axis=1) + prior)
            size -= np.clip(step, -0.5, 0.5)
            residual = misfit(size)
            best = np.minimum(best, (residual**2).sum(axis=1) + prior * size**2)
        return best.reshape(2, n_fields).min(axis=0)

    def excess_roughness(self, values: np.ndarray) -> np.ndarray:
        """Each field's steps relative to a healthy unit's."""
        return mean_step(np.diff(values, axis=0)) / self.roughness


def terms(z: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Each field's residual, and how it goes with the load: faults that look alike on average often differ in that."""
    tamed = _CLIP / 2 * np.arcsinh(2 * z / _CLIP)  # unlike clipping, it keeps the slope that the search needs
    return np.concatenate([tamed, tamed * np.clip(load, -2, 2)[:, None]], axis=-1)


def mean_step(steps: np.ndarray) -> np.ndarray:
    """The mean size without the largest tenth, which are manoeuvres and the joins between cycles."""
    return np.sort(np.abs(steps), axis=0)[: max(1, len(steps) * 9 // 10)].mean(axis=0)
