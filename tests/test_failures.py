"""A bug in a search for suspects, a sentence or a chart is logged and counted, and stops nothing."""

import json
import logging
from collections import Counter

import numpy as np
import pytest

from benchmarks.common import score
from benchmarks.faults import QUICK, fly
from monitor import failures
from monitor.commands import offline
from monitor.detect.alarms import Reason
from monitor.report.watch_list import Watched
from monitor.service.metrics import daemon_metrics
from monitor.service.status import DaemonStatus
from tests.support import write_csv


@pytest.fixture
def bug_in(monkeypatch):
    """Makes the named function raise. The failures are counted apart from those of other tests."""

    def broken(*_, **__):
        raise IndexError("a bug")

    with monkeypatch.context() as patches:
        patches.setattr(failures, "_counts", Counter())
        patches.setattr(failures, "_logged", set())
        yield lambda name: patches.setattr(name, broken)


@pytest.fixture(scope="module")
def flights():
    return fly(28_000, faulty=(1,), aircraft=2)


@pytest.mark.parametrize(
    ("part", "function"),
    [
        ("search", "monitor.diagnose.suspects.described"),
        ("sentence", "monitor.diagnose.sentences._described"),
        ("chart", "monitor.report.evidence_chart._range"),
    ],
)
def test_score_goes_on_and_warns(part, function, bug_in, flights, model_directory, tmp_path, capsys, caplog):
    def scored():
        offline.score(QUICK, model_directory, [data], offline.Outputs(True, None, tmp_path / "report.html"))
        listed = json.loads(capsys.readouterr().out)
        return [(own["unit"], own["opened"], own["closed"]) for own in listed["verdicts"] + listed["diagnoses"]]

    data = write_csv(tmp_path / "in.csv", flights, QUICK)
    expected = scored()
    assert expected and "Internal failures" not in caplog.text
    bug_in(function)
    assert scored() == expected
    assert "SIM001" in (tmp_path / "report.html").read_text()

    count = failures.failure_counts()[part]
    assert count == sum(failures.failure_counts().values()) > 0
    assert f"Internal failures: {part} {count}." in caplog.text
    (logged,) = (own for own in caplog.records if own.levelno == logging.ERROR)
    assert logged.exc_info[0] is IndexError
    assert f'monitor_internal_failures_total{{part="{part}"}} {count}.0' in daemon_metrics(DaemonStatus(QUICK)).decode()


def test_a_diagnosis_keeps_its_suspect_when_a_later_search_fails(bug_in, flights, model):
    def batches():
        yield flights[:4000]
        bug_in("monitor.diagnose.suspects.described")
        yield flights[4000:]

    _, replay = score(QUICK, [model], batches())
    (diagnosis,) = replay.view().diagnoses
    assert failures.failure_counts()["search"] > 0
    assert (diagnosis.first_suspect, diagnosis.closed) == ("longitudinal_accel", None)


@pytest.mark.parametrize("since", [np.inf, -np.inf, np.nan, 1e300])
def test_a_time_that_no_calendar_has_is_unknown(since):
    listed = Watched("pump", "flow", since, Reason.HIGH, 2.0, 0.7).as_json()
    assert listed["since"] is None
    assert listed["summary"] == "flow may be reading about 2 too high, since an unknown time"
