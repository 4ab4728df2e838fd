"""FleetMonitor, on the simulated site with its log."""

import json
import re
import sys
from types import SimpleNamespace

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from benchmarks.common import ROOT
from monitor import FleetMonitor, InputError
from tests.offline.fleet import DAY, NOTE, SETTINGS, START, iso, logged_site, write_log
from tests.support import monitor

_DATED = logged_site().assign(time=lambda frame: pd.to_datetime(frame["time"].round(), unit="s", utc=True))
HISTORY = _DATED[_DATED["time"] < iso(80)]
RECENT = _DATED[_DATED["time"] >= iso(80)]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    log = write_log(tmp_path_factory.mktemp("log") / "log.csv")
    return FleetMonitor(SETTINGS.model_dump(exclude_defaults=True) | {"maintenance": log}).fit(HISTORY)


@pytest.fixture(scope="module")
def result(fleet):
    return fleet.score(RECENT)


def test_the_tables_of_a_result(result):
    assert list(result.alerts["unit"].unique()) == list(result.diagnoses["unit"]) == ["T2", "T3"]
    assert result.alerts["time"].min() > pd.Timestamp(START + 95 * DAY, unit="s", tz="UTC")
    assert result.incidents.empty and "severity" in result.incidents
    assert len(result.units) == 6 and len(result.records) == len(RECENT)
    assert result.periods.loc[result.periods["error"].idxmax(), "unit"] == "T2"
    flagged = result.records[result.records["status"] == "flagged"]
    assert not flagged["observed"].between(flagged["lower"], flagged["upper"]).any()


@pytest.mark.parametrize(
    "given",
    [
        lambda: RECENT.set_index("time"),
        lambda: RECENT.set_index("time").rename_axis(None),
        lambda: RECENT.astype({"unit": "category"}).set_index(["unit", "time"]),
        lambda: pl.from_pandas(RECENT),
        lambda: pl.from_pandas(RECENT).lazy(),
        lambda: pa.table(RECENT),
        lambda: [table for _, table in RECENT.groupby("unit")],
    ],
    ids=["index", "nameless index", "two levels", "Polars", "lazy", "Arrow", "list"],
)
def test_every_kind_of_table_gives_the_same(fleet, result, given):
    pd.testing.assert_frame_equal(fleet.score(given(), records=False).alerts, result.alerts)


def test_python_and_the_command_line_agree_and_open_each_others_models(fleet, result, tmp_path):
    HISTORY.to_parquet(tmp_path / "history.parquet")
    RECENT.to_parquet(tmp_path / "recent.parquet")
    fleet.save(tmp_path / "python")
    config = ["-c", tmp_path / "python" / "monitor.toml"]
    scored = json.loads(
        monitor("score", *config, "--model", tmp_path / "python", "--json", tmp_path / "recent.parquet").stdout
    )
    assert [(alert["id"], alert["summary"]) for alert in scored["alerts"]] == list(
        zip(result.alerts["id"], result.alerts["summary"], strict=True)
    )
    monitor("fit", *config, "--model", tmp_path / "command", tmp_path / "history.parquet")
    again = FleetMonitor.load(tmp_path / "command").score(tmp_path / "recent.parquet")
    pd.testing.assert_frame_equal(again.records, result.records, check_exact=True)


def test_evaluate_gives_what_fit_and_score_do(fleet, result):
    evaluated = fleet.evaluate(_DATED, split=iso(80))
    pd.testing.assert_frame_equal(evaluated.alerts, result.alerts)
    pd.testing.assert_frame_equal(evaluated.records, result.records, check_exact=True)
    assert list(evaluated.entries["note"]) == ["Bearing", "Lightning", NOTE]
    assert evaluated.figures["changes"] is None and "Log entries: 2 found" in evaluated._repr_html_()


def test_a_result_shows_its_work_list_and_plots_evidence(fleet):
    result = fleet.score(RECENT[RECENT["time"] < iso(108)].replace({"unit": {"T5": "<b>T5</b>"}}))
    (diagnosis,) = result.diagnoses[result.diagnoses["unit"] == "T2"].itertuples()
    assert "grows by about" in result._repr_html_() and "<b>T5" not in result._repr_html_()
    figure = result.plot(diagnosis)
    assert figure.to_json() == result.plot(diagnosis.id).to_json()
    assert any(len(trace.x) > 100 for trace in figure.data)
    with pytest.raises(InputError, match=r"no unit 'T22'\. Did you mean 'T2'"):
        result.plot(unit="T22")


def test_progress_shows_in_a_cell_and_is_cleared(fleet, monkeypatch):
    shown = []
    cell = SimpleNamespace(update=lambda content, raw: shown.append(content["text/html"]))
    display = SimpleNamespace(display=lambda *_, **__: cell)
    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell, display=display))
    fleet.score(RECENT, records=False)
    assert any("<progress" in text and "Scoring" in text for text in shown) and shown[-1] == ""


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: RECENT.drop(columns="x"), "^table does not fit.*\n  There is no column 'x'"),
        (lambda: RECENT["y"], "is a Series"),
        (list, "No data"),
        (lambda: "nowhere.csv", "nowhere.csv"),
    ],
)
def test_bad_data_is_named(fleet, data, cause):
    with pytest.raises(InputError, match=cause):
        fleet.score(data())


def test_a_bad_configuration_or_a_missing_fit_is_named(fleet):
    with pytest.raises(InputError, match=r"recrods: unknown key\. Did you mean 'records'"):
        FleetMonitor(fleet.config | {"recrods": {}})
    with pytest.raises(InputError, match="Call `fit` first"):
        FleetMonitor(fleet.config).score(RECENT)


def test_the_guides_example(tmp_path, monkeypatch):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "guide.md").read_text(), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    for name, table in (("history", HISTORY), ("recent", RECENT)):
        table.rename(columns={"x": "load", "y": "bearing_temperature"}).to_parquet(f"{name}.parquet")
    names = {}
    exec(example, names)
    assert {"T2", "T3"} <= set(names["result"].alerts["unit"])
    assert (tmp_path / "model" / "monitor.toml").exists()
