"""Quick versions of benchmarks.papers."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.papers import beran, kumar, lunde, yap
from benchmarks.papers.forecast_losses import fabl_loss, forecast_errors, value_at_risk
from benchmarks.papers.risk_bounds import lagged, risk_bound, risk_difference_bound
from benchmarks.papers.volatility import Arfima, Normaliser, realized_volatility, rolling_forecasts, whittle
from monitor.stats.calibration import calibrated_level, cross_fitted_level
from monitor.stats.forecast_comparison import spa_p_value
from monitor.stats.resampling import block_length, circular_blocks, deal_folds, whole_cycles


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("method", ["plain", "calibrated"])
def test_linear_example_agrees_with_the_t_interval(method):
    samples = [kumar.one_input(1, seed) for seed in range(6)]
    ratios = [
        np.diff(kumar.bootstrap_interval(*s, "mlp", method)).mean() / np.diff(kumar.t_interval(*s)).mean()
        for s in samples
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_quadratic_example_breaks_the_t_interval_and_not_ours():
    samples = [kumar.one_input(2, seed) for seed in range(4)]
    ours = np.mean([kumar.coverage(kumar.bootstrap_interval(*s, "mlp", "calibrated"), 2) for s in samples], axis=0)
    line = np.mean([kumar.coverage(kumar.t_interval(*s), 2) for s in samples], axis=0)
    assert ours.min() > 0.8 > line.min()
    assert ours.mean() == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(("learner", "samples"), [("MLP", 8), ("extra-trees", 24)])
def test_five_input_example_is_calibrated(learner, samples):
    rates = np.array([kumar.five_inputs(learner, "calibrated", seed)[0] for seed in range(samples)])
    tolerance = np.maximum(0.25 * np.array(kumar.ALPHAS), 3 * rates.std(axis=0, ddof=1) / np.sqrt(samples))
    assert (np.abs(rates.mean(axis=0) - kumar.ALPHAS) <= tolerance).all(), rates.mean(axis=0)


def test_plain_intervals_fail_for_a_learner_that_interpolates():
    assert kumar.five_inputs("extra-trees", "plain", 0)[0, -1] > 10 * kumar.ALPHAS[-1]


@pytest.mark.parametrize("cell", [(n, theta) for n in (3, 5) for theta in (0.9, 0.5, 0.0)])
def test_berans_table(cell):
    assert beran.conditional_coverages(*cell, 2500).mean(axis=1) == pytest.approx(beran.TABLE_1[cell], abs=0.012)


def test_every_calibration_of_the_normal_example_finds_the_t_interval():
    multipliers = beran.normal_multipliers(10, 20_000)
    exact = multipliers.pop("exact t")
    assert multipliers.pop("uncalibrated") < exact - 0.15
    assert multipliers == pytest.approx(dict.fromkeys(multipliers, exact), abs=0.04)


def test_cross_fitting_allows_for_a_final_region_that_is_wider_than_the_folds(rng):
    errors, levels = rng.normal(0, 1.3, 50_000), np.array([0.025, 0.5, 0.975])
    narrow, right = stats.norm.cdf(errors), stats.norm.cdf(errors / 1.3)
    assert cross_fitted_level(narrow, narrow, narrow, levels) == pytest.approx(calibrated_level(narrow, levels))
    assert cross_fitted_level(narrow, narrow, right, levels) == pytest.approx(levels, abs=0.004)


def test_risk_bound_covers_a_stationary_arma():
    assert 0.92 <= lunde.covered(lunde.STATIONARY, 1000, 300, 150, future=100_000).mean() < 1


def test_risk_difference_bound_tells_the_better_model(rng):
    x, y = lagged(lunde.PROCESSES[lunde.STATIONARY][0](1000, rng), 1)

    def the_mean(x, y):
        return lambda new: np.full(len(new), y.mean())

    assert risk_difference_bound(lunde.least_squares, the_mean, x, y, rng).bound < 0
    assert risk_difference_bound(the_mean, lunde.least_squares, x, y, rng).bound > 0
    error, bound = risk_bound(the_mean, x, y, rng, loss=lambda y, predicted: np.abs(y - predicted))
    assert error == pytest.approx(np.abs(y - y.mean()).mean())
    assert error < bound < 1.4 * error


def test_resampling_keeps_neighbours_and_cycles_together(rng):
    assert (np.diff(circular_blocks(100, 10, rng).reshape(10, 10)) % 100 == 1).all()
    cycles = np.repeat(np.arange(9), 7)
    assert (np.ptp(np.bincount(whole_cycles(cycles, rng), minlength=63).reshape(9, 7), axis=1) == 0).all()
    assert (np.ptp(deal_folds(cycles, 3, rng).reshape(9, 7), axis=1) == 0).all()
    noise = rng.standard_normal(5000)
    assert block_length(noise) < 5 < 50 < block_length(np.convolve(noise, np.ones(50)))


@pytest.mark.parametrize(("phi", "d"), [(0, 0.2), (-0.26, 0.5), (-0.3, 0.7)])
def test_whittle_recovers_the_parameters(phi, d, rng):
    fit = whittle(2 * yap.simulate(phi, d, 8000, rng))
    assert (fit.phi, fit.d, fit.sigma) == pytest.approx((phi, d, 2), abs=0.06)


def test_forecasts_reduce_to_the_known_cases():
    assert Arfima(phi=0.5, d=0, sigma=1, mean=1).forecast(np.array([9.0, 3.0])) == pytest.approx(2)
    assert Arfima(phi=0, d=1, sigma=1, mean=1).forecast(np.array([9.0, 3.0])) == pytest.approx(3)
    assert realized_volatility(np.array([1.0, -2, 3, 0, 5]), 2).tolist() == [5, 9]


def test_normaliser_makes_a_skewed_sample_gaussian_and_goes_back(rng):
    values = rng.weibull(1.6, 3000) * 4
    normaliser = Normaliser.fit(values)
    z = normaliser.to_gaussian(values)
    assert abs(stats.skew(z)) < 0.02 < 0.5 < stats.skew(values)
    assert (z.mean(), z.std()) == pytest.approx((values.mean(), values.std()), rel=0.01)
    assert np.median(np.abs(normaliser.from_gaussian(z) - values)) < 0.1


def test_rolling_forecasts_do_not_see_the_future(rng):
    volatility = np.exp(yap.simulate(0, 0.4, 206, rng))
    altered = np.r_[volatility[:203], 50 * volatility[203:]]
    (ours, _), (theirs, _) = (rolling_forecasts(series, 200, True) for series in (volatility, altered))
    assert (ours == theirs).tolist() == [True] * 4 + [False] * 2


def test_value_at_risk_is_breached_as_often_as_asked(rng):
    variance = np.exp(rng.normal(size=20_000))
    returns = np.sqrt(variance) * (rng.standard_t(6, 20_000) - 0.3 * rng.exponential(size=20_000))
    at_risk = value_at_risk(returns[:10_000], variance[:10_000], variance[10_000:], 0.05)
    assert np.mean(returns[10_000:] < at_risk) == pytest.approx(0.05, abs=0.008)


def test_losses():
    assert fabl_loss(np.array([-3.0, 1.0]), np.array([-1.0, -1.0]), 0.1) == pytest.approx([4, 0.2])
    assert forecast_errors(np.array([2.0, 4]), np.array([1.0, 7])) == {"MSE": 5, "MAD": 2, "MAPD": 0.625}


def test_spa_rejects_only_for_a_better_rival(rng):
    loss = rng.exponential(size=300)
    worse = loss + rng.normal(0.2, 0.5, 300)
    assert spa_p_value(worse, loss, 0) < 0.01
    assert spa_p_value(loss, worse, 0) > 0.5


def test_sp500_estimates_are_near_the_papers(shared_data):
    for fit in yap.compare(2008, forecasts=40).values():
        assert 0.44 <= fit["d"] <= 0.7
        assert -0.3 <= fit["phi"] <= 0
