"""A scheduled retraining goes on from the serving model."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.common import batch_of, changed
from monitor.alerts.publishing import alerts_among
from monitor.offline.history import fit_on_history, history_of
from monitor.offline.replay import Replay
from monitor.stats.intervals import interval_score
from monitor.training import retrain as retraining
from monitor.training.draft import scores_of
from tests.offline.fleet import DAY, START, add, site
from tests.offline.fleet import SETTINGS as PLAIN

SETTINGS = changed(PLAIN, model={"learner": "mlp"}, training={"every": "36h", "warmup_records": 1000})


def days(frame, first, last):
    frame = frame[frame["time"].between(START + first * DAY, START + last * DAY, "left")]
    return batch_of(SETTINGS, frame.assign(y=frame["y"] + 3 * np.sin(6 * frame["x"])).sort_values("time"))


@cache
def fitted():
    history = days(site(), 0, 80)
    (model,) = fit_on_history(SETTINGS, [history], 1)
    return model, history_of(SETTINGS, [history]).samples[model.key]


def started():
    model, sample = fitted()
    replay = Replay(SETTINGS, [model])
    replay.scheduler.keep_history(model, sample)
    return replay


def test_thirty_in_a_row_are_as_good_as_a_fresh_fit_and_learn_no_slow_fault():
    frame = site()
    add(frame, "T2", 90, 150, 4, grows=True)
    replay = started()
    for _ in replay.run([days(frame, 80, 150)]):
        pass
    (model,) = replay.serving.values()
    assert model.provenance.refreshes >= 30
    assert {alert["unit"] for alert in alerts_among(replay.events)} == {"T2"}
    assert [(diagnosis.unit, diagnosis.closed) for diagnosis in replay.view().diagnoses] == [("T2", None)]

    (fresh,) = fit_on_history(SETTINGS, [days(site(), 0, 150)], 1)
    later = history_of(SETTINGS, [days(site(), 150, 160)]).samples[model.key]
    ours, theirs = (scores_of(one, later, offsets=one.offsets_of(later.units)) for one in (model, fresh))
    losses = [interval_score(later.observed, one.lower, one.upper, 0.01).mean() for one in (ours, theirs)]
    assert losses[0] < 1.03 * losses[1] and 0.006 < ours.status.mean() < 0.015


@cache
def first_job():
    replay = started()
    return next(filter(None, (replay.next_job() for _ in replay.feed(days(site(), 80, 90)))))


def with_provenance(job, **keys):
    return replace(job, serving=replace(job.serving, provenance=replace(job.serving.provenance, **keys)))


@pytest.mark.parametrize(
    ("change", "refreshes"),
    [
        (lambda job: job, 1),
        (lambda job: replace(job, cause="request"), 0),
        (lambda job: replace(job, options=job.options.model_copy(update={"n_bootstrap": 8})), 0),
        (lambda job: with_provenance(job, history=(START, START + 30 * DAY)), 0),
        (lambda job: with_provenance(job, history=(START + 77 * DAY, START + 80 * DAY)), 0),
        (lambda job: with_provenance(job, history=None, recipe=""), 0),
        (lambda job: replace(job, data=replace(job.data, units=["new", *job.data.units[1:]])), 0),
    ],
    ids=["scheduled", "requested", "other settings", "doubled history", "young", "earlier release", "new units"],
)
def test_when_it_fits_from_scratch(change, refreshes, monkeypatch):
    monkeypatch.setattr(retraining, "_from_scratch", lambda job, n_jobs: retraining.Outcome.failure("from scratch"))
    outcome = retraining.retrain(change(first_job()), 1)
    assert outcome.decision.detail == ("it passed the gate" if refreshes else "from scratch")
