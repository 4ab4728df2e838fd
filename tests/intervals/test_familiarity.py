"""Two inputs that always went together, and then each keeps to its range while they part."""

from dataclasses import replace

import numpy as np

from benchmarks.common import score
from monitor import BootstrapIntervalRegressor
from monitor.offline.history import fit_on_history
from tests.detect.fleet import records
from tests.support import small

SETTINGS = small(targets=[{"name": "y", "features": ["a", "b"]}], model={"learner": "linear", "n_bootstrap": 6})


def run(unit, seed, apart=0.0, error=0.0, count=2000):
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.3, 0.7, count) if np.any(apart) else rng.uniform(size=count)
    b = a + rng.normal(0, 0.02, count) + apart
    values = np.column_stack([a, b, 3 * a + 2 * b + rng.normal(0, 0.1, count) + error])
    return replace(records(unit, count, seed), values=values)


def test_the_estimator_widens_its_intervals_for_a_new_combination():
    values = run("u", 0).values
    model = BootstrapIntervalRegressor(n_bootstrap=6, random_state=0).fit(values[:, :2], values[:, 2])
    usual, new = np.diff(model.predict_interval([[0.5, 0.5], [0.35, 0.65]]))[:, 0]
    assert new > 1.4 * usual


def test_an_error_counts_for_less_there_and_the_sentence_says_so():
    models = fit_on_history(SETTINGS, [run(f"u{number}", number) for number in range(8)], 1)
    later = np.arange(2000) >= 1000

    def sentences(apart, error):
        replay = score(SETTINGS, models, [run("u0", 20, apart * later, error * later)])[1]
        return [own.summary for own in replay.view().diagnoses]

    (familiar,) = sentences(0, 0.15)
    assert "unfamiliar" not in familiar
    assert sentences(0.3, 0.15) == []
    (unfamiliar,) = sentences(0.3, 3)
    assert "too high" in unfamiliar and "rests on unfamiliar conditions" in unfamiliar
    (plain,) = sentences(0.3, 5)  # the reading has left its usual range, which takes no model to see
    assert "too high" in plain and "unfamiliar" not in plain
