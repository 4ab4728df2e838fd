from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

from benchmarks.papers.algorithm_1 import exact_offsets, prediction_intervals
from monitor import BootstrapIntervalRegressor
from monitor.intervals import bootstrap
from monitor.intervals.mlp import ScaledMLP
from monitor.stats.intervals import anomalies


def line(n, seed, noise=lambda x: 0.3):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(n, 1))
    return x, 2 * x[:, 0] + noise(x[:, 0]) * rng.standard_normal(n)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("learner", "method"), [(ScaledMLP(steps=600), "calibrated"), (Ridge(), "plain")])
def test_passes_scikit_learns_checks(learner, method):
    results = check_estimator(BootstrapIntervalRegressor(learner, method, n_bootstrap=2))
    assert sum(result["status"] == "passed" for result in results) > 40


def test_takes_a_pipeline_on_a_frame_with_text():
    x, y = line(1500, 0)
    frame = pd.DataFrame({"x": x[:, 0], "kind": np.resize(["a", "b"], 1500)})
    y += 5 * (frame["kind"] == "b")
    pipeline = make_pipeline(make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough"), Ridge())
    model = BootstrapIntervalRegressor(pipeline, random_state=0).fit(frame[:1000], y[:1000])
    intervals = model.predict_interval(frame[1000:], alpha=0.1)
    assert intervals.shape == (500, 2)
    assert np.diff(intervals).mean() == pytest.approx(2 * 1.645 * 0.3, rel=0.15)


def test_too_few_rows_for_alpha_says_how_many_are_needed():
    model = BootstrapIntervalRegressor(Ridge(), random_state=0).fit(*line(100, 0))
    with pytest.raises(ValueError, match="at least 199 training rows"):
        model.predict_interval([[0.5]], alpha=0.01)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval([[0.5]], alpha=95)


def test_intervals_follow_the_noise():
    def noise(x):
        return 0.05 + x

    model = BootstrapIntervalRegressor(LinearRegression(), random_state=0).fit(*line(6000, 0, noise))
    x, y = line(40_000, 1, noise)
    flagged = anomalies(y, *model.predict_interval(x).T)
    assert [flagged[x[:, 0] < 0.3].mean(), flagged[x[:, 0] > 0.7].mean()] == pytest.approx([0.05, 0.05], abs=0.02)


def test_groups_keep_a_flexible_learner_honest_about_new_cycles():
    def cycles(seed):
        rng = np.random.default_rng(seed)
        groups = rng.permutation(np.repeat(np.arange(500), 20))
        return (
            rng.uniform(size=(500, 1))[groups] + rng.normal(0, 1e-5, (10_000, 1)),
            rng.normal(size=500)[groups] + rng.normal(0, 0.1, 10_000),
            groups,
        )

    x, y, groups = cycles(0)
    new_x, new_y = (np.concatenate(parts) for parts in zip(*(cycles(seed)[:2] for seed in range(1, 9)), strict=True))
    model = BootstrapIntervalRegressor(KNeighborsRegressor(), random_state=0)
    assert anomalies(new_y, *model.fit(x, y, groups).predict_interval(new_x, 0.1).T).mean() < 0.16
    assert anomalies(new_y, *model.fit(x, y).predict_interval(new_x, 0.1).T).mean() > 0.4


def test_the_cache_matches_the_exact_convolution():
    """The refits disagree twenty times as much at one end as at the other."""
    rng = np.random.default_rng(0)
    x, y = line(3000, 0)
    fitted = 2 * x[:, 0]
    refits = fitted + np.outer(rng.standard_normal(40), 0.05 + x[:, 0])
    table = bootstrap.plain(x, y, fitted, SimpleNamespace(resamples=lambda rows: refits), 40, rng).table
    for alpha in (0.2, 0.05, 0.01):
        cached = np.column_stack(table.lookup(x[:100], fitted[:100], alpha)[:2]) - fitted[:100, None]
        exact = np.array([exact_offsets(y - fitted, own - own.mean(), alpha) for own in refits.T[:100]])
        assert np.abs(cached / exact - 1).mean() < 0.03
        assert np.abs(cached / exact - 1).max() < 0.1


def test_plain_is_algorithm_1():
    (x, y), new = line(300, 0), np.linspace(0, 1, 9)[:, None]
    printed = prediction_intervals(
        lambda x, y: LinearRegression().fit(x, y).predict, x, y, new, 0.1, 200, np.random.default_rng(0)
    )
    model = BootstrapIntervalRegressor(LinearRegression(), "plain", 200, random_state=0).fit(x, y)
    assert model.predict_interval(new, 0.1) == pytest.approx(printed, abs=0.01)


def test_results_depend_on_the_seed_and_not_on_the_processes_or_the_batch():
    x, y = line(2000, 0)

    def fitted(seed, n_jobs):
        return BootstrapIntervalRegressor(ScaledMLP(steps=120), n_bootstrap=4, random_state=seed, n_jobs=n_jobs).fit(
            x, y
        )

    model = fitted(0, 1)
    whole = model.predict_interval(x)
    assert np.array_equal(whole, fitted(0, 2).predict_interval(x))
    assert not np.array_equal(whole, fitted(1, 1).predict_interval(x))
    assert np.array_equal(
        whole, np.concatenate([model.predict_interval(part) for part in np.split(x, [1, 8, 137, 1500])])
    )
