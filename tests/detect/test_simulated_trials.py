"""Quick versions of the simulated trials in benchmarks.detection: fewer aircraft, refits and retrains."""

from benchmarks.common import changed
from benchmarks.detection import simulated as simulated_trials

SETTINGS = changed(simulated_trials.DEFAULTS, model={"n_bootstrap": 6, "parameters": {"steps": 2400}})


def test_two_bad_accelerometers_are_found_and_not_learned():
    result = simulated_trials.two_bad_accelerometers(SETTINGS, 60, 0, 3)
    assert result["Faulty among the top two"] == result["With the accelerometer first"] == 2
    assert result["Faulty left out of training"] == 2
    assert result["Healthy with a verdict"] <= 1


def test_a_healthy_fleet_stays_within_the_tolerated_rate():
    result = simulated_trials.healthy_fleet(changed(SETTINGS, verdicts={"false_per_1000_hours": 2}), 100, 0, 8)
    assert result["Verdicts"] <= result["Tolerated"]
    assert result["Drift signals"] == 0


def test_a_slow_drift_is_not_learned_and_intervals_do_not_narrow():
    result = simulated_trials.slow_drift(SETTINGS, 40, 0, 3, step=0.02)
    assert (result["Drifting unit: diagnoses"], result["Its verdicts that closed"]) == (1, 0)
    assert result["Promoted"] >= 1
    # Single fits to this fleet flag from about 0.55 to 1.15 of alpha.
    assert 0.5 <= result["Healthy flagged / alpha"] <= 1.25


def test_a_fleet_wide_shift_is_one_drift_and_a_new_model():
    """An hour leaves time for a second fit, since the gate may reject one that has seen only part of each flight."""
    result = simulated_trials.fleet_wide_shift(changed(SETTINGS, training={"warmup_records": 40_000}), 60, 0, 1)
    assert result["Drift signals"] == result["Ended"] == 1
    assert result["New models"] >= 1
    assert result["Units with a verdict"] <= 3
    assert result["Flagged afterwards / alpha"] < 2
