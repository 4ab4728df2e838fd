import json
from dataclasses import replace

import pandas as pd
import pytest
from scipy.stats import chi2

from benchmarks.common import changed
from monitor.store.codec import pack
from monitor.workflows import evaluating
from monitor.workflows.progress import stages
from tests.offline.fleet import DAY, ENTRIES, NOTE, SETTINGS, START, add, iso, logged_site, site, write_log
from tests.support import monitor
from tools.daemon import write_config


def saved(frame, path):
    frame.to_parquet(path)
    return path


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    directory = tmp_path_factory.mktemp("logged")
    config = write_config(directory / "monitor.toml", SETTINGS, maintenance=write_log(directory / "log.csv"))
    return ["-c", config, saved(logged_site(), directory / "site.parquet")]


@pytest.fixture(scope="module")
def result(logged):
    return monitor("evaluate", *logged, "--json")


def test_it_finds_growing_faults_misses_lightning_and_takes_no_repair_for_a_fault(result):
    found = json.loads(result.stdout)
    assert found["split"] == "2024-03-20T23:55:00Z"
    entries = [(own["unit"], own["note"], own["found"]) for own in found["entries"]]
    assert entries == [("T2", "Bearing", True), ("T4", "Lightning", False), ("T3", NOTE, True)]
    bearing, lightning, _ = found["entries"]
    assert 10 * 24 < bearing["lead_hours"] < 15 * 24 and "too high" in bearing["summary"]
    assert lightning["lead_hours"] is lightning["summary"] is None
    assert [(own["unit"], own["closed"]) for own in found["diagnoses"]] == [
        ("T2", "2024-04-20T00:00:00Z"),
        ("T3", "2024-05-10T00:00:00Z"),
    ]
    assert found["false_diagnoses"] == 0
    assert found["unit_hours"] == pytest.approx(6 * 80 * 24, abs=1)
    assert found["false_per_1000_hours"]["high"] == pytest.approx(chi2.ppf(0.975, 2) / 2 / 11.52, rel=1e-3)
    assert 0.01 < found["flagged"] < 0.07  # the two faults, but not the units that read otherwise since their repairs
    assert "without records: 'T9'" in result.stderr


def test_the_terminal_gives_the_answer_and_keeps_notes_as_text(logged):
    text = monitor("evaluate", *logged).stdout
    assert "Log entries: 2 found, 1 missed." in text and "(Lightning): missed." in text and "days ahead" in text
    rate = "0 in 1,000 unit-hours (95% interval 0 to 0.32)"
    assert f"Unexplained diagnoses: 0, or {rate}. verdicts.false_per_1000_hours is 0.001." in text
    assert "\x1b" not in text and "<script>" in text


def test_an_entry_from_after_the_records_is_told_apart(tmp_path):
    log = write_log(tmp_path / "log.csv", [("T0", 25, "Later")])
    config = write_config(tmp_path / "monitor.toml", SETTINGS, maintenance=log | {"before": "10d"})
    frame = logged_site()
    text = monitor(
        "evaluate", "-c", config, saved(frame[frame["time"] < START + 20 * DAY], tmp_path / "a.parquet")
    ).stdout
    assert "(Later): missed, but the unit's records end earlier." in text


def test_without_a_log_every_diagnosis_is_unexplained(logged, tmp_path):
    text = monitor("evaluate", "-c", write_config(tmp_path / "plain.toml", SETTINGS), logged[-1]).stdout
    assert "Unexplained diagnoses" in text and "  T2, 2024-04-0" in text and "  T3, 2024-04-2" in text


@pytest.mark.parametrize("weather", [0, 1], ids=["alone", "with peers"])
def test_score_finds_an_error_of_one_and_a_half_times_the_stated_size_and_not_a_third(tmp_path, weather):
    config = write_config(tmp_path / "monitor.toml", SETTINGS)
    frame = site(1, weather)
    (stated,) = json.loads(monitor("evaluate", "-c", config, "--json", saved(frame, tmp_path / "all.parquet")).stdout)[
        "sensitivity"
    ]
    add(frame, "T0", 90, 100, 1.5 * stated["offset"])
    add(frame, "T1", 120, 130, -1.5 * stated["offset"])
    add(frame, "T2", 140, 150, stated["offset"] / 3)
    earlier = frame["time"] < START + 80 * DAY
    model = ["-c", config, "--model", tmp_path / "model"]
    monitor("fit", *model, saved(frame[earlier], tmp_path / "earlier.parquet"))
    found = json.loads(monitor("score", *model, "--json", saved(frame[~earlier], tmp_path / "later.parquet")).stdout)
    assert [own["unit"] for own in found["diagnoses"]] == ["T0", "T1"], (stated, found["diagnoses"])
    assert found["diagnoses"][0]["opened"] < iso(100) and found["diagnoses"][1]["opened"] < iso(130)


def test_nothing_from_after_the_split_reaches_the_fit(tmp_path):
    fits = []
    frame = logged_site()
    later = frame["time"] >= START + 70 * DAY
    changed_later = pd.concat([frame.assign(y=frame["y"] + 3 * later), frame[later].assign(unit="new")])
    for records, entries in ((frame, ENTRIES), (changed_later, [*ENTRIES, ("T0", 70.5, "")]), (frame, ENTRIES[1:])):
        settings = changed(SETTINGS, maintenance=write_log(tmp_path / "log.csv", entries))
        with stages() as progress:
            paths = [saved(records, tmp_path / "site.parquet")]
            fits += evaluating.evaluate(settings, paths, evaluating.Options(iso(70)), progress).replay.serving.values()
    same, altered, without_entry = (pack(replace(model, skops=None, created=0)) for model in fits)  # skops names vary
    assert same == altered != without_entry
    assert fits[0].provenance.last_time < START + 70 * DAY


def test_the_order_of_rows_and_files_changes_nothing(logged, result, tmp_path):
    frame = logged_site()[::-1]
    paths = [saved(own, tmp_path / f"{unit}.parquet") for unit, own in frame.groupby("unit", sort=False)]
    assert monitor("evaluate", *logged[:2], *paths, "--json").stdout == result.stdout


def test_files_without_calendar_times_are_halved(tmp_path):
    config = write_config(tmp_path / "monitor.toml", changed(SETTINGS, records={"unit": None, "time": []}))
    paths = [saved(own[["x", "y"]][:3600], tmp_path / f"{unit}.parquet") for unit, own in site().groupby("unit")]
    found = json.loads(monitor("evaluate", "-c", config, *paths, "--json").stdout)
    assert (found["split"], found["unit_hours"]) == (None, 3)
    assert "calendar times" in monitor("evaluate", "-c", config, *paths, "--split", iso(1), code=2).stderr


@pytest.mark.parametrize(("split", "cause"), [("2030-01-01", "one side empty"), ("soon", "--split: 'soon'")])
def test_a_bad_split_is_refused(logged, split, cause):
    assert cause in monitor("evaluate", *logged, "--split", split, code=2).stderr
