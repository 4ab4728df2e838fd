"""Nothing that came before may hide a gross fault, or invent one. The machines are simulated."""

from functools import cache

import numpy as np
import pytest

from benchmarks.common import batch_of, score
from monitor.maintenance import Entry, Log
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from tests.offline.fleet import DAY, DAYS, SETTINGS, START, add, site

seeds = pytest.mark.parametrize("seed", [0, 1, 2])


def days(frame, first, last=DAYS):
    rows = frame[frame["time"].between(START + first * DAY, START + last * DAY, "left")]
    return batch_of(SETTINGS, rows.sort_values("time", kind="stable"))


def rows_of(frame, unit, start, end):
    return (frame["unit"] == unit) & frame["time"].between(START + start * DAY, START + end * DAY, "left")


@cache
def models(seed):
    return fit_on_history(SETTINGS, [days(site(seed), 0, 80)], 1)


def hours_until_low(fitted, frame, day):
    verdicts = score(SETTINGS, fitted, [days(frame, 80, day + 3)])[1].verdicts()
    opened = [verdict.opened for verdict in verdicts if (verdict.unit, verdict.reason) == ("T1", "low")]
    return (min(opened, default=np.inf) - START - day * DAY) / 3600


@seeds
def test_a_faint_rise_does_not_hide_a_fall(seed):
    frame = site(seed)
    add(frame, "T1", 85, 110, 0.7)
    (faint,) = score(SETTINGS, models(seed), [days(frame, 80, 110)])[1].verdicts()
    assert (faint.unit, faint.reason, faint.closed) == ("T1", "high", None)
    add(frame, "T1", 110, DAYS, -8)
    assert 0 < hours_until_low(models(seed), frame, 110) < 6


@seeds
def test_a_sensor_that_was_at_its_end_stop_for_most_of_the_history_is_found_there_again(seed):
    frame = site(seed)
    for start, end in ((0, 55), (100, DAYS)):
        dead = rows_of(frame, "T1", start, end)
        frame.loc[dead, "y"] = 30 + 0.01 * np.random.default_rng(seed).integers(4, size=dead.sum())
    (model,) = fit_on_history(SETTINGS, [days(frame, 0, 80)], 1)
    assert any("y is stuck. They are of T1." in note for note in model.provenance.notes)
    assert 0 < hours_until_low([model], frame, 100) < 6


@seeds
def test_the_first_days_after_a_repair_teach_no_gain(seed):
    """The units differ for good. T0 runs oddly at low load for two days, and is as before from then on."""
    frame = site(seed)
    frame["y"] += frame["unit"].map({f"T{number}": 2.0 * number for number in range(6)})
    fitted = fit_on_history(SETTINGS, [days(frame, 0, 80)], 1)
    is_odd = rows_of(frame, "T0", 90, 92)
    frame.loc[is_odd, "y"] += 4 * (frame.loc[is_odd, "x"] - 0.5)
    log = Log([Entry("T0", START + 89.9 * DAY, START + 90 * DAY)])
    replay = Replay(SETTINGS.without_training(), fitted, follows_drift=False, maintenance=log)
    list(replay.run([days(frame, 80, 95)]))
    before = replay.counts["y", "flagged"]
    later = days(frame, 95, 120)
    list(replay.run([later]))
    assert replay.counts["y", "flagged"] - before < 0.015 * len(later)
