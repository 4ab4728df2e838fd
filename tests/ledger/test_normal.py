"""Each unit's own correction, and its normal through new models and new settings."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.common import batch_of, score
from monitor.detect.series import LEVEL
from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.offline.history import fit_on_history
from monitor.settings import Settings
from monitor.store.journal import Journal
from monitor.store.restore import compact, restore
from tests.detect import fleet
from tests.offline.fleet import DAY, DAYS, SETTINGS, START, add, site


def days(frame, first, last=DAYS, settings=SETTINGS):
    rows = frame[frame["time"].between(START + first * DAY, START + last * DAY, "left")]
    return batch_of(settings, rows.sort_values("time", kind="stable"))


@cache
def of_many_sizes():
    frame = site()
    frame["y"] += frame["x"] * frame["unit"].map({f"T{number}": 4.0 * number for number in range(6)})
    return frame, fit_on_history(SETTINGS, [days(frame, 0, 80)], 1)


def test_units_of_different_sizes_get_their_own_slopes_and_like_ones_none():
    frame, models = of_many_sizes()
    entries, _ = score(SETTINGS, models, [days(frame, 80)])
    assert max(entry.upper - entry.lower for entry in entries) < 3.5  # the noise alone gives 2.6
    assert all(0.003 < entry.flagged / entry.scored < 0.03 for entry in entries)
    (alike,) = fit_on_history(SETTINGS, [days(site(), 0, 80)], 1)
    assert not alike.corrections.slopes.any()


def test_a_small_change_is_found_among_units_of_different_sizes():
    frame, models = of_many_sizes()
    frame = frame.copy()
    add(frame, "T2", 100, DAYS, 1)
    changes = [own for own in score(SETTINGS, models, [days(frame, 80)])[1].verdicts() if own.basis == "own"]
    assert [(own.unit, own.reason) for own in changes] == [("T2", "high")]
    assert changes[0].since == pytest.approx(START + 100 * DAY, abs=DAY)


def test_a_unit_that_was_wrong_all_through_the_history_is_not_corrected_away():
    frame = site()
    add(frame, "T3", 0, DAYS, 6)
    models = fit_on_history(SETTINGS, [days(frame, 0, 80)], 1)
    (verdict,) = score(SETTINGS, models, [days(frame, 80)])[1].verdicts()
    assert (verdict.unit, verdict.reason, verdict.basis, verdict.closed) == ("T3", "high", "fleet", None)


@pytest.mark.parametrize("met", [(0, 1, 2), (0, 2), (0, 2, 1, 2)], ids=["each", "one skipped", "rolled back"])
def test_a_normal_moves_as_the_predictions_do_whichever_models_the_unit_meets(met):
    (first,) = fleet.models()

    def predicting_more(by):
        level = replace(first.baseline.series["level"], carried=np.full(8, by), normals=np.full(8, by))
        baseline = replace(first.baseline, series={"level": level}, lineage=first.baseline.stamp)
        return replace(first, baseline=baseline)

    shifts = [0.0, 0.5, 1.5]
    models = [first, *map(predicting_more, shifts[1:])]
    engine = Engine(fleet.SETTINGS)
    batch = fleet.records("u0", 2000 * len(met), 20, -0.05)
    changes = []
    for turn, number in enumerate(met):
        piece = batch[2000 * turn :][:2000]
        piece.values[:, 1] -= shifts[number]  # the same as a prediction that is so much higher
        step = engine.step(piece, lambda key, model=models[number]: Context(model), 0)
        changes += fleet.changes_of(step)
    assert engine.units("").table(LEVEL.schema, "y").rows["normal"][0] == pytest.approx(-0.05 - 1.5, abs=0.03)
    assert [change for change in changes if change.basis == "own"] == []


def test_a_recovery_leaves_no_trace_of_the_fault_in_the_ledger():
    error = fleet.step_at(2500, 1.0, 12_000) - fleet.step_at(3000, 1.0, 12_000)
    batch = fleet.records("u4", 12_000, 20, error, cadence=30)
    _, replay = score(fleet.SETTINGS, fleet.models(8, 30), [batch])
    (verdict,) = replay.verdicts()
    row = replay.engine.units("").table(LEVEL.schema, "y").rows[0]
    assert verdict.closed and row["entries"] >= 2
    assert np.abs(row["means"][: row["entries"]]).max() < 0.03 and abs(row["mean"]) < 0.03


def test_after_a_change_of_features_an_open_fault_comes_back_with_its_onset():
    frame = site()
    frame["z"] = np.random.default_rng(0).uniform(size=len(frame))
    add(frame, "T1", 90, DAYS, 4)
    latest = {}
    state = restore(SETTINGS, latest)
    journal = Journal(state)
    (before,) = fit_on_history(SETTINGS, [days(frame, 0, 80)], 1)
    (opened,) = fleet.changes_of(state.engine.step(days(frame, 80, 110), lambda key: Context(before), 0))
    for messages in journal.checkpoint([]).messages({}, b""):
        compact(latest, (SimpleNamespace(key=key, value=value) for key, value in messages))

    settings = Settings(**SETTINGS.model_dump() | {"targets": [{"name": "y", "features": ["x", "z"]}]})
    (after,) = fit_on_history(settings, [days(frame, 0, 80, settings)], 1)
    restored = restore(settings, latest)
    assert [change.cause for change in restored.stale_verdicts] == ["reconfigured"]
    (again,) = fleet.changes_of(restored.engine.step(days(frame, 110, 120, settings), lambda key: Context(after), 0))
    assert (again.unit, again.reason, again.basis, again.since) == ("T1", "high", "own", opened.since)
