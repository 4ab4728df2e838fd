import csv
import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.common import ROOT
from benchmarks.faults import QUICK, fly
from monitor.settings import load_settings
from tests.support import HOSTILE_NAMES, monitor, write_csv
from tools.daemon import Daemon, write_config


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path / "monitor.toml", QUICK)


def test_version():
    assert monitor("--version").stdout == "fleet-monitor 0.4.0\n"


def test_from_init_to_a_ranking(tmp_path):
    batch = fly(40_000, faulty=(), aircraft=10)
    path = write_csv(tmp_path / "fleet.csv", batch, QUICK)
    lines = path.read_text().splitlines()
    extras = ["firmware,fuel_lb", *(f"7,{2.2 * fuel:.2f}" for fuel in batch.values[:, -1])]
    path.write_text("\n".join(f"{line},{extra}" for line, extra in zip(lines, extras, strict=True)))
    proposal = monitor("init", path)
    assert "firmware is constant" in proposal.stderr and "is just a copy of fuel_" in proposal.stderr
    (config := tmp_path / "proposed.toml").write_text(proposal.stdout + "[model]\nn_bootstrap = 4\n")
    settings = load_settings(config)
    assert (settings.records.unit, settings.records.time, settings.records.cycle) == ("tail", ["timestamp"], "flight")
    target = settings.target("fuel_flow")
    assert "longitudinal_accel" in target.features
    assert not any(name.startswith("fuel") for name in target.features)
    monitor("fit", "-c", config, "--model", tmp_path / "model", path)
    assert monitor("score", "-c", config, "--model", tmp_path / "model", path).stdout.count("healthy") == 10 * len(
        settings.targets
    )


def test_score_writes_every_record_and_keeps_names_as_text(tmp_path, config, model_directory):
    batch = fly(4000, faulty=(), aircraft=4)
    batch = replace(batch, unit=np.array(HOSTILE_NAMES, object)[np.unique(batch.unit, return_inverse=True)[1]])
    arguments = ["score", "-c", config, "--model", model_directory, write_csv(tmp_path / "in.csv", batch, QUICK)]
    units = json.loads(monitor(*arguments, "--json", "--records", tmp_path / "out.csv").stdout)["units"]
    assert {entry["unit"] for entry in units} == set(HOSTILE_NAMES)
    assert {"unit", "target", "cycles", "scored", "flagged", "verdict", "reason", "since", "suspects"} <= units[
        0
    ].keys()
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["unit"] for row in rows] == [name.replace("=", "'=") if name[0] == "=" else name for name in batch.unit]
    assert [float(row["observed"]) for row in rows] == batch.values[:, -1].tolist()
    assert sum(row["status"] == "flagged" for row in rows) == sum(entry["flagged"] for entry in units)
    table = monitor(*arguments).stdout
    assert "\x1b" not in table and "[bold]x" in table


def test_backtest_warms_up_retrains_and_finds_the_faults_in_unsorted_files(tmp_path):
    batch, config = fly(150_000, faulty=()), write_config(tmp_path / "monitor.toml", QUICK)
    batch.values[np.isin(batch.unit, ["SIM003", "SIM007"]) & (np.arange(len(batch)) > 55_000), -1] *= 1.2
    files = [write_csv(tmp_path / f"{at}.csv", batch[(batch.unit < "SIM020") == bool(at)], QUICK) for at in range(2)]
    result = monitor("backtest", "-c", config, "--json", *files)
    units = json.loads(result.stdout)["units"]
    assert {entry["unit"] for entry in units if entry["verdict"] == "anomalous"} == {"SIM003", "SIM007"}
    assert "(warm-up)" in result.stderr and "spa_p_value" in result.stderr


def test_run_on_files_serves_what_score_prints(tmp_path, config, model_directory):
    path = write_csv(tmp_path / "in.csv", fly(20_000), QUICK)
    expected = json.loads(monitor("score", "-c", config, "--model", model_directory, "--json", path).stdout)["units"]
    daemon = Daemon(["run", "-c", config, "--model", model_directory, "--files", path], tmp_path)
    try:
        daemon.wait_total("monitor_records_total", 20_000)
        # `score` searches once more when its files end, which may change the runners-up.
        served, printed = (
            [own | {"suspects": own["suspects"][:1]} for own in units] for units in (daemon.units(), expected)
        )
        assert served == printed
        assert daemon.stop() == 0
    finally:
        daemon.kill()


def test_a_failed_fit_keeps_the_serving_model_and_is_counted(tmp_path, model_directory):
    config = write_config(
        tmp_path / "monitor.toml",
        QUICK,
        model={"learner": "knn", "parameters": {"n_neighbors": -1}},
        training={"every_records": 5000},
    )
    daemon = Daemon(
        ["run", "-c", config, "--model", model_directory, "--files", write_csv(tmp_path / "in.csv", fly(9000), QUICK)],
        tmp_path,
    )
    try:
        daemon.wait_total("monitor_training_decisions_total", 1, outcome="failed")
        assert (daemon.total("monitor_model_version"), daemon.total("monitor_records_total", status="no_model")) == (
            1,
            0,
        )
        assert "n_neighbors" in daemon.log
    finally:
        daemon.kill()


def test_bad_input_exits_with_2_and_overwrites_nothing(tmp_path, config, model_directory):
    data, earlier = write_csv(tmp_path / "in.csv", fly(10), QUICK), tmp_path / "out.csv"
    earlier.write_text("earlier results")
    score = ["score", "-c", config, "--model", model_directory]
    for arguments, cause in [
        ([*score, data, config, "--records", earlier], "no column 'timestamp'"),
        ([*score, tmp_path / "absent.csv"], "absent.csv is missing"),
        ([*score, data, "--records", data], "would be overwritten"),
        ([*score, data, "--report", tmp_path / "absent" / "out.html"], "Cannot write"),
        (["score", "-c", config, "--model", tmp_path, data], "monitor fit"),
        (["fit", "-c", tmp_path / "absent.toml", "--model", tmp_path, data], "absent.toml"),
        (["run", "-c", config, "--pin"], "--pin needs --model"),
    ]:
        result = monitor(*arguments, code=2)
        assert cause in result.stderr and result.stdout == ""
    assert earlier.read_text() == "earlier results"


def test_help_and_scoring_load_no_heavy_library(model_directory):
    code = (
        "import sys, pathlib, monitor.cli; assert 'numpy' not in sys.modules\n"
        "import monitor.commands.online, monitor.store.models as storage\n"
        f"storage.read_models(pathlib.Path({str(model_directory)!r}))\n"
        "print([name for name in ('sklearn', 'pandas', 'matplotlib', 'arch', 'pyarrow') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, monkeypatch):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    for cached in (ROOT / "monitor").rglob("__pycache__"):  # which spares a minute of compiling the same again
        shutil.copytree(cached, tmp_path / cached.relative_to(ROOT), ignore=shutil.ignore_patterns("*.pyc"))
    for path in (tmp_path / "monitor").rglob("*.py"):
        shutil.copystat(ROOT / path.relative_to(tmp_path), path)
    monkeypatch.chdir(tmp_path)  # `python -m` then finds the wheel's copy first
    assert str(tmp_path) in subprocess.check_output(
        [sys.executable, "-c", "import monitor; print(monitor.__file__)"], text=True
    )
    daemon = Daemon(["demo"], tmp_path, source=tmp_path)
    try:
        lines = ["SIM013: longitudinal_accel reads about 0.01", "SIM026: exhaust_temperature reads about 2"]
        daemon.wait(lambda: all(line in daemon.log for line in lines), "the two faulty aircraft", 240)
        diagnoses = json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"]
        assert sorted((entry["unit"], entry["suspects"][0]["field"]) for entry in diagnoses) == [
            ("SIM013", "longitudinal_accel"),
            ("SIM026", "exhaust_temperature"),
        ]
        assert f"{daemon.url}/metrics" in daemon.log
        assert "40 units, 2 with an open verdict" in daemon.get("/")[1]
        assert daemon.stop() == 0
    finally:
        daemon.kill()
