"""Fits on small simulated fleets, in which y is a curve of x, plus the unit's offset, plus noise."""

import numpy as np
import pytest
from scipy.special import ndtri

from monitor.intervals.scores import Status
from monitor.state import Key
from monitor.stats.wild_readings import recorder_codes
from monitor.training.fit import fit_models
from monitor.training.screening import screen
from monitor.training.training_set import TrainingSet, row_type
from tests.support import small

NOISE = 0.1
SETTINGS = small(model={"n_bootstrap": 6})


def curve(x):
    return 5 + 10 * x**2


def fleet(offsets, per_unit=600, seed=0, shape=curve, weather=False):
    """A unit for each offset, with four cycles each. With ``weather``, all see the same x at the same time."""
    rng = np.random.default_rng(seed)
    rows = np.zeros(len(offsets) * per_unit, row_type(2))
    rows["unit"] = np.repeat(np.arange(len(offsets)), per_unit)
    rows["count"] = np.tile(np.arange(per_unit), len(offsets))
    rows["time"] = 60.0 * rows["count"]
    rows["cycle"] = 4 * rows["count"] // per_unit
    x = rng.uniform(size=len(rows))[rows["count"] if weather else slice(None)]
    rows["values"] = np.column_stack([x, shape(x) + np.repeat(offsets, per_unit) + rng.normal(0, NOISE, len(x))])
    return TrainingSet([f"u{number:02d}" for number in range(len(offsets))], rows)


def target_of(data):
    """The target's readings, to be changed in place."""
    return data.rows["values"][:, -1]


def fitted(data, settings=SETTINGS):
    return fit_models({Key("y", ""): data}, settings, 1)[0].model


def screened(data):
    return screen(data, SETTINGS.targets[0], 0, 1)


def scores_of(model, data, known=True):
    offsets = model.offsets_of(data.units)[data.rows["unit"]] if known else None
    return model.score(data.features, data.observed, 0.05, offsets)


def flagged(scores):
    return np.mean(scores.status == Status.FLAGGED)


def width(scores):
    return np.mean(scores.upper - scores.lower)


def test_known_units_get_their_offsets_and_new_ones_the_spread_of_them():
    offsets = 0.5 * ndtri(np.arange(1, 31) / 31)
    model = fitted(fleet(offsets, 300))
    assert model.offsets_of([f"u{number:02d}" for number in range(30)]) == pytest.approx(
        offsets - np.median(offsets), abs=0.04, nan_ok=False
    )
    known = scores_of(model, fleet(offsets, seed=1))
    assert flagged(known) == pytest.approx(0.05, abs=0.015)
    assert width(known) == pytest.approx(2 * 1.96 * NOISE, rel=0.1)
    strangers = np.random.default_rng(2).normal(np.median(offsets), offsets.std(), 600)
    assert flagged(scores_of(model, fleet(strangers, 20, seed=2), known=False)) == pytest.approx(0.05, abs=0.035)
    assert np.array_equal(known.scale, scores_of(model, fleet(offsets, seed=1), known=False).scale)
    assert model.training_error < 1.2 * NOISE < 0.6 * offsets.std() < model.risk_bound


def test_a_feature_that_only_tells_the_units_apart_is_not_used():
    offsets = np.array([0, 0, 0, 0, 0, 0, 30, 30, 60, 60.0])
    data = fleet(offsets, 400, shape=np.zeros_like)
    data.rows["values"][:, 0] += np.repeat(offsets, 400) / 100
    model = fitted(data)
    assert model.provenance.left_out == []
    assert model.offsets_of(data.units) == pytest.approx(offsets, abs=0.1)
    assert np.ptp(model.predict(data.features)) < NOISE


def test_small_differences_between_single_flights_are_not_offsets():
    data = fleet(np.linspace(-1.5, 1.5, 6) * NOISE)
    assert len(screened(data).offsets.by_name) == 6
    data.rows["cycle"] = 0
    assert screened(data).offsets.by_name == {}


def test_units_seen_once_and_each_in_other_conditions_get_no_offsets():
    data = fleet(np.random.default_rng(1).normal(0, 1.5 * NOISE, 40), 300)
    data.rows["cycle"] = 0
    assert len(screened(data).offsets.by_name) > 30
    x = data.rows["values"][:, 0]
    apart = (data.rows["unit"] + 4 * x) / 44
    target_of(data)[:] += curve(apart) - curve(x)
    x[:] = apart
    assert screened(data).offsets.by_name == {}


def test_an_outlying_unit_is_left_out_and_stays_flagged():
    offsets = [*np.linspace(-0.1, 0.1, 11), 2.0]
    model = fitted(fleet(offsets, 300))
    assert model.provenance.left_out == ["u11"]
    assert model.provenance.notes == ["Left out u11 as faulty: it reads too high or too low."]
    later = fleet(offsets, seed=1)
    assert flagged(scores_of(model, later[later.of_unit("u11")])) > 0.99


def test_noisy_and_stuck_units_are_left_out_with_their_reasons():
    data = fleet(np.zeros(12), shape=lambda x: 5 + 0.1 * x)
    target_of(data)[data.of_unit("u03")] += np.random.default_rng(1).normal(0, 8 * NOISE, 600)
    target_of(data)[data.of_unit("u07") & (data.rows["count"] > 100)] = 5.05
    target_of(data)[data.of_unit("u09")] = 0
    assert screened(data).notes == [
        "y never changes in u09, so this target is not watched there.",
        "Left out u07 as faulty: it is stuck.",
        "Left out u03 as faulty: its noise is unlike the others'.",
    ]


@pytest.mark.parametrize("column", ["x", "y"])
def test_an_undeclared_code_barely_moves_the_intervals_and_is_named(column, caplog):
    data = fleet(np.zeros(4), 1200)
    clean = fitted(data)
    assert clean.provenance.notes == []
    data.rows["values"][::100, "xy".index(column)] = 65535
    model = fitted(data)
    later = fleet(np.zeros(4), seed=1)
    assert width(scores_of(model, later)) == pytest.approx(width(scores_of(clean, later)), rel=0.1)
    assert model.risk_bound == pytest.approx(clean.risk_bound, rel=0.1)
    assert f"48 records (1%) in which {column} is exactly 65535" in caplog.text
    assert "records.missing = [65535]" in caplog.text


def test_what_is_and_is_not_a_code():
    readings = np.random.default_rng(0).normal(100, 5, 2000).round(1)

    def codes(*extra):
        return recorder_codes(np.concatenate([readings, *extra]))

    assert codes([-390] * 5, [65534] * 200, [65535] * 300, [1e9]) == [-390, 65534, 65535]
    assert codes([0] * 200) == []  # a machine that has stopped
    assert codes([125] * 200) == []  # the end of a sensor's range
    assert codes([65535]) == []
    assert recorder_codes(np.repeat([0.0, 1.0, 40.0], [900, 900, 100])) == []  # the positions of a lever


def test_outages_in_most_units_do_not_become_normal():
    data = fleet(np.zeros(10), weather=True)
    out = (data.rows["unit"] < 8) & ((data.rows["count"] + 20 * data.rows["unit"]) % 200 < 40)
    target_of(data)[out] = 0
    model = fitted(data)
    assert model.provenance.records == (~out).sum()
    (note,) = model.provenance.notes
    assert "960 at zero" in note
    assert "records.missing" not in note
    assert (scores_of(model, data[out]).status == Status.FLAGGED).all()
    assert flagged(scores_of(model, fleet(np.zeros(10), seed=1))) == pytest.approx(0.05, abs=0.015)


def test_peers_expose_a_small_fault_and_excuse_what_they_share():
    data = fleet(np.zeros(10), weather=True)
    common = np.random.default_rng(1).normal(0, 5 * NOISE, 600)
    common[100] = -7.5
    target_of(data)[:] += common[data.rows["count"]]
    fault = data.of_unit("u04") & (data.rows["count"] >= 300) & (data.rows["count"] < 320)
    target_of(data)[fault] -= 3.5
    kept = screened(data).data
    assert (kept.rows["count"] == 100).sum() == 10
    assert 600 - kept.of_unit("u04").sum() == len(data) - len(kept) == pytest.approx(20, abs=1)


@pytest.mark.parametrize("shape", [lambda x: curve(x) + 50 * (x > 0.5), lambda x: curve(x) * (x > 0.5)])
def test_a_step_that_the_features_explain_is_no_fault(shape):
    data = fleet(np.zeros(6), shape=shape)
    assert len(screened(data).data) > 0.995 * len(data)


def test_a_rare_event_is_not_screened_down_to_a_constant():
    data = fleet(np.zeros(4))
    target_of(data)[:] = np.arange(len(data)) % 37 == 0
    assert len(screened(data).data) == len(data)


def test_heavy_tails_and_a_coarse_sensor_are_not_screened_away():
    data = fleet(np.zeros(4), 2000)
    target_of(data)[:] += NOISE * np.random.default_rng(1).standard_t(3, len(data))
    assert len(screened(data).data) > 0.999 * len(data)
    coarse = fleet(np.zeros(4), shape=np.ones_like)
    target_of(coarse)[:] = np.rint(4 * target_of(coarse) + 28)
    assert len(screened(coarse).data) == len(coarse)


@pytest.mark.parametrize(
    ("shape", "options", "learner"),
    [
        (curve, {}, "mlp"),
        (lambda x: 3 * x, {}, "linear"),
        (lambda x: 3 * x, {"learner": "mlp"}, "mlp"),
        (lambda x: 3 * x, {"parameters": {"steps": 600}}, "mlp"),
    ],
)
def test_the_default_learner_is_chosen_on_held_out_cycles(shape, options, learner):
    model = fitted(fleet(np.zeros(4), 1200, shape=shape), small(model={"n_bootstrap": 4} | options))
    assert model.provenance.learner == learner
    assert (len(model.network.weights) == 1) == (learner == "linear")


def test_intervals_from_four_cycles_allow_for_how_cycles_differ():
    def flights(count, seed):
        data = fleet(np.zeros(1), 600 * count, seed, shape=lambda x: 3 * x)
        data.rows["cycle"] = data.rows["count"] // 600
        target_of(data)[:] += np.random.default_rng(seed).normal(0, 3 * NOISE, count)[data.rows["cycle"]]
        return data

    later = flights(100, 99)
    assert 0.02 < np.median([flagged(scores_of(fitted(flights(4, seed)), later)) for seed in range(9)]) < 0.2


def test_an_average_is_not_outside_where_its_own_field_has_been():
    plain = fleet(np.zeros(4))
    rows = np.zeros(len(plain), row_type(5))
    for name in ("unit", "cycle", "count", "time"):
        rows[name] = plain.rows[name]
    averages = np.random.default_rng(1).normal(0.5, 0.01, (len(plain), 3))
    rows["values"] = np.column_stack([plain.features, averages, plain.observed])
    target = {"name": "y", "features": ["x"], "memory": True}
    model = fitted(TrainingSet(plain.units, rows), small(targets=[target], model={"learner": "linear"}))
    scores = model.score(np.array([[0.9] * 4, [0.9, 0.9, 0.9, 3]]), np.zeros(2), 0.05)
    assert (scores.status == Status.OUTSIDE).tolist() == [False, True]
