"""Loggers that fail, and real maintenance logs, on six simulated turbines. T3's oil reads 5 too high from day 35."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.common import batch_of, changed
from monitor.diagnose.listing import list_diagnoses
from monitor.maintenance import Entry, Log
from monitor.offline.assessment import Exposure, assess
from monitor.offline.history import fit_on_history, history_of
from monitor.offline.replay import Replay
from monitor.report.input_health import InputHealth
from monitor.report.standings import standings
from monitor.report.unwatched import unwatched
from monitor.service.unit_metrics import unit_metrics
from monitor.state import Key
from tests.offline.fleet import DAY, START
from tests.support import small

SETTINGS = small(
    targets=[
        {"name": "power", "features": ["wind", "air"]},
        {"name": "oil", "features": ["power", "air"]},
        {"name": "bearing", "features": ["power", "air"]},
    ],
    model={"n_bootstrap": 4, "learner": "linear"},
    training={"enabled": False},
)
FIELDS = ["wind", "air", "power", "oil", "bearing"]
THE_FAULT = [("T3", "oil")]

seeds = pytest.mark.parametrize("seed", [0, 1, 2])


def farm(seed):
    """All share a weather mast. The index is the day."""
    rng = np.random.default_rng(seed)
    day = np.arange(40 * 144) / 144

    def wander(keep):
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(len(day)))

    wind = 9 + 2 * wander(0.95)
    air = 10 + 4 * np.sin(2 * np.pi * day) + wander(0.99)
    frames = []
    for number in range(6):
        power = 150 * wind + rng.normal(0, 5) + 30 * wander(0.3)
        oil = 40 + 0.01 * power + 0.5 * air + rng.normal(0, 0.3) + 0.5 * wander(0.5) + 5 * (day >= 35) * (number == 3)
        bearing = 30 + 0.008 * power + 0.8 * air + rng.normal(0, 0.3) + 0.5 * wander(0.5)
        readings = dict(zip(FIELDS, np.round([wind, air, power, oil, bearing], 2), strict=True))
        frames.append(pd.DataFrame({"unit": f"T{number}", "time": START + 600 * np.arange(len(day)), **readings}, day))
    return pd.concat(frames).sort_values("time", kind="stable")


def during(frame, unit, start, end=np.inf):
    return (frame["unit"] == unit) & (frame.index >= start) & (frame.index < end)


@cache
def models(seed, hourly=False):
    history = farm(seed).query("index < 30")
    if hourly:
        history = history.groupby([history["time"] // 3600, "unit"]).mean().reset_index("unit")
    return fit_on_history(SETTINGS, [batch_of(SETTINGS, history)], 1)


def replayed(fitted, frame, entries=(), rows=100_000):
    """The replay of the later days, and the warnings about them."""
    replay = Replay(SETTINGS, fitted, follows_drift=False, maintenance=Log(entries))
    health = InputHealth(SETTINGS)
    batch = batch_of(SETTINGS, frame.query("index >= 30"))
    for step in replay.run(batch[start : start + rows] for start in range(0, len(batch), rows)):
        health.add_step(step)
    return replay, " ".join(health.warnings().values())


def blamed(replay):
    found = [diagnosis for diagnosis in list_diagnoses(replay.cases) if diagnosis.cause != "logger"]
    return [(diagnosis.unit, diagnosis.field_name) for diagnosis in [*found, *replay.incidents]]


def repeats(frame, rows):
    frame.loc[rows, FIELDS] = frame.loc[rows, FIELDS].iloc[0].to_numpy()


def repeats_beside_the_mast(frame, rows):
    frame.loc[rows, FIELDS[2:]] = frame.loc[rows, FIELDS[2:]].iloc[0].to_numpy()


def straight(frame, rows):
    ends = frame.loc[rows, FIELDS].iloc[[0, -1]].to_numpy()
    frame.loc[rows, FIELDS] = np.linspace(*ends, rows.sum()).round(2)


def zeros(frame, rows):
    frame.loc[rows, FIELDS] = 0.0


def clock_behind(frame, rows):
    frame.loc[rows, FIELDS[2:]] = np.roll(frame.loc[rows, FIELDS[2:]], -6, axis=0)


def clock_ahead(frame, rows):
    frame.loc[rows, FIELDS[2:]] = np.roll(frame.loc[rows, FIELDS[2:]], 12, axis=0)


CAUSES = {
    repeats: "repeats",
    repeats_beside_the_mast: "repeats",
    straight: "straight lines",
    zeros: "only zeros",
    clock_behind: "clock is off",
    clock_ahead: "clock is off",
}


@seeds
@pytest.mark.parametrize("trouble", CAUSES, ids=lambda trouble: trouble.__name__)
def test_a_fault_of_the_logger_is_named_and_blames_no_sensor(trouble, seed):
    frame = farm(seed)
    trouble(frame, during(frame, "T5", 32, 34))
    replay, warnings = replayed(models(seed), frame)
    assert blamed(replay) == THE_FAULT
    assert CAUSES[trouble] in warnings and "'T5'" in warnings
    started, ended = (event for event in replay.events if "unwatched" in event["type"] and event["target"] == "power")
    assert (started["unit"], started["since"][:10], ended["time"][:10]) == ("T5", "2024-02-02", "2024-02-04")
    assert not unwatched([replay.view()])


@pytest.mark.parametrize("trouble", [straight, clock_behind], ids=lambda trouble: trouble.__name__)
def test_the_sizes_of_the_batches_change_nothing(trouble):
    frame = farm(0)
    trouble(frame, during(frame, "T5", 32, 34))
    whole, pieces = (replayed(models(0), frame, rows=rows)[0] for rows in (100_000, 101))
    assert whole.counts == pieces.counts
    assert sorted(map(str, whole.events)) == sorted(map(str, pieces.events))


@seeds
@pytest.mark.parametrize("trouble", [repeats, straight, zeros], ids=lambda trouble: trouble.__name__)
def test_what_the_logger_made_up_is_not_learned_from(trouble, seed):
    frame = farm(seed).query("index < 10").copy()
    trouble(frame, during(frame, "T5", 4, 7))
    data = history_of(SETTINGS, [batch_of(SETTINGS, frame)]).samples[Key("oil", "")]
    assert 0 <= len(data) - (len(frame) - 3 * 144) <= 4


@seeds
@pytest.mark.parametrize("field", ["power", "wind"])
def test_a_fault_that_comes_and_goes_is_no_shifted_clock(field, seed):
    frame = farm(seed)
    frame.loc[during(frame, "T5", 32) & (frame.index % 0.5 < 0.1), field] *= 0.4
    replay, warnings = replayed(models(seed), frame)
    assert "clock" not in warnings and "T5" in dict(blamed(replay))


def test_a_machine_that_reads_zero_whenever_it_is_off_has_a_sound_logger():
    frame = farm(0)
    frame.loc[frame.index % 0.5 > 0.3, FIELDS] = 0.0
    replay, _ = replayed(models(0), frame)
    assert max(event["time"] for event in replay.events if "logger" in event.get("cause", "")) < "2024-02-03"


@seeds
def test_records_at_another_rate_than_the_historys_are_judged_with_a_warning(seed):
    replay, warnings = replayed(models(seed, hourly=True), farm(seed))
    assert blamed(replay) == THE_FAULT
    assert "every 10 min, and the history's every 60 min" in warnings

    frame = farm(seed).reset_index()
    hourly = frame.groupby([frame["time"] // 3600, "unit"]).mean().reset_index("unit").set_index("index")
    replay, warnings = replayed(models(seed), hourly)
    assert blamed(replay) == THE_FAULT
    assert "every 60 min, and the history's every 10 min" in warnings


@seeds
def test_a_unit_that_is_no_longer_scored_is_never_healthy(seed):
    frame = farm(seed)
    frame.loc[during(frame, "T3", 33), "wind"] = np.nan
    frame.loc[(frame["unit"] == "T1") & (np.arange(len(frame)) % 5 < 2), "air"] = np.nan
    replay, _ = replayed(models(seed), frame[~during(frame, "T4", 36)])
    views = [replay.view()]
    assert [(entry.unit, entry.target, entry.since, entry.cause) for entry in unwatched(views)[:2]] == [
        ("T3", "power", START + 33 * DAY, "wind is missing"),
        ("T4", "bearing", START + 36 * DAY - 600, "the unit has stopped sending"),
    ]
    states = {(entry.unit, entry.target): entry.state for entry in standings(views) if entry.verdict != "healthy"}
    silent = {("T4", target.name): "unwatched" for target in SETTINGS.targets}
    assert states == {("T3", "oil"): "anomalous", ("T3", "power"): "unwatched"} | silent
    series = b'unwatched_since_timestamp_seconds{unit="T3",target="power",kind="incomplete",cause="wind is missing"}'
    assert series in b"".join(unit_metrics(views, most_units=1))


@seeds
def test_ten_times_the_power_is_called_that(seed):
    frame = farm(seed)
    frame.loc[during(frame, "T1", 33), "power"] *= 10
    replay, _ = replayed(models(seed), frame)
    assert blamed(replay) == [("T1", "power"), *THE_FAULT]
    assert list_diagnoses(replay.cases)[0].suspects[0].gain == pytest.approx(9, rel=0.05)


def entry(unit, day, **keys):
    return Entry(unit, START + (day - 0.1) * DAY, START + day * DAY, **keys)


@seeds
@pytest.mark.parametrize(
    "keys", [{}, {"is_visit": True}, {"fields": ("bear*",)}], ids=["repair", "visit", "other part"]
)
def test_a_fault_that_begins_at_an_entry_is_found(keys, seed):
    replay, _ = replayed(models(seed), farm(seed), [entry("T3", 35, **keys), entry("T2", 35, **keys)])
    assert blamed(replay) == THE_FAULT


@seeds
def test_only_a_failure_of_its_own_part_closes_a_diagnosis_and_no_visit_counts(seed):
    entries = [entry("T3", 36, is_visit=True), entry("T3", 37, fields=("bear*",)), entry("T3", 38, fields=("OIL",))]
    frame = farm(seed)
    frame.loc[during(frame, "T3", 38), "oil"] -= 5
    replay, _ = replayed(models(seed), frame, [*entries, entry("T1", 33, is_visit=True)])
    (diagnosis,) = list_diagnoses(replay.cases)
    assert (diagnosis.cause, diagnosis.closed, diagnosis.episode) == ("repaired", START + 38 * DAY, 1)
    exposure = Exposure(dict.fromkeys(("T1", "T3"), (START, replay.last_time())), 0, {}, {})
    assert [outcome.entry for outcome in assess(replay.desk, replay.engine.log, exposure).outcomes] == entries[1:]


def test_only_a_failure_takes_the_time_before_it_out_of_its_parts_training():
    settings = changed(SETTINGS, maintenance={"before": "5d"})
    batch = batch_of(settings, farm(0).query("index < 10"))
    log = Log([entry("T1", 8, is_visit=True), entry("T2", 8, fields=("oil",))])
    history = history_of(settings, [batch], maintenance=log).samples
    work = 2 * 15
    assert {key.target: len(batch) - len(data) for key, data in history.items()} == {
        "power": work,
        "bearing": work,
        "oil": work + 5 * 144,
    }
