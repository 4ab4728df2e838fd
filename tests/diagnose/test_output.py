"""Diagnoses and verdicts as `monitor score` prints them."""

import json
import re

import pytest

from benchmarks.faults import QUICK, fly
from tests.support import monitor, write_csv
from tools.daemon import write_config


def test_score_lists_open_and_closed_diagnoses_and_verdicts(tmp_path, model_directory):
    batch = fly(28_000, faulty=(1,), aircraft=2)
    seconds = batch.time - batch.time[0]
    batch.values[(batch.unit == "SIM000") & (seconds > 2000) & (seconds < 6000), QUICK.fields.index("fuel_flow")] += 400
    config = write_config(tmp_path / "monitor.toml", QUICK)
    arguments = ["score", "-c", config, "--model", model_directory, write_csv(tmp_path / "in.csv", batch, QUICK)]

    result = json.loads(monitor(*arguments, "--json").stdout)
    mended, faulty = sorted(result["diagnoses"], key=lambda entry: entry["unit"])
    assert mended["since"] <= mended["opened"] < mended["closed"] and faulty["closed"] is None
    assert (mended["basis"], mended["targets"]) == ("own", ["fuel_flow"])
    assert [(entry["suspects"][0]["field"], entry["suspects"][0]["offset"]) for entry in (mended, faulty)] == [
        ("fuel_flow", pytest.approx(400, rel=0.25)),
        ("longitudinal_accel", pytest.approx(-0.024, rel=0.25)),
    ]
    assert {
        (entry["unit"], entry["closed"], entry["reason"], entry["suspects"][0]) for entry in result["verdicts"]
    } == {
        ("SIM000", mended["closed"], "high", "fuel_flow"),
        ("SIM001", None, "high", "longitudinal_accel"),
    }

    text = monitor(*arguments).stdout
    assert re.search(r"SIM000 +fuel_flow +high +own +\+\d+", text)
    open_line, closed_line = text.splitlines()[-2:]
    assert closed_line.startswith(f"{mended['severity']:9}SIM000: {mended['summary']}. Closed at 2026-01-01")
    assert closed_line.endswith("(recovered).")
    assert open_line == f"{faulty['severity']:9}SIM001: {faulty['summary']}."
