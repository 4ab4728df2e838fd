"""Fits a target's CrossCheck. It takes a network for every feature, so each is small."""

import numpy as np
from sklearn.covariance import ledoit_wolf

from monitor.diagnose.cross_check import CrossCheck, damped, term_weights, usual_step
from monitor.intervals.mlp import train_network
from monitor.intervals.network import Network
from monitor.stats.resampling import deal_folds
from monitor.stats.runs import Runs

_MOST_ROWS = 8000  # tens for each weight; more only takes longer
_FOLDS = 3
_STRETCH = 256  # records; a diagnosis usually rests on at least so many
_FEWEST_STRETCHES = 12  # for a covariance; short histories get shorter stretches
# A small network, briefly trained. Ridge regression on random features was quicker still, but confused fuel flow with
# RPM twice as often.
_HIDDEN = (24,)
_PENALTY = 0.05
_STEPS = 720
# No signature is trusted beyond these, however alike the training cycles were.
_LEAST_SPREAD = 0.05  # of a term, in usual residuals
_LEAST_OWN_VARIANCE = 0.02  # the share of a term's variance that the others don't account for
# A field that hardly varies, or that the others give exactly, must not make every ratio to it huge. Both are in
# standard deviations of the field.
_LEAST_SCALE = 1e-3
_LEAST_ROUGHNESS = 2e-3
_FEWEST_MEETINGS = 30  # records taken at the same time as another unit's
_MOST_DISAGREEMENT = 0.25  # leaves room for rows that lack the reading, and hold an earlier one


def fit_cross_check(
    features: list[str],
    readings: np.ndarray,
    target_residual: np.ndarray,
    unit: np.ndarray,
    time: np.ndarray,
    together: np.ndarray,
    seed: int,
) -> CrossCheck:
    """The records are healthy, and in order by unit and time.

    Args:
        features: Their names.
        readings: (record, field) The features, then the target.
        target_residual: (record,) The target's readings less the fleet's held-out predictions, without unit offsets.
        unit: (record,) A number for each unit.
        time: (record,) Seconds.
        together: (record,) Labels the records that are held out together.
        seed: For the folds and the networks.
    """
    rng = np.random.default_rng(seed)
    sd = readings.std(axis=0)
    sd[sd == 0] = 1.0
    usual_load = float(readings[:, -1].mean())
    roughness = np.maximum(usual_step(np.diff(readings, axis=0)), _LEAST_ROUGHNESS * sd)
    meetings = _meetings(unit, time, rng)
    shared = [name for place, name in enumerate(features) if _is_shared(readings[:, place], meetings, rng)]

    used = slice(None, None, -(-len(readings) // _MOST_ROWS))
    stretch = _stretches(unit)[used]
    sample = readings[used]
    groups = together[used] if len(np.unique(together[used])) >= _FOLDS else stretch
    fold = deal_folds(groups, _FOLDS, rng)
    networks = []
    residuals = np.empty(sample.shape)
    residuals[:, -1] = target_residual[used]
    for place in range(len(features)):
        network, residuals[:, place] = _regress(np.delete(sample, place, axis=1), sample[:, place], fold, seed)
        networks.append(network)

    scale = np.maximum(np.abs(residuals).mean(axis=0), _LEAST_SCALE * sd)
    sizes = damped(residuals.T, scale).T
    terms = np.hstack([sizes * weight[:, None] for weight in term_weights(sample[:, -1], usual_load, sd[-1]).T])
    stretches = Runs(stretch)
    signatures = np.add.reduceat(terms, stretches.first) / stretches.sizes[:, None]
    return CrossCheck(networks, scale, _whitening(signatures), sd, usual_load, roughness, shared)


def _stretches(unit: np.ndarray) -> np.ndarray:
    """Numbers the stretches of neighbouring records. None spans two units."""
    length = max(1, min(_STRETCH, len(unit) // _FEWEST_STRETCHES))
    return np.cumsum(Runs(unit).counted_from(0) % length == 0)


def _regress(x: np.ndarray, y: np.ndarray, fold: np.ndarray, seed: int) -> tuple[Network, np.ndarray]:
    """A network that predicts ``y`` from ``x``, and its held-out residuals."""
    residuals = np.empty(len(y))
    for number in np.unique(fold):
        out = fold == number
        network = train_network(x[~out], y[~out], _HIDDEN, _PENALTY, _STEPS, seed)
        residuals[out] = y[out] - network.predict(x[out])
    return train_network(x, y, _HIDDEN, _PENALTY, _STEPS, seed), residuals


def _whitening(signatures: np.ndarray) -> np.ndarray:
    """From the (stretch, term) signatures of healthy stretches. There may be fewer stretches than terms."""
    spread = np.maximum(np.sqrt(np.mean(signatures**2, axis=0)), _LEAST_SPREAD)
    correlation, _ = ledoit_wolf(signatures / spread, assume_centered=True)
    correlation += _LEAST_OWN_VARIANCE * np.eye(len(spread))
    return np.linalg.inv(np.linalg.cholesky(correlation)).T / spread[:, None]


def _meetings(unit: np.ndarray, time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(2, meeting): the rows of two units at one time.

    Units need not report at the same second. Two records meet if they are neighbours in time, and far nearer than a
    unit's own records are.
    """
    own_steps = np.diff(time)[np.diff(unit) == 0]
    order = np.lexsort((rng.random(len(time)), time))
    is_near = np.diff(time[order]) <= (np.median(own_steps) / 4 if len(own_steps) else 0)
    return np.array([order[:-1], order[1:]])[:, is_near & (np.diff(unit[order]) != 0)]


def _is_shared(values: np.ndarray, meetings: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether different units give the very same value at the same time, so that it is no one unit's sensor."""
    if meetings.shape[1] < _FEWEST_MEETINGS:
        return False
    disagreement = np.mean(values[meetings[0]] != values[meetings[1]])
    # A field with few values, such as a gear, also agrees by chance.
    by_chance = np.mean(np.diff(rng.permutation(values)) != 0)
    return bool(disagreement < _MOST_DISAGREEMENT * by_chance)
