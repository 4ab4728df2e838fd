"""A fit runs the real detector over its own history, on folds of calendar time."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import batch_of, score
from benchmarks.large_airline import SETTINGS as AIRLINE
from benchmarks.large_airline import LargeAirline
from monitor.detect.calibration import checked_against
from monitor.offline.history import fit_on_history, history_of
from monitor.report.self_check import self_check_lines
from tests.offline.fleet import DAY, SETTINGS, START, add, site


def batches(frame):
    return [batch_of(SETTINGS, frame.sort_values("time", kind="stable"))]


def test_a_day_is_held_out_in_all_units_at_once():
    (data,) = history_of(SETTINGS, batches(site())).samples.values()
    day = data.rows["time"] // DAY
    spans = data.spans()
    assert len(np.unique(spans)) > 10
    assert len(np.unique([day, spans], axis=1).T) == len(np.unique(day))


def test_a_fault_in_the_history_is_shown_and_left_out():
    frame = site()
    add(frame, "T2", 60, 75, 1.5)
    (model,) = fit_on_history(SETTINGS, batches(frame), 1)
    (found,) = model.provenance.found
    assert (found.unit, found.reason, found.basis) == ("T2", "high", "own")
    assert found.since == pytest.approx(START + 60 * DAY, abs=DAY)
    lines = self_check_lines([model], SETTINGS)
    assert "they give 1 diagnosis" in lines[0] and lines[2].startswith("  T2: y read high from 2024-0")
    assert model.baseline.series["level"].normals[model.baseline.index_of["T2"]] == pytest.approx(-0.075, abs=0.05)


def test_what_every_unit_does_now_and_then_is_ordinary():
    frame = site()
    for number in range(6):
        add(frame, f"T{number}", 10 + 22 * number, 22 + 22 * number, 0.8)
    (model,) = fit_on_history(SETTINGS, batches(frame), 1)
    assert model.provenance.found == []


def test_a_limit_that_most_units_pass_is_raised_and_fit_says_so():
    (model,) = fit_on_history(SETTINGS, batches(site()), 1)
    baseline = model.baseline
    periods = baseline.periods[baseline.periods["series"] == 0]
    tight = replace(baseline.series["level"], sudden=baseline.series["level"].sudden / 10)
    raised = checked_against(periods, tight, tight.limits(1e-4, 1.0)[0])
    highest = np.nanmax(periods["peaks"][:, 0, 0])
    assert 0.8 * highest < raised.limits(1e-4, 1.0)["sudden"][0, 0, 0] < 2 * highest
    assert "raised" not in self_check_lines([model], SETTINGS)[-1]
    model = replace(model, baseline=replace(baseline, series={"level": raised}))
    assert "The limits of y were raised" in self_check_lines([model], SETTINGS)[-1]


def test_a_sensor_that_stands_still_in_every_level_cruise_is_not_stuck():
    airline = LargeAirline(0, aircraft=30, level_cruise=True)
    quick = {"model": AIRLINE.model.model_copy(update={"n_bootstrap": 6})}
    small_sample = {"training": AIRLINE.training.model_copy(update={"sample_records": 20_000})}
    settings = AIRLINE.model_copy(update=quick | small_sample)
    models = fit_on_history(settings, airline.days(range(15)), 1)
    verdicts = score(settings, models, airline.days(range(15, 25)))[1].verdicts()
    assert [verdict for verdict in verdicts if verdict.reason == "stuck"] == []
