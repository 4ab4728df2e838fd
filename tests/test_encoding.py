"""Unlike units, dead sensors, modes and angles, on simulated fleets."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.common import assessed, batch_of
from monitor.intervals.scores import Status
from monitor.kafka.publish import as_records
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.propose.build import propose
from monitor.settings import Settings
from monitor.store.codec import pack
from monitor.store.models import model_from_bytes
from tests.support import decode, monitor, small

START = 1.7e9
WELLS = Settings(
    records={"unit": "unit", "time": "time"},
    targets=[{"name": "pressure", "features": ["heat"]}, {"name": "heat", "features": ["pressure"]}],
    model={"n_bootstrap": 6, "learner": "linear"},
)


def wander(rng, count, keep):
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(count))


def wells(count=8, length=4000):
    """Their levels differ 250 times as much as each varies, and some vary five times as much as others."""
    rng = np.random.default_rng(0)
    frames = []
    for number in range(count):
        load = wander(rng, length, 0.9)
        size = rng.uniform(0.5, 2.5)
        columns = {
            "pressure": rng.uniform(500, 1500) + size * (load + 0.5 * rng.standard_normal(length)),
            "heat": rng.uniform(40, 140) + size * (-0.1 * load + 0.05 * rng.standard_normal(length)),
        }
        frames.append(pd.DataFrame({"unit": f"W{number}", "time": START + np.arange(length), **columns}))
    return pd.concat(frames, ignore_index=True)


def halves(frame, settings=WELLS, new=()):
    early = (frame["time"] < START + 2000) & ~frame["unit"].isin(new)
    return fit_on_history(settings, [batch_of(settings, frame[early])], 1), frame[~early].copy()


def change(frame, unit, start, **errors):
    for name, error in errors.items():
        frame.loc[(frame["unit"] == unit) & (frame["time"] >= START + start), name] += error


def scores_of(settings, models, batches):
    replay = Replay(settings.without_training(), models, follows_drift=False)
    rows = [
        pd.DataFrame({"unit": step.batch.unit[own.rows], "target": own.key.target, **own.scores._asdict()})
        for step in replay.run(batches)
        for own in step.scored
    ]
    return pd.concat(rows).sort_values(["unit", "target"], kind="stable", ignore_index=True)


def test_unlike_units_each_get_intervals_of_their_own_and_a_new_one_learns_its_level():
    models, later = halves(wells(), new=["W7"])
    assert all(model.encoding.unlike for model in models)
    models = [model_from_bytes(pack(model)) for model in models]
    batch = batch_of(WELLS, later)
    scores = scores_of(WELLS, models, [batch])
    assert set(scores.loc[scores["status"] == Status.NO_MODEL, "unit"]) == {"W7"}
    scored = scores[scores["status"] <= Status.FLAGGED]
    assert scored["unit"].nunique() == 8 and 0.003 < scored["status"].mean() < 0.02
    assert scored.groupby("unit")["status"].mean().max() < 0.04
    assert ((scored["lower"] <= scored["expected"]) & (scored["expected"] <= scored["upper"])).all()
    assert assessed(WELLS, models, [batch]).diagnoses == []
    in_pieces = scores_of(WELLS, models, [batch[at : at + 333] for at in range(0, len(batch), 333)])
    pd.testing.assert_frame_equal(scores, in_pieces, check_exact=True)


def test_among_unlike_units_a_wrong_sensor_is_told_from_a_changed_machine():
    models, later = halves(wells(), new=["W7"])
    change(later, "W1", 3000, pressure=-300, heat=-60)  # which makes the pressure's residual point upward
    change(later, "W2", 3000, heat=3)
    change(later, "W7", 3000, pressure=40)
    found = {own.unit: own for own in assessed(WELLS, models, [batch_of(WELLS, later)]).diagnoses}
    assert {unit: (own.first_suspect, own.basis) for unit, own in found.items()} == {
        "W1": (None, "own"),
        "W2": ("heat", "own"),
        "W7": ("pressure", "own"),
    }
    assert found["W2"].suspects[0].offset == pytest.approx(3, rel=0.15)
    moved = {own["field"]: own["change"] for own in found["W1"].as_json()["movements"]}
    assert moved == pytest.approx({"pressure": -300, "heat": -60}, rel=0.02)
    assert "heat has fallen by about 60, to " in found["W1"].summary
    assert {own.field: round(own.change, -1) for own in found["W1"].movements} == {"heat": -60, "pressure": -300}


def test_like_machines_at_loads_of_their_own_are_not_unlike():
    rng = np.random.default_rng(0)
    x = np.linspace(10, 100, 12).repeat(300) + rng.normal(0, 0.1, 3600)
    frame = pd.DataFrame({"unit": np.arange(12).repeat(300).astype(str), "time": np.tile(np.arange(300), 12), "x": x})
    settings = small(model={"n_bootstrap": 6, "learner": "linear"})
    (model,) = fit_on_history(settings, [batch_of(settings, frame.assign(y=3 * x + rng.normal(0, 0.1, 3600)))], 1)
    assert not model.encoding.unlike


def turbines(days=40):
    """Six turbines in a wind that keeps near north. They are held at low power for 6% of the time."""
    rng = np.random.default_rng(1)
    count = 144 * days
    time = pd.Timestamp("2024-03-01") + pd.to_timedelta(600 * np.arange(count), "s")
    wind = 8 + 2.5 * wander(rng, count, 0.97)
    air = 10 + 4 * wander(rng, count, 0.99)
    direction = 30 * wander(rng, count, 0.98)
    frames = []
    for number in range(6):
        own_wind = np.maximum(wind + 0.4 * rng.standard_normal(count), 0)
        curtailed = wander(rng, count, 0.95) > 1.55
        power = 2000 / (1 + np.exp(-(own_wind - 8.5) * 0.8)) * (1 + 0.02 * rng.standard_normal(count))
        power = np.where(curtailed, np.minimum(power, 300), power)
        columns = {
            "WindSpeed": own_wind,
            "AmbientTemp": air + 0.2 * rng.standard_normal(count),
            "Power": power,
            "GearOilTemp": 45 + 0.5 * air + power / 100 + 0.4 * rng.standard_normal(count),
            "WindDirection": (direction + 2 * rng.standard_normal(count)) % 360,
            "NacellePosition": (direction + 2 * rng.standard_normal(count)) % 360,
        }
        status = np.where(curtailed, "Curtailed", "Running")
        frames.append(pd.DataFrame({"unit": f"T{number}", "time": time, **columns, "Status": status}))
    frame = pd.concat(frames, ignore_index=True)
    return frame[frame["time"] < time[count * 3 // 4]], frame[frame["time"] >= time[count * 3 // 4]].copy()


def fit_and_score(tmp_path, config, history, recent):
    history.to_csv(tmp_path / "history.csv", index=False)
    recent.to_csv(tmp_path / "recent.csv", index=False)
    text = config or propose([tmp_path / "history.csv"])
    (tmp_path / "monitor.toml").write_text(text + "\n[model]\nn_bootstrap = 6\n")
    options = ["-c", tmp_path / "monitor.toml", "--model", tmp_path / "model"]
    monitor("fit", *options, tmp_path / "history.csv")
    result = monitor("score", *options, "--json", "--records", tmp_path / "scores.csv", tmp_path / "recent.csv")
    found = {own["unit"]: own for own in json.loads(result.stdout)["diagnoses"]}
    assert len(found) == len(json.loads(result.stdout)["diagnoses"])
    return tomllib.loads(text), found, pd.read_csv(tmp_path / "scores.csv")


def test_init_uses_a_status_and_angles_and_finds_a_weak_turbine_and_a_turned_nacelle(tmp_path):
    history, recent = turbines()
    late = recent["time"] > recent["time"].quantile(0.3)
    weak = late & (recent["unit"] == "T1") & (recent["Status"] == "Running")
    recent.loc[weak, "GearOilTemp"] -= 0.25 * recent.loc[weak, "Power"] / 100
    recent.loc[weak, "Power"] *= 0.75
    turned = late & (recent["unit"] == "T2")
    recent.loc[turned, "NacellePosition"] = (recent.loc[turned, "NacellePosition"] + 20) % 360
    config, found, scores = fit_and_score(tmp_path, None, history, recent)

    features = {own["name"]: set(own["features"]) for own in config["targets"]}
    assert {"Status", "WindSpeed"} <= features["Power"] <= {"Status", "WindSpeed", "AmbientTemp"}
    assert {unit: own["suspects"][0]["field"] for unit, own in found.items()} == {
        "T1": "Power",
        "T2": "NacellePosition",
    }
    assert found["T2"]["suspects"][0]["offset"] == pytest.approx(20, rel=0.1)
    sound = scores[(scores["target"] == "NacellePosition") & (scores["unit"] != "T2")]
    assert (sound["observed"] - sound["expected"]).abs().max() < 15 and (sound["status"] == "flagged").mean() < 0.02


def test_a_text_feature_needs_no_setting_and_a_mode_that_the_history_lacks_is_named(tmp_path):
    history, recent = turbines()
    recent.loc[(recent["unit"] == "T3") & (recent["time"] > recent["time"].median()), "Status"] = "De-icing"
    config = (
        '[records]\nunit = "unit"\ntime = "time"\n[[targets]]\nname = "Power"\nfeatures = ["WindSpeed", "Status"]\n'
    )
    _, found, scores = fit_and_score(tmp_path, config, history, recent)
    assert list(found) == ["T3"]
    assert found["T3"]["summary"].startswith("Status is 'De-icing', which the history never had")
    assert (scores["status"] == "outside").sum() == (recent["Status"] == "De-icing").sum()


def test_a_sensor_that_some_units_lack_or_that_is_dead_in_some_is_watched_in_the_others(tmp_path):
    history, recent = (part.drop(columns=["WindDirection", "NacellePosition"]) for part in turbines())
    for part in (history, recent):
        part.loc[part["unit"].isin(["T0", "T1"]), "GearOilTemp"] = np.nan
        part.loc[part["unit"] == "T2", "GearOilTemp"] = 0.0
    recent.loc[(recent["unit"] == "T4") & (recent["time"] > recent["time"].median()), "GearOilTemp"] += 4
    _, found, scores = fit_and_score(tmp_path, None, history, recent)
    assert {unit: own["suspects"][0]["field"] for unit, own in found.items()} == {"T4": "GearOilTemp"}
    watched = scores[scores["status"].isin(["normal", "flagged"])].groupby("target")["unit"].agg(set)
    assert watched["GearOilTemp"] == {"T3", "T4", "T5"} and len(watched["Power"]) == 6


@pytest.mark.parametrize(
    ("equals", "values"),
    [
        (["Running", "Test"], ["running", "Test", "Stopped", 3, None]),
        ([1, 2], [1, "2.0", 0, 3, None]),
        (True, [True, "true", False, 0, None]),
    ],
)
def test_active_when_equals_in_messages_and_in_what_send_publishes(equals, values):
    settings = small(records={"active_when": {"s": {"equals": equals}}})
    messages = [
        json.dumps({"unit": "u", "time": at, "x": 1, "y": 2, "s": own}).encode() for at, own in enumerate(values)
    ]
    batch = decode(settings, messages).batch
    sent = decode(
        settings, [json.dumps(own).replace("NaN", "null").encode() for own in as_records(batch, settings)]
    ).batch
    for own in (batch, sent):
        statuses = scores_of(settings, [], [own])["status"].tolist()
        assert statuses == [Status.NO_MODEL, Status.NO_MODEL, Status.IDLE, Status.IDLE, Status.INCOMPLETE]


@pytest.mark.parametrize(
    "sections",
    [
        {"fields": {"y": {"text": True}}},
        {"fields": {"x": {"text": True, "angle": 360}}},
        {"fields": {"x": {"angle": 0}}},
        {"records": {"active_when": {"x": {"equals": "a", "above": 1}}}},
    ],
)
def test_settings_that_contradict_each_other_are_refused(sections):
    with pytest.raises(ValueError, match=r"text|angle|equals"):
        small(**sections)
