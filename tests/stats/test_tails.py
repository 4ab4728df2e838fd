import numpy as np
import pytest
from scipy import stats

from monitor.stats.tails import limit_at, student_limits, tail_limits


@pytest.mark.parametrize("distribution", [stats.norm(), stats.t(4)], ids=["Gaussian", "heavy"])
def test_a_limit_ten_times_beyond_the_sample_is_passed_at_most_a_few_times_as_often_as_asked(distribution):
    samples = np.abs(distribution.rvs((100, 1000), random_state=0))
    limits = np.array([limit_at(tail_limits(sample), 1e-4) for sample in samples])
    assert 0.05e-4 < np.mean(2 * distribution.sf(limits)) < 4e-4


@pytest.mark.parametrize("distribution", [stats.norm(), stats.t(4)], ids=["Gaussian", "heavy"])
def test_students_limits_find_the_tail(distribution):
    limit = limit_at(student_limits(distribution.rvs(10_000, random_state=0)), 1e-4)
    assert limit == pytest.approx(distribution.isf(0.5e-4), rel=0.15)


def test_one_fault_in_the_history_does_not_blind_the_limit():
    sample = np.abs(np.random.default_rng(0).normal(size=50))
    assert limit_at(tail_limits(np.append(sample, 100)), 1e-3) < 1.3 * limit_at(tail_limits(sample), 1e-3)
