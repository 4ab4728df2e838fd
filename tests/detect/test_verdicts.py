from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common import score
from monitor.detect.judge import DETECTOR_STATE
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.ingest.batch import Batch
from monitor.intervals.scores import Status
from monitor.offline.history import fit_on_history
from tests.detect.fleet import NOISE, SETTINGS, changes_of, models, record_of, records, step_at, verdict_events
from tests.support import small


@pytest.mark.parametrize("cadence", [0.25, 600, 6 * 3600], ids=["4 Hz", "ten minutes", "one a flight"])
@pytest.mark.parametrize(("size", "within"), [(10 * NOISE, 24), (-1.5 * NOISE, 200)])
def test_a_large_shift_takes_a_few_records_and_a_small_one_longer_at_any_rate(cadence, size, within):
    (verdict,) = verdict_events(records("new", 1000, 20, step_at(600, size, 1000), cadence), models(8, cadence))
    assert (verdict["reason"], verdict["basis"]) == ("high" if size > 0 else "low", "own")
    assert 600 < record_of(verdict, "time", cadence) < 600 + within
    assert record_of(verdict, "since", cadence) == pytest.approx(600, abs=max(16, within / 2))
    assert verdict["deviation"] == pytest.approx(size, rel=0.4)


def test_a_change_that_is_ordinary_for_the_fleet_is_found_by_the_units_own_past():
    (verdict,) = verdict_events(records("u0", 6000, 20, -0.05 + step_at(2000, 0.1, 6000)))
    assert (verdict["reason"], verdict["basis"]) == ("high", "own")
    assert verdict_events(records("new", 6000, 20, 0.05)) == []


def test_a_unit_that_always_read_low_and_then_falls_much_further_gets_a_second_verdict():
    always_low, fallen = verdict_events(records("new", 8000, 20, -0.5 + step_at(4000, -0.8, 8000)))
    assert (always_low["reason"], always_low["basis"]) == ("low", "fleet")
    assert (fallen["reason"], fallen["basis"]) == ("low", "own")
    assert 4000 < record_of(fallen, "time") < 4300


def test_a_wrong_gain_is_one_verdict_however_the_load_varies():
    batch = records("new", 8000, 20)
    load = 0.5 + 0.4 * np.sin(np.arange(8000) / 300)
    batch.values[:, 1] += 5 * (load - batch.values[:, 0]) - (0.3 + load)
    batch.values[:, 0] = load
    assert [(own["reason"], own["basis"]) for own in verdict_events(batch)] == [("low", "fleet")]


@pytest.mark.parametrize(("units", "step"), [(1, 0.2), (2, 0.3)])
def test_a_fleet_of_one_or_two_is_judged_on_its_own_past(units, step):
    healthy = records("u0", 4000, 20, -0.05)
    assert verdict_events(healthy, models(units)) == []
    (verdict,) = verdict_events(records("u0", 4000, 20, -0.05 + step_at(1000, step, 4000)), models(units))
    assert (verdict["reason"], verdict["basis"]) == ("high", "own")


def test_a_units_normal_does_not_follow_a_slow_fault():
    """It takes a hundred times the training history to move by two noise scales."""
    batch = records("new", 200_000, 20, -0.1 + np.linspace(0, 0.2, 200_000))
    (verdict,) = verdict_events(batch)
    assert (verdict["reason"], verdict["basis"]) == ("high", "own")
    assert verdict_events(batch, kind="verdict_closed") == []


def test_a_new_model_does_not_end_a_verdict_or_move_a_units_normal():
    (model,) = models()
    level = model.baseline.series["level"]
    laxer = replace(
        level,
        normals=level.normals + 0.3,
        **{name: 10 * getattr(level, name) for name in ("sudden", "period_sd", "unit_sd")},
    )
    successor = replace(model, version=2, baseline=replace(model.baseline, series={"level": laxer}))
    engine = Engine(SETTINGS)
    batch = records("u0", 12_000, 20, step_at(2000, 0.3, 12_000))
    changes = changes_of(engine.step(batch[:4000], lambda key: Context(model), 0))
    changes += changes_of(engine.step(batch[4000:], lambda key: Context(successor), 0))
    assert [change.kind for change in changes] == ["opened"]


@pytest.mark.parametrize("glitch", [65535, -390, 0])
def test_an_occasional_glitch_is_flagged_but_opens_no_verdict(glitch):
    batch = records("u3", 50_000, 20)
    glitches = np.random.default_rng(0).random(len(batch)) < 0.01
    batch.values[glitches, 1] = glitch
    step = Engine(SETTINGS).step(batch, lambda key: Context(models()[0]), 0)
    assert (step.scored[0].scores.status[glitches] == Status.FLAGGED).all()
    assert changes_of(step) == []


@pytest.mark.parametrize("factor", [3, 30])
def test_noise_is_not_taken_for_a_shift(factor):
    noise = np.random.default_rng(1).normal(0, factor * NOISE, 6000) * step_at(2000, 1, 6000)
    (entry,), replay = score(SETTINGS, models(), [records("u3", 6000, 20, noise)])
    assert entry.reason == "noisy"
    assert {event["reason"] for event in replay.events if event["type"].startswith("verdict")} == {"noisy"}


def test_a_unit_that_always_read_high_and_then_gets_noisy_gets_a_second_verdict():
    noise = np.random.default_rng(1).normal(0, 5 * NOISE, 6000) * step_at(3000, 1, 6000)
    always_high, noisy = verdict_events(records("new", 6000, 20, 10 * NOISE + noise))
    assert (always_high["reason"], always_high["basis"]) == ("high", "fleet")
    assert (noisy["reason"], noisy["basis"]) == ("noisy", "own")
    assert 3000 < record_of(noisy, "time") < 3200


def test_a_computed_field_without_noise_is_not_stuck():
    def computed(unit, seed):
        batch = records(unit, 2000, seed)
        batch.values[:, 1] = 1000 + 3 * batch.values[:, 0]
        return batch

    linear = small(targets=[{"name": "y", "features": ["x"]}], model={"learner": "linear"})
    fitted = fit_on_history(linear, [computed(f"u{number}", number) for number in range(6)], 1)
    _, replay = score(linear, fitted, [computed("new", 20)])
    assert replay.verdicts() == []


def test_targets_share_the_tolerated_false_verdicts():
    ten = small(targets=[{"name": f"y{number}", "features": ["x"]} for number in range(10)])
    baseline = models()[0].baseline
    baseline = replace(baseline, hours=1e6)  # enough to show the setting's rate
    assert baseline.aimed_rate(SETTINGS) == baseline.aimed_rate(ten) == 0.1
    alone, among_ten = (baseline.limits("level", 1.0, own) for own in (SETTINGS, ten))
    for name in ("sudden", "trend"):
        assert 1.1 < np.median(among_ten[name] / alone[name]) < 1.3


def test_a_step_is_not_learned_into_a_normal_that_is_still_forming():
    (verdict,) = verdict_events(records("new", 3000, 20, step_at(400, 0.2, 3000)))
    assert (verdict["reason"], verdict["basis"]) == ("high", "own")


@settings(max_examples=25)
@given(st.sets(st.integers(1, 5999), max_size=20))
def test_batching_changes_no_bit_of_the_detectors_state(cuts):
    error = -0.5 + step_at(1500, -1, 6000) - step_at(2000, -1, 6000)
    batch = records("new", 6000, 20, error)
    batch.values[5000:, 1] = batch.values[5000, 1]

    def outcome(edges):
        engine = Engine(SETTINGS)
        steps = [engine.step(batch[start:stop], lambda key: Context(models()[0]), 0) for start, stop in pairwise(edges)]
        rows = [engine.units("").table(schema, "y").rows[0] for schema in DETECTOR_STATE]
        state = [row[name].tobytes() for row in rows for name in row.dtype.names]
        return [change for step in steps for change in changes_of(step)], state

    changes, state = outcome([0, 6000])
    assert {change.kind for change in changes} == {"opened", "updated", "closed"}
    assert outcome([0, *sorted(cuts), 6000]) == (changes, state)


def test_weather_that_takes_all_units_outside_is_no_fault_but_one_unit_alone_is():
    def verdicts(cold_units):
        fleet = [records(f"n{number}", 6000, 20 + number) for number in range(4)]
        for batch in fleet[:cold_units]:
            batch.values[1000:, 0] -= 5
        together = Batch.join(fleet)
        return [(own["unit"], own["reason"]) for own in verdict_events(together[together.time.argsort(kind="stable")])]

    assert verdicts(cold_units=1) == [("n0", "outside")]
    assert verdicts(cold_units=4) == []


def test_units_far_apart_keep_their_own_sensitivity():
    """Their offsets are hundreds of noise scales, as between pumps at different speeds."""
    history = [records(f"u{number}", 1000, number, 40 * (number % 3)) for number in range(9)]
    fitted = fit_on_history(SETTINGS, history, 1)
    assert verdict_events(records("u2", 3000, 20, 80), fitted) == []
    (verdict,) = verdict_events(records("u2", 3000, 20, 80 + step_at(1000, -0.3, 3000)), fitted)
    assert (verdict["reason"], verdict["basis"]) == ("low", "own")


def test_a_laxer_model_does_not_end_a_frozen_sensors_verdict():
    (model,) = models()
    laxer = replace(model, baseline=replace(model.baseline, series={}, still_limits=np.full(2, 1e6)))
    laxer.baseline.series["level"] = model.baseline.series["level"]
    batch = records("u3", 8000, 20)
    batch.values[1000:, 0] = 0.5
    batch.values[1000:, 1] = 12.5 + np.random.default_rng(0).normal(0, NOISE, 7000)
    engine = Engine(SETTINGS)
    changes = changes_of(engine.step(batch[:2000], lambda key: Context(model), 0))
    changes += changes_of(engine.step(batch[2000:], lambda key: Context(laxer), 0))
    assert [(change.kind, change.reason) for change in changes] == [("opened", "stuck")]


def test_a_late_upload_from_before_a_drift_is_not_held_against_the_new_model():
    (model,) = models()
    late = records("u3", 2000, 20, -1.0)
    assert verdict_events(late, [model])
    after_drift = replace(model, provenance=replace(model.provenance, holds_from=late.time[-1] + 31 * 86_400))
    assert verdict_events(late, [after_drift]) == []
