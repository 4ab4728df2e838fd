import copy

import numpy as np
import pytest
from sklearn.neural_network import MLPRegressor

from monitor.intervals import adam
from monitor.intervals.network import Network

BATCH = 128


@pytest.mark.parametrize("sizes", [(1, 8, 1), (6, 32, 32, 1), (11, 16, 16, 2), (10, 24, 1), (40, 100, 1)])
def test_a_rows_result_does_not_depend_on_its_batch(sizes):
    rng = np.random.default_rng(0)
    layers = adam.random_layers(sizes, rng)
    x = rng.normal(size=(3000, sizes[0]))
    network = Network(x.mean(0), x.std(0), *layers, np.zeros(sizes[-1]), np.ones(sizes[-1]))
    pieces = np.split(x, [1, 3, 10, 139, 2500])
    assert np.array_equal(np.concatenate([network.outputs(piece) for piece in pieces]), network.outputs(x))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("loss", "kind"), [("squared_error", adam.Loss.SQUARED), ("poisson", adam.Loss.POISSON)])
def test_training_takes_the_same_steps_as_scikit_learn(loss, kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40 * BATCH, 3))
    y = np.column_stack([np.abs(x[:, 0]), np.exp(x[:, 1] / 2)])
    start = adam.random_layers((3, 8, 8, 2), rng)
    options = {"alpha": 5.0, "batch_size": BATCH, "learning_rate_init": 0.01, "max_iter": 1, "shuffle": False}
    reference = MLPRegressor(loss, (8, 8), warm_start=True, random_state=0, **options).fit(x, y)
    reference.coefs_, reference.intercepts_ = copy.deepcopy(start)
    reference.fit(x, y)
    batches = np.arange(len(x)).reshape(-1, BATCH)
    (weights, biases), _ = adam.train(start, np.float32(x), np.float32(y), batches, 0.01, 5.0, kind)
    for ours, theirs in zip(weights + biases, reference.coefs_ + reference.intercepts_, strict=True):
        assert ours == pytest.approx(theirs, abs=2e-3)
