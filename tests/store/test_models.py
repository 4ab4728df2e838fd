import os
from dataclasses import replace

import numpy as np
import pytest
from sklearn.preprocessing import FunctionTransformer

from benchmarks.faults import QUICK, fly
from monitor.errors import InputError
from monitor.intervals.learners import LEARNERS, make_learner
from monitor.intervals.skops_learner import dump_learner
from monitor.offline.history import fit_on_history
from monitor.settings import Settings
from monitor.store.codec import FormatError, pack
from monitor.store.models import load_models, model_from_bytes
from tests.support import decode, small


@pytest.mark.parametrize("name", [*LEARNERS, "sklearn.linear_model.Ridge"])
def test_every_learner_is_fitted_stored_and_scores(name):
    x, noise = np.random.default_rng(0).uniform(size=(2, 600))
    messages = [b'{"unit":"a","time":%d,"x":%f,"y":%f}' % (at, x[at], 4 * x[at] + noise[at]) for at in range(600)]
    settings = small(model={"learner": name, "n_bootstrap": 4})
    batch = decode(settings, messages).batch
    (model,) = fit_on_history(settings, [batch[:300]], 1)
    scores = model_from_bytes(pack(model)).score(x[300:, None], 4 * x[300:] + noise[300:], 0.2)
    assert np.array_equal(scores.lower, model.score(x[300:, None], 4 * x[300:] + noise[300:], 0.2).lower)
    assert 0.05 < scores.status.mean() < 0.35
    assert np.mean(scores.upper - scores.lower) < 1.4


@pytest.mark.parametrize("name", ["knm", "os.system", "sklearn.svm.SVC"])
def test_an_unknown_learner_is_refused(name):
    with pytest.raises(InputError, match=r"model\.learner"):
        make_learner(name)


def test_a_stored_model_keeps_its_bound_and_what_healthy_looks_like(model):
    assert 0 < model.training_error < model.risk_bound < 3 * model.training_error
    stored = model_from_bytes(pack(model)).baseline
    assert set(stored.series) == {"level", "noise"} and stored.stamp == model.baseline.stamp
    assert np.array_equal(stored.still_limits, model.baseline.still_limits)
    assert model.skops is None


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-100], "corrupt or incomplete"),
        (lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:], "corrupt or incomplete"),
        (lambda data: data[:8] + b"\x00\x63" + data[10:], "format 99.*upgrade"),
        (lambda data: b"\x80\x04K\x01.", "not written by fleet-monitor"),
        (lambda data: pack({"target": 1}), "invalid"),
    ],
)
def test_a_damaged_model_is_refused(model, damage, message):
    with pytest.raises(FormatError, match=message):
        model_from_bytes(damage(pack(model)))


def test_a_model_that_names_a_function_is_not_loaded(model):
    with pytest.raises(FormatError, match="cannot be loaded safely"):
        model_from_bytes(pack(replace(model, network=None, skops=dump_learner(FunctionTransformer(os.getcwd)))))


def test_a_model_serves_only_its_own_features_in_any_order(model_directory):
    def with_features(features):
        return Settings(**QUICK.model_dump() | {"targets": [{"name": "fuel_flow", "features": features}]})

    assert load_models(model_directory, with_features(QUICK.targets[0].features[::-1]))[1]
    with pytest.raises(InputError, match="fitted on the features"):
        load_models(model_directory, with_features(["airspeed"]))


def test_too_few_records_for_a_fit_says_how_many_are_needed():
    with pytest.raises(InputError, match="at least 199"):
        fit_on_history(QUICK, [fly(150)], 1)
