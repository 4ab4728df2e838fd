import json
import logging
import os
from unittest.mock import patch

import pytest
from typer.testing import CliRunner

from monitor.cli import app
from tests.offline import layouts

WARNINGS = {
    layouts.status_text: "'I/O Timeout' is not a number",
    layouts.column_removed: "there is no column 'BearingTemp'",
    layouts.clock_1970: "11 rows have the time of a clock that was reset",
}
IN_CELSIUS = [layouts.two_rows_of_names, layouts.measure_in_cells, layouts.measure_in_header]


def monitor(*arguments):
    """In this process, since a hundred starts would take minutes."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def init_fit_and_score(layout, folder):
    for name, frame in zip(("history", "later"), layouts.wind_farm(), strict=True):
        (folder / name).mkdir()
        layout(frame, folder / name)
    config = folder / "monitor.toml"
    proposed = monitor("init", folder / "history")
    config.write_text(proposed.stdout)
    options = ["-c", config, "--model", folder / "model"]
    with patch.dict(os.environ, MONITOR_MODEL__N_BOOTSTRAP="6"):  # it is the reading that is tested
        fitted = monitor("fit", *options, folder / "history")
    scored = monitor("score", *options, "--json", folder / "later")
    return proposed, json.loads(scored.stdout), fitted.stderr + scored.stderr


def gist(scores):
    diagnoses = [(own["unit"], own["suspects"][0]["field"], own["since"]) for own in scores["diagnoses"]]
    return sorted({own["unit"] for own in scores["units"]}), diagnoses


@pytest.fixture(scope="module", autouse=True)
def logging_as_before():
    handlers = logging.root.handlers[:]
    yield
    logging.root.handlers[:] = handlers
    logging.getLogger("monitor").setLevel(logging.NOTSET)
    logging.captureWarnings(False)


@pytest.fixture(scope="module")
def of_tidy(tmp_path_factory):
    return gist(init_fit_and_score(layouts.tidy, tmp_path_factory.mktemp("tidy"))[1])


def test_the_tidy_table_gives_the_injected_fault(of_tidy):
    assert of_tidy == (layouts.UNITS, [("WTG03", "BearingTemp", "2024-10-27T01:00:00Z")])


@pytest.mark.parametrize("layout", layouts.LAYOUTS, ids=lambda layout: layout.__name__)
def test_every_layout_gives_what_the_tidy_table_gives(layout, of_tidy, tmp_path, monkeypatch):
    if layout is layouts.local_time:
        monkeypatch.setenv("MONITOR_RECORDS__TIMEZONE", "Europe/Berlin")
    proposed, scores, log = init_fit_and_score(layout, tmp_path)
    assert gist(scores) == of_tidy
    assert "Found 4 units: WTG01, WTG02, WTG03 and WTG04." in proposed.stderr
    assert "CHECK" not in proposed.stdout
    assert WARNINGS[layout] in log if layout in WARNINGS else "WARNING" not in log
    if layout in IN_CELSIUS:
        assert " °C too high" in scores["diagnoses"][0]["summary"]
