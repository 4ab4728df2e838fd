"""The scoreboard's cache, its table and its simple method. Other tests run its tasks."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import wandering_fleet
from benchmarks.large_airline import LargeAirline
from benchmarks.locations import ROOT
from benchmarks.scoreboard import simple_method
from benchmarks.scoreboard.cache import Cache
from benchmarks.scoreboard.commands import Run, Source, config_of
from benchmarks.scoreboard.results import DAY
from benchmarks.scoreboard.table import Trial, markdown, measure_task


def test_only_a_change_of_what_init_imports_repeats_init(tmp_path):
    shutil.copytree(ROOT / "monitor", tmp_path / "monitor", ignore=shutil.ignore_patterns("__pycache__"))

    def digests_after_editing(name):
        with (tmp_path / "monitor" / name).open("a") as file:
            file.write("\n")
        return Source(tmp_path).digest, Source(tmp_path).digest_for_init

    first, detector, reader = map(digests_after_editing, ["model.py", "detect/__init__.py", "ingest/numbers.py"])
    assert len({first[0], detector[0], reader[0]}) == 3
    assert first[1] == detector[1] != reader[1]


def test_a_result_is_kept_until_a_file_or_a_parameter_changes(tmp_path):
    calls = []

    def repeated(path, times):
        calls.append(times)
        return path.read_text() * times

    cache = Cache(tmp_path / "cache")
    path = tmp_path / "data"
    path.write_text("a")
    assert [cache.result(repeated, path, times) for times in (1, 1, 2)] == ["a", "a", "aa"]
    path.write_text("bc")
    assert cache.result(repeated, path, 1) == "bc"
    path.write_text("a")
    assert cache.result(repeated, path, 1) == "a"
    assert calls == [1, 2, 1]


def test_a_crash_costs_only_its_own_cells(tmp_path):
    (tmp_path / "monitor").mkdir()
    (tmp_path / "monitor" / "__init__.py").write_text("raise IndexError('a bug')")
    trials = [
        Trial(lambda run: run.fit(config_of({"y": ["x"]}), []), {"a": "First"}, simple=lambda run: {"a": 7}),
        Trial(lambda run: {"b": run.seed + 0.5}, {"b": "Second"}, quoted={"b": "3"}),
    ]
    runs = [Run(Cache(tmp_path / "cache"), Source(tmp_path), seed) for seed in (0, 1)]
    lines = markdown({"task": [measure_task(trials, run) for run in runs]}, [0, 1]).splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:4]]
    assert cells == [["task", "First", "crashed", "7"], ["", "Second", "0.5, 1.5", "3 (quoted)"]]
    assert "IndexError: a bug" in runs[0].problems[0]


def test_the_command_prints_the_same_from_its_cache(shared_data, tmp_path):
    def printed():
        options = ["--only", "turbofans", "--seeds", "0", "--cache", tmp_path, "--sentences", tmp_path / "sentences"]
        command = [sys.executable, "-m", "benchmarks.scoreboard", *options]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout

    def outputs():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("stdout")}

    first = printed()
    written = outputs()
    assert "Warned ten or more flights ahead" in first
    assert "T50" in (tmp_path / "sentences").read_text()
    assert printed() == first
    assert written and outputs() == written


def test_a_level_cruise_keeps_one_altitude_and_air_temperature():
    ((_, day),) = replace(LargeAirline(aircraft=20), level_cruise=True).tables([0])
    for _, flight in day.groupby("tail"):
        cruise = flight[flight["altitude"] == flight["altitude"].max()]
        assert 8 * 60 <= len(cruise) <= 14 * 60 + 1
        assert cruise["air_temperature"].nunique() == 1
        assert flight["altitude"].iloc[[0, -1]].max() < cruise["altitude"].iloc[0] - 4000


def test_the_simple_method_tells_a_units_fault_from_an_incident(tmp_path):
    fault = wandering_fleet.Fault("T04", "bearing", 130, offset=15)
    incident = fault.start + 100 * DAY
    (_, history), (_, recent) = wandering_fleet.tables(0, (fault,))
    recent = recent.assign(bearing=recent["bearing"] + 20 * recent["time"].between(incident, incident + 20 * DAY))
    history[::5].to_parquet(tmp_path / "history.parquet")
    recent[::5].to_parquet(tmp_path / "recent.parquet")
    config = config_of({"bearing": wandering_fleet.TARGETS["bearing"]})
    alerts = simple_method.alerts([tmp_path / "history.parquet"], [tmp_path / "recent.parquet"], config)
    assert list(alerts["unit"]) == ["T04", simple_method.FLEET]
    assert np.array(alerts["opened"]) == pytest.approx([fault.start + DAY, incident + DAY], abs=DAY)
