"""The detector across periods, on a fleet whose flights differ more than the records of one do."""

import json
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common import changed, score
from monitor.detect.judge import DETECTOR_STATE
from monitor.engine.context import Context
from monitor.engine.schemas import UNIT_STATE
from monitor.engine.step import Engine
from monitor.ingest.batch import Batch
from monitor.ledger.chart import MOST_ROWS, ROW, extended
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.report.self_check import self_check_lines
from monitor.report.watch_list import watch_list
from monitor.service.unit_metrics import unit_metrics
from monitor.state import TableSchema
from monitor.store.models import save_models
from tests.detect.fleet import changes_of, ledger_of, records
from tests.support import monitor, small
from tools.daemon import write_config

SETTINGS = small(model={"learner": "linear", "n_bootstrap": 6}, training={"sample_records": 20_000})
DAY = 86_400
RECORDS = 400  # of a flight
FLIGHT_SD = 0.05
HISTORY = 40  # days


def flights(unit, errors, first_day=HISTORY, seed=0):
    """One a day, each with its own offset and its entry of ``errors``."""
    rng = np.random.default_rng([seed, first_day, *unit.encode()])
    batches = []
    for day, error in enumerate(errors, first_day):
        flight = records(unit, RECORDS, rng.integers(2**32), error + rng.normal(0, FLIGHT_SD))
        batches.append(replace(flight, time=flight.time + day * DAY))
    return Batch.join(batches)


def fleet(days, first_day=0, errors=None):
    """Each unit flies at an hour of its own."""
    units = []
    for number in range(12):
        own = flights(f"u{number}", (errors or {}).get(number, np.zeros(days)), first_day)
        own.values[:, 1] += 0.02 * (number - 5.5)
        units.append(replace(own, time=own.time + 3600 * number))
    whole = Batch.join(units)
    return whole[whole.time.argsort(kind="stable")]


@cache
def models():
    return fit_on_history(SETTINGS, [fleet(HISTORY)], 1)


def day_of(time):
    return int((time - 1e9) // DAY) - HISTORY


def replayed(errors, unit="u5"):
    return score(SETTINGS, models(), [flights(unit, errors)])[1]


def test_the_limits_rest_on_all_the_history_and_not_on_the_sample():
    baseline = models()[0].baseline
    assert baseline.period_count == 12 * HISTORY
    assert baseline.hours == pytest.approx(12 * HISTORY * RECORDS / 3600, rel=0.01)
    assert baseline.series["level"].period_sd == pytest.approx(FLIGHT_SD, rel=0.15)


def test_fit_gives_the_rate_that_it_measured_and_claims_no_other():
    (short,) = self_check_lines(models(), SETTINGS)
    assert "480 periods and 53 unit-hours" in short and "they give no diagnosis" in short
    assert "can't show a rate below 19 in 1,000 unit-hours" in short and "vouch" not in short
    (enough,) = self_check_lines(models(), changed(SETTINGS, verdicts={"false_per_1000_hours": 20}))
    assert enough.endswith("they give no diagnosis.")


def test_a_healthy_fleet_stays_quiet():
    assert score(SETTINGS, models(), [fleet(60, HISTORY)])[1].verdicts() == []


def test_one_odd_flight_is_one_draw_and_the_same_error_for_good_is_a_fault():
    assert replayed([0] * 5 + [3 * FLIGHT_SD] + [0] * 20).verdicts() == []
    (verdict,) = replayed([0] * 5 + [3 * FLIGHT_SD] * 20).verdicts()
    assert (verdict.reason, verdict.basis, verdict.closed) == ("high", "own", None)
    assert day_of(verdict.since) == pytest.approx(5, abs=1) and day_of(verdict.opened) < 13
    assert verdict.deviation == pytest.approx(3 * FLIGHT_SD, rel=0.25)


def test_later_periods_that_contradict_a_verdict_close_it():
    (verdict,) = replayed([3 * FLIGHT_SD] * 12 + [0] * 12).verdicts()
    assert 12 < day_of(verdict.closed) < 20


def test_a_unit_that_always_read_low_and_then_drifts_up_gets_a_second_verdict():
    always_low, drifted = sorted(replayed([-1.0] * 20 + [-0.75] * 15, "new").verdicts(), key=lambda own: own.opened)
    assert (always_low.reason, always_low.basis) == ("low", "fleet")
    assert (drifted.reason, drifted.basis) == ("high", "own")
    assert day_of(drifted.since) == pytest.approx(20, abs=1)


def test_a_small_fault_is_on_the_watch_list_before_its_verdict_and_not_after():
    batch = flights("u5", [0] * 5 + [2 * FLIGHT_SD] * 25)
    replay = Replay(SETTINGS.without_training(), models())
    states = []
    for start in range(0, len(batch), RECORDS):
        list(replay.run([batch[start : start + RECORDS]]))
        watched = watch_list([replay.view()])
        states.append("verdict" if replay.verdicts() else "watched" if watched else "quiet")
        if watched:
            assert not replay.verdicts()
            assert set(watched[0].as_json()) == {"unit", "target", "since", "summary"}
            assert watched[0].summary.startswith("y may be reading about 0.")
            series = f'monitor_unit_watched_since_timestamp_seconds{{unit="u5",target="y"}} {watched[0].since}'
            assert series in b"".join(unit_metrics([replay.view()], 1)).decode()
    assert states[:5] == ["quiet"] * 5 and states[-1] == "verdict"
    assert states[states.index("verdict") - 1] == "watched"


def test_the_ledger_has_each_periods_error_within_its_limits():
    rows = ledger_of(replayed([0] * 9 + [1.0]).engine.units(""), "y", 0)
    assert [day_of(time) for time in rows["time"]] == list(range(10))
    assert ((rows["lower"] < rows["error"]) & (rows["error"] < rows["upper"]))[:9].all()
    assert rows["error"][9] == pytest.approx(1.0, abs=3 * FLIGHT_SD)


def test_the_healthy_range_does_not_follow_a_unit_that_differs_from_the_fleet():
    rows = ledger_of(replayed([1.0] * 9, "new").engine.units(""), "y", 0)[:-1]
    assert (rows["error"] > rows["upper"]).all()


@given(st.sets(st.integers(1, 499), max_size=8))
def test_the_ledger_is_bounded_and_keeps_all_of_the_past_however_rows_come(cuts):
    new = np.ones(500, ROW)
    new["time"] = np.arange(500)
    new["error"] = np.random.default_rng(0).normal(size=500)
    rows = new[:0]
    for start, stop in pairwise([0, *sorted(cuts), 500]):
        rows = extended(rows, new[start:stop])
    assert rows.tobytes() == extended(new[:0], new).tobytes()
    assert len(rows) <= MOST_ROWS and rows["time"][0] == 0 and rows["blocks"].sum() == 500
    assert rows["blocks"].max() <= 2 * 500 / (MOST_ROWS // 2)  # no row swallows the past
    assert np.average(rows["error"], weights=rows["blocks"]) == pytest.approx(new["error"].mean(), abs=1e-5)
    assert rows[-MOST_ROWS // 2 :].tobytes() == new[-MOST_ROWS // 2 :].tobytes()


def test_a_pair_of_unit_and_target_stays_under_10_kb():
    units = replayed([0]).engine.units("")
    tables = [schema for schema in UNIT_STATE if isinstance(schema, TableSchema) and schema.per_target]
    assert sum(units.table(schema, "y").rows.itemsize for schema in tables) + MOST_ROWS * ROW.itemsize < 10_000


@settings(max_examples=10)
@given(st.sets(st.integers(1, 30 * RECORDS - 1), max_size=20))
def test_batching_changes_neither_the_ledger_nor_a_slow_verdict(cuts):
    batch = flights("u5", [0] * 3 + [3 * FLIGHT_SD] * 12 + [0] * 15)

    def outcome(edges):
        engine = Engine(SETTINGS)
        steps = [engine.step(batch[start:stop], lambda key: Context(models()[0]), 0) for start, stop in pairwise(edges)]
        rows = [engine.units("").table(schema, "y").rows[0] for schema in DETECTOR_STATE]
        state = [row[name].tobytes() for row in rows for name in row.dtype.names]
        changes = [change for step in steps for change in changes_of(step)]
        return changes, state, ledger_of(engine.units(""), "y", 0).tobytes()

    whole = outcome([0, len(batch)])
    assert [change.kind for change in whole[0]] == ["opened", "closed"]
    assert outcome([0, *sorted(cuts), len(batch)]) == whole


def test_retraining_keeps_the_periods_and_does_not_take_a_slow_fault_for_normal():
    weekly = changed(SETTINGS, training={"every": 7 * DAY})
    replay = Replay(weekly, models())
    creeping = {5: np.linspace(0, 4 * FLIGHT_SD, 56)}
    batch = fleet(56, HISTORY, creeping)
    list(replay.run(batch[start : start + 12 * RECORDS] for start in range(0, len(batch), 12 * RECORDS)))
    assert sum(event.get("outcome") == "promoted" for event in replay.events) >= 3
    assert [(own.unit, own.reason, own.closed) for own in replay.verdicts()] == [("u5", "high", None)]
    (serving,) = replay.serving.values()
    assert serving.baseline.period_count > 12 * (HISTORY + 14)
    assert len(ledger_of(replay.engine.units(""), "y", 0)) == 56


def test_score_gives_the_watch_list_in_json_the_terminal_and_the_report(tmp_path):
    save_models(tmp_path, models())
    batch = flights("u5", [0] * 5 + [2 * FLIGHT_SD] * 25)
    (verdict,) = score(SETTINGS, models(), [batch])[1].verdicts()
    earlier = batch[batch.time < 1e9 + (HISTORY + day_of(verdict.opened) - 1) * DAY + RECORDS]
    frame = pd.DataFrame(
        {"unit": earlier.unit, "time": earlier.time, "x": earlier.values[:, 0], "y": earlier.values[:, 1]}
    )
    frame.to_parquet(tmp_path / "u5.parquet")
    arguments = [
        "score",
        "-c",
        write_config(tmp_path / "monitor.toml", SETTINGS),
        "--model",
        tmp_path,
        tmp_path / "u5.parquet",
    ]
    (watched,) = json.loads(monitor(*arguments, "--json").stdout)["watch"]
    assert (watched["unit"], watched["target"]) == ("u5", "y")
    assert watched["summary"] in monitor(*arguments, "--report", tmp_path / "report.html").stdout
    assert watched["summary"] in (tmp_path / "report.html").read_text()


def test_an_aircraft_that_always_read_low_and_then_rises_to_the_fleet_has_changed():
    always_low, risen = sorted(replayed([-1.75] * 12 + [-0.1] * 2, "new").verdicts(), key=lambda own: own.opened)
    assert (always_low.reason, always_low.basis) == ("low", "fleet")
    assert (risen.reason, risen.basis, day_of(risen.since)) == ("high", "own", 12)
