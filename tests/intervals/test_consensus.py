import numpy as np

from monitor.intervals.consensus import consensus
from monitor.intervals.mlp import ScaledMLP


def test_a_consensus_depends_less_on_its_seed_beside_the_records_and_fits_them_as_well():
    rng = np.random.default_rng(0)
    along = rng.uniform(-1, 1, 3000)
    x = np.column_stack([along, along**2, along**3]) + rng.normal(0, 0.01, (3000, 3))
    y = np.sin(4 * along) + rng.normal(0, 0.02, 3000)
    beside = x + rng.normal(0, 0.1, x.shape)
    singles = [ScaledMLP(steps=1200, random_state=seed).fit(x, y) for seed in range(6)]
    agreed = [consensus(ScaledMLP(steps=1200), x, y, rng) for _ in range(6)]

    def disagreement(learners):
        return np.std([learner.predict(beside) for learner in learners], axis=0).mean()

    assert disagreement(agreed) < 0.75 * disagreement(singles)
    assert np.mean([np.abs(learner.predict(x) - y) for learner in agreed]) < 0.04
