"""--state, on the simulated pumps of one site. The shared thermometer fails, and so does one pump's bearing."""

import json
import os
import re
import sqlite3
import subprocess
import time
from collections import Counter
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as limits
from hypothesis import strategies as st

from benchmarks.common import batch_of
from monitor.alerts.publishing import alerts_among
from monitor.errors import InputError
from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.offline.stored import StoredReplay
from monitor.store.database import FILE, Database
from monitor.store.models import save_models
from monitor.store.seen import Seen, in_whole_moments
from tests.alerts import site
from tests.detect.fleet import records
from tests.support import monitor, small
from tools.daemon import MONITOR, Daemon, write_config

SETTINGS = site.settings()
models = cache(site.fit)


@cache
def table():
    return site.with_error(site.recent("offset"), site.history()["unit"].iloc[0], site.BEARING, 8, first=35)


def between(first, last):
    days = site.days(table())
    return table()[(days >= first) & (days < last)]


def one_run(directory, frame, settings=SETTINGS, commits=True):
    """The replay, and its alerts."""
    with closing(Database(directory, is_writer=True)) as database:
        replay = StoredReplay(database, settings, Log(), keeps_all=True)
        replay.begin({model.key: model for model in models()}, None)
        list(replay.run([batch_of(settings, frame)]))
        with replay.committed() if commits else nullcontext([]) as events:
            return replay, alerts_among(events)


def test_a_week_at_a_time_gives_the_alerts_of_one_run_whatever_is_lost_or_repeated(tmp_path):
    whole = site.replayed(models(), table())
    alerts = []
    counts = Counter()
    for week in range(9):
        one_run(tmp_path, between(7 * week, 7 * week + 10), commits=False)
        replay, new = one_run(tmp_path, between(7 * week - 2, 7 * week + 7))
        alerts += new
        counts += replay.counts
    assert alerts == site.alerts(whole) and {bool(alert["unit"]) for alert in alerts} == {True, False}
    assert counts == whole.counts
    assert one_run(tmp_path, table())[0].skipped == {"seen_before": len(table())}


def test_events_come_again_until_someone_has_been_told(tmp_path):
    with closing(Database(tmp_path, is_writer=True)) as database:
        replay = StoredReplay(database, SETTINGS, Log())
        replay.begin({model.key: model for model in models()}, None)
        list(replay.run([batch_of(SETTINGS, table())]))
        with pytest.raises(BrokenPipeError), replay.committed() as events:
            untold = alerts_among(events)
            raise BrokenPipeError
    assert one_run(tmp_path, table())[1] == untold != []
    assert one_run(tmp_path, table())[1] == []


def test_a_new_tolerance_grades_what_is_open_anew(tmp_path):
    lax = site.settings(fields={site.BEARING: {"tolerance": 50}})
    assert [alert for alert in one_run(tmp_path, table(), lax)[1] if alert["unit"]] == []
    assert [alert["field"] for alert in one_run(tmp_path, table())[1]] == [site.BEARING]


@limits(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 40), st.integers(1, 30)), max_size=6))
def test_each_record_is_new_once_in_any_order_of_overlapping_exports(tmp_path_factory, exports):
    """Each second has two records of each unit, and each export has every row twice."""
    batch = Batch.join([records(unit, 40, seed) for seed, unit in enumerate("aabb")])
    with closing(Database(tmp_path_factory.mktemp("seen"), is_writer=True)) as database:
        taken = []
        for first, seconds, rows in [*exports, (0, 40, 1000)]:
            export = Batch.join([batch, batch])
            export = export[(export.time - 1e9 >= first) & (export.time - 1e9 < first + seconds)]
            export = export[np.argsort(export.time, kind="stable")]
            seen = Seen(database, small())
            for piece in in_whole_moments(export[at : at + rows] for at in range(0, len(export), rows)):
                taken += piece.values[seen.new_among(piece), 0].tolist()
            seen.save()
    assert sorted(taken) == sorted(batch.values[:, 0])


def test_units_of_one_name_in_two_groups_are_two(tmp_path):
    batch = records("a", 5, 0)
    with closing(Database(tmp_path, is_writer=True)) as database:
        seen = Seen(database, small(records={"group": "site"}))
        new = [seen.new_among(replace(batch, group=np.full(5, group, object))).sum() for group in ("x", "y", "x")]
    assert new == [5, 5, 0]


def test_stored_marks_keep_their_meaning(tmp_path):
    with closing(Database(tmp_path, is_writer=True)) as database:
        seen = Seen(database, small())
        seen.new_among(records("a", 1, 0))
        seen.save()
        assert [marks.hex() for marks in database.marks(0, 2e9)] == ["839d766093aec898"]


def test_a_second_writer_and_a_damaged_or_newer_file_are_refused(tmp_path):
    with closing(Database(tmp_path, is_writer=True)), pytest.raises(InputError, match=f"process {os.getpid()}"):
        Database(tmp_path, is_writer=True)
    with closing(sqlite3.connect(tmp_path / FILE)) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match=r"left as it is.*upgrade"):
        Database(tmp_path)
    (tmp_path / FILE).write_bytes(b"no database" * 100)
    with pytest.raises(InputError, match="left as it is"):
        Database(tmp_path)
    with pytest.raises(InputError, match="holds no state"):
        Database(tmp_path / "elsewhere")


@pytest.fixture
def options(tmp_path):
    """Those of every command, and then those that give the model."""
    save_models(tmp_path, models())
    config = write_config(tmp_path / "monitor.toml", site.settings(training={"enabled": True, "every": "1000d"}))
    return ["-c", config, "--state", tmp_path / "state"], ["--model", tmp_path]


def test_nightly_runs_with_kills_and_an_acknowledgement(tmp_path, options):
    common, model = options
    alerts = []
    for number, (first, last) in enumerate([(0, 20), (15, 45), (45, 61)]):
        between(first, last).to_csv(tmp_path / "night.csv", index=False)
        command = ["score", *common, *model, "--json", tmp_path / "night.csv"]
        with subprocess.Popen([*MONITOR, *map(str, command)], stderr=subprocess.PIPE, stdout=subprocess.PIPE) as run:
            run.stderr.readline()  # its summary, which comes just before the commit
            time.sleep(0.01 * number)
            run.kill()
            printed = run.stdout.read()
        outputs = [printed] if printed.endswith(b"\n") else []
        for output in (*outputs, monitor(*command).stdout):
            alerts += [alert for alert in json.loads(output)["alerts"] if alert not in alerts]
    assert alerts == site.alerts(site.replayed(models(), table()))

    (alert,) = json.loads(monitor("alerts", "list", *common, "--json").stdout)["alerts"]
    assert "Did you mean" in monitor("alerts", "ack", *common, alert["id"][:-1], code=2).stderr
    monitor("alerts", "ack", *common, alert["id"], "--note", "WO-1234 \x1b[2J")
    assert "acknowledged" in (listed := monitor("alerts", "list", *common).stdout) and "WO-1234 \\x1b[2J" in listed
    again = json.loads(monitor(*command).stdout)
    assert again["alerts"] == [] and alert["id"] in [own["id"] for own in again["diagnoses"] if own["note"]]

    def reported(*span):
        printed = monitor("report", *common, *span, tmp_path / "report.html").stdout
        return int(re.search(r": (\d+) alert", printed)[1]), (tmp_path / "report.html").read_text()

    first_day, last_day = alerts[0]["time"][:10], alerts[-1]["time"][:10]
    count, page = reported("--from", first_day, "--to", last_day)
    assert count == len(alerts) and "1 acknowledged, 1 ended." in page and "WO-1234" in page
    assert reported("--from", first_day, "--to", first_day)[0] == 1
    assert "--from is later" in monitor("report", *common, "--from", last_day, "--to", first_day, code=2).stderr


def test_the_terminal_tells_which_alerts_are_new(tmp_path, options):
    common, model = options
    table().to_parquet(tmp_path / "all.parquet")
    first, again = (monitor("score", *common, *model, tmp_path / "all.parquet").stdout for _ in range(2))
    assert first.partition("New alerts: ")[2].count(site.BEARING) and again.endswith("New alerts: 0\n")


def test_a_daemon_follows_a_folder_retrains_and_obeys_across_a_kill(tmp_path, options):
    common, model = options
    (folder := tmp_path / "in").mkdir()
    frame = site.with_error(site.recent(), site.history()["unit"].iloc[0], site.BEARING, 8, first=5)
    frame = frame[site.days(frame) < 10].dropna()
    text = frame.to_csv(index=False)
    rows = len(frame)

    def started():
        return Daemon(["run", *common, *model, "--follow", "--files", folder], tmp_path).ready()

    def scored(daemon):
        return sum(sample.value for sample in daemon.samples("monitor_unit_scored_total")) / len(SETTINGS.targets)

    daemon = started()
    try:
        half = text.index("\n", len(text) // 2) - 3  # within the last number of a row
        (folder / "a.csv").write_text(text[:half])
        (folder / "b.parquet").write_bytes(frame[:500].to_parquet()[:500])
        daemon.wait(lambda: scored(daemon) == text[:half].count("\n") - 1, "the whole lines", 60)
        assert (
            "b.parquet" in daemon.log
            and "in use by process" in monitor("score", *common, *model, folder / "a.csv", code=2).stderr
        )
        (folder / "a.csv").write_text(text)
        frame[:500].to_parquet(folder / "b.parquet")
        daemon.wait(lambda: scored(daemon) == rows and daemon.samples("monitor_alert"), "the rest")

        (alert,) = [sample.labels for sample in daemon.samples("monitor_alert") if sample.labels["unit"]]
        monitor("alerts", "dismiss", *common, alert["id"], "--note", "<b>harmless</b>")
        daemon.wait(lambda: "Dismissed: &lt;b&gt;harmless" in daemon.get("/")[1], "the note")
        daemon.process.kill()
        daemon.process.wait()

        daemon = started()
        monitor("models", "retrain", *common, "--target", site.OIL)
        daemon.wait(lambda: daemon.total("monitor_training_decisions_total"), "a fit")
        assert scored(daemon) == rows and alert not in [sample.labels for sample in daemon.samples("monitor_alert")]
        monitor("units", "accept", *common, alert["unit"])
        daemon.wait(lambda: not daemon.total("monitor_unit_anomalous"), "the acceptance")
        assert daemon.stop() == 0
    finally:
        daemon.process.kill()
    assert len(json.loads(monitor("models", "list", *common, "--json").stdout)["models"]) >= len(SETTINGS.targets)
    with closing(Database(tmp_path / "state", is_writer=True)) as database:
        replay = StoredReplay(database, site.settings(training={"enabled": True}), Log())
        assert all(len(sample) > rows / 4 for sample in replay.scheduler.samples.values()) and replay.scheduler.samples
