"""What a round of `evaluate` counts as found, and what a cache may and may not spare it."""

import json

import pytest

from benchmarks.common import changed
from monitor.settings import Settings
from monitor.store.models import read_models
from monitor.workflows.evaluating import Options, evaluate
from monitor.workflows.progress import stages
from tests.offline.fleet import DAY, ENTRIES, SETTINGS, START, add, iso, logged_site, site, write_log
from tests.support import monitor
from tools.daemon import write_config

TWO_TARGETS = Settings(**SETTINGS.model_dump() | {"targets": [{"name": name, "features": ["x"]} for name in "yz"]})


def with_z(frame):
    return frame.assign(z=site(seed=5)["y"] - 20 * site(seed=5)["x"] + 10 * frame["x"])


@pytest.fixture
def round_of(tmp_path):
    def run(settings, frame, **options):
        frame.to_parquet(tmp_path / "site.parquet")
        with stages() as progress:
            return evaluate(settings, [tmp_path / "site.parquet"], Options(iso(80), **options), progress)

    return run


def test_with_parts_only_an_alert_about_the_part_finds_an_entry(round_of, tmp_path):
    log = write_log(tmp_path / "log.csv", [("T2", 110, "Bearing"), ("T3", 130, "Fan")])
    settings = changed(TWO_TARGETS, maintenance=log)
    frame = with_z(logged_site())
    assert round_of(settings, frame).evaluation.assessment.found == 2
    parts = {"part": "note", "parts": {"Bearing": ["y"], "Fan": ["z"]}}
    result = round_of(changed(settings, maintenance=parts), frame).as_json()
    assert [(entry["found"], bool(entry["alert"])) for entry in result["entries"]] == [(True, True), (False, False)]
    assert result["trade"][1]["unexplained"] == sum(alert["unit"] != "T2" for alert in result["alerts"]) > 0


def test_an_early_warning_that_is_still_open_is_a_find_and_chance_is_given(round_of, tmp_path):
    frame = site()
    add(frame, "T2", 90, 140, 3)
    settings = changed(SETTINGS, maintenance=write_log(tmp_path / "log.csv", [("T2", 140, "")]) | {"before": "5d"})
    result = round_of(settings, frame).as_json()
    (entry,) = result["entries"]
    assert entry["found"] and entry["alert_lead_hours"] > 45 * 24 and result["false_diagnoses"] == 0
    # Open for 50 days, on one of six units that ran for 80.
    assert result["trade"][1]["found_by_chance"] == pytest.approx(50 / 480, rel=0.05)
    assert result["unit_years"] == pytest.approx(480 / 365.25, rel=0.01)
    assert sum(result["alerts_per_unit_year"].values()) == pytest.approx(len(result["alerts"]) / result["unit_years"])


def test_the_trade_is_what_those_tolerances_would_give(round_of):
    frame = site()
    for unit, size in (("T1", 0.8), ("T2", 1.6), ("T3", 4)):
        add(frame, unit, 100, 160, size)
    trade = round_of(SETTINGS, frame).as_json()["trade"]
    assert trade[0]["alerts"] > trade[2]["alerts"] > 0
    for row in trade[::2]:
        alerts = round_of(changed(SETTINGS, alerts={"tolerance_factor": row["tolerance_factor"]}), frame).as_json()[
            "alerts"
        ]
        assert (len(alerts), sum(alert["severity"] == "critical" for alert in alerts)) == (
            row["alerts"],
            row["critical"],
        )


def test_with_retraining_the_models_are_replaced(round_of):
    frame = site()
    frame = frame[frame["time"] < START + 110 * DAY]
    result = round_of(SETTINGS, frame, retrain=True)
    (model,) = result.replay.serving.values()
    assert model.version > 1 and model.provenance.last_time > START + 95 * DAY
    assert result.as_json()["diagnoses"] == []


def test_a_cache_fits_only_what_has_changed_and_never_changes_a_result(round_of, tmp_path):
    cache = tmp_path / "cache"
    frame = with_z(logged_site())
    logged = changed(SETTINGS, maintenance=write_log(tmp_path / "log.csv"))
    both = changed(TWO_TARGETS, maintenance=logged.maintenance.model_dump())
    other_log = write_log(tmp_path / "other.csv", ENTRIES[1:])
    one_reading = frame.assign(z=frame["z"] + (frame.index == 5))
    later = frame.assign(y=frame["y"] + 3 * (frame["unit"] == "T0") * (frame["time"] > START + 90 * DAY))
    assert round_of(logged, frame, cache=cache).changes is None
    for settings, data, fitted in (
        (changed(logged, fields={"y": {"tolerance": 100}}), frame, []),
        (logged, later, []),
        (both, frame, ["z"]),
        (both, one_reading, ["z"]),
        (changed(logged, maintenance=other_log), frame, ["y"]),
        (changed(logged, model={"seed": 1}), frame, ["y"]),
    ):
        cached = round_of(settings, data, cache=cache).as_json()
        assert cached["changes"]["fitted"] == fitted
        assert cached | {"changes": None} == round_of(settings, data).as_json()
    for path in cache.glob("model-*"):
        path.write_bytes(path.read_bytes()[:-1])
    assert round_of(settings, data, cache=cache).as_json() | {"changes": None} == cached | {"changes": None}


def test_the_commands_say_what_has_changed_and_a_model_can_be_shared(tmp_path):
    with_z(logged_site()).to_parquet(data := tmp_path / "site.parquet")
    config = tmp_path / "monitor.toml"
    options = ["-c", config, "--cache", tmp_path / "cache", data]
    write_config(config, SETTINGS)
    alerts = len(json.loads(monitor("evaluate", *options, "--json").stdout)["alerts"])
    write_config(config, SETTINGS, fields={"y": {"alert": False}})
    text = monitor("evaluate", *options).stdout
    assert (
        f"Alerts: 0, from {alerts}." in text
        and "Fewer for T1: y, T2: y and T3: y." in text
        and "Fitted anew: nothing" in text
    )

    model = tmp_path / "model"
    monitor("fit", "-c", config, "--model", model, data)
    (first,) = read_models(model)
    assert list(model.glob("history-*"))
    log = monitor("fit", "-c", write_config(config, TWO_TARGETS), "--model", model, "--no-history", data).stderr
    assert "Nothing has changed for y" in log and read_models(model)[0].identity == first.identity
    assert sorted(path.name for path in model.iterdir()) == ["models.bin", "monitor.toml"]
