"""tests/test_mishaps.py has the variations. Here the same befalls a daemon on a real broker."""

import json
import signal
from dataclasses import replace
from itertools import pairwise

import pytest
from aiokafka.admin import NewPartitions
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.faults import drain
from benchmarks.faults.site import DAY, NAMES, SITE, START, fit_site, records, strays
from monitor.store.models import save_models
from tools.daemon import Deployment, as_messages, wait_for


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    directory = tmp_path_factory.mktemp("site")
    save_models(directory, fit_site())
    return directory


class Site(Deployment):
    sent = 0

    def feed(self, *batches):
        for batch in batches:
            self.send(batch)
            self.sent += len(batch)
        drain(self, self.sent)

    def say(self, *words):
        result = self.command(*words)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def story(self):
        kinds = ("diagnosis_opened", "diagnosis_closed")
        return sorted((own["unit"], own["type"], own.get("cause")) for own in self.events() if own["type"] in kinds)


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path, SITE, kafka={"commit_interval": 0.1}) as own:
        yield own


def diagnosed(*daemons):
    listed = (json.loads(daemon.get("/api/diagnoses")[1])["diagnoses"] for daemon in daemons)
    return sorted((own["unit"], own["since"], own["suspects"][0]["field"]) for diagnoses in listed for own in diagnoses)


def scored(*daemons):
    return sorted((own["unit"], own["scored"]) for daemon in daemons for own in daemon.units())


def test_wild_times_late_uploads_and_stray_names(site, model):
    site.reconfigure(records={"hold": 1}, limits={"units": 1000}, kafka={"partitions": 1})
    daemon = site.start("--model", model, "--pin")
    today = records(1, 1.5, M01=(1.1, 9))
    today.time[(today.unit == "M02").nonzero()[0][[10, 12]]] = 4.08e9
    yesterday = records(0, 0.5)
    site.feed(today[today.unit != "M03"], strays(3000), yesterday[yesterday.unit == "M01"])
    site.feed(records(1.5, 1.6, M01=(0, 9)))
    site.feed(records(1.6, 1.7, M01=(0, 9)))
    assert site.story() == [("M01", "diagnosis_opened", None)] and not site.events("drift_started")
    counts = dict(scored(daemon))
    assert (counts["M01"], counts["M02"]) == (counts["M04"] + 720, counts["M04"]) and counts["M03"] >= 144

    assert "This would forget 4 units: M20, M21, M22 and M23." in site.say("units", "forget", "M2*", "--dry-run")
    site.say("units", "forget", "request-*")
    site.say("units", "forget", "M01")
    daemon.wait(lambda: set(dict(scored(daemon))) == set(NAMES) - {"M01"}, "the others to be forgotten")
    assert site.story()[0] == ("M01", "diagnosis_closed", "forgotten")


def test_making_room_for_stray_names_hurries_no_verdict_past_the_other_partitions(site, model):
    site.reconfigure(limits={"units": 100}, kafka={"partitions": 4})
    daemon = site.start("--model", model, "--pin").ready()
    daemon.process.send_signal(signal.SIGSTOP)  # so that each partition gets many hours at once
    for hour in range(24):
        batch = records(hour / 24, (hour + 1) / 24)
        batch.values[:, -1] += 3 * (hour >= 8)
        for own in (batch, replace(batch[-50:], unit=strays(50, 50 * hour).unit)):
            site.send(own)
            site.sent += len(own)
    daemon.process.send_signal(signal.SIGCONT)
    site.feed()
    assert site.story() == []
    assert {dict(scored(daemon))[name] for name in NAMES} == {24 * 60}


@pytest.mark.parametrize("in_a_backlog", [False, True])
def test_a_step_of_every_unit(site, model, in_a_backlog):
    """Even in a backlog, where one partition is read long before another, no unit is blamed."""
    daemon = site.start("--model", model).ready()
    site.feed(records(0, 0.25))
    daemon.wait(lambda: daemon.samples("monitor_model_live_error"), "a look at the fleet")
    first_minutes = [] if in_a_backlog else range(364, 400, 4)
    for start, stop in pairwise([360, *first_minutes, *range(720, 14_400, 360)]):
        batch = records(start / 1440, stop / 1440)
        batch.values[:, -1] += 4
        site.feed(batch)
        if daemon.total("monitor_model_version") > 1:
            break
    daemon.wait(lambda: daemon.total("monitor_model_version") > 1, "a new model", 40)
    assert len(site.events("drift_started")) == 1 and diagnosed(daemon) == []
    assert site.events("diagnosis_opened") == []


def test_a_step_of_every_unit_while_the_daemon_is_down(site, model):
    """Some units are a day further when the others' records come. The one real fault must stay."""
    first = site.start("--model", model, "--pin")
    site.feed(records(0, 0.5, M01=(0.1, 9)))
    first.wait(lambda: first.samples("monitor_model_live_error"), "a look at the fleet")
    site.feed(records(0.5, 0.51, M01=(0, 9)))
    assert first.stop() == 0
    stepped = records(0.51, 1.5, M01=(0, 9))
    stepped.values[:, -1] += 4
    is_ahead = stepped.unit < "M09"
    second = site.start("--model", model, "--pin").ready()
    site.feed(stepped[is_ahead])
    assert [event["unit"] for event in site.events("diagnosis_opened")] == ["M01"]
    assert second.stop() == 0
    last = site.start("--model", model, "--pin").ready()
    site.feed(stepped[~is_ahead])
    assert [unit for unit, *_ in diagnosed(last)] == ["M01"]
    assert {event["cause"] for event in site.events("diagnosis_closed")} <= {"drift"}


def test_state_goes_with_the_units_to_new_partitions(site, model):
    site.reconfigure(fields={"y": {"tolerance": 3}})  # so that these young faults alert
    faults = dict.fromkeys(NAMES[:8], (0.1, 9))
    both = [site.start("--model", model, "--pin").ready() for _ in range(2)]
    site.feed(records(0, 0.3, **faults))
    site.say("units", "accept", "M00")
    site.say("units", "accept", "M01")
    wait_for(lambda: len(diagnosed(*both)) == 6, "the acceptances")
    before = site.story()
    assert "alert, warning: M02: y reads about" in both[0].log + both[1].log

    assert [daemon.stop() for daemon in both] == [0, 0]
    # Names that are simply new, in a backlog from before the change, must not pass for the change itself.
    # Some of those move too, before anything of them has been committed.
    for backlog in (strays(20), records(0.3, 0.4, **faults)):
        site.send(backlog)
        site.sent += len(backlog)
    site.admin(lambda admin: admin.create_partitions({site.topics.input: NewPartitions(3)}))
    wait_for(lambda: site.partitions() == 3, "the new partition")
    both = [site.start("--model", model, "--pin") for _ in range(2)]
    site.feed(replace(strays(20), time=strays(20).time + 60), records(0.4, 0.8, **faults))
    whole = [(name, 1152) for name in NAMES] + [(name, 2) for name in sorted(strays(20).unit)]
    wait_for(lambda: scored(*both) == whole, "each unit in one place, with all its counts", 30)
    assert site.story() == before and [unit for unit, *_ in diagnosed(*both)] == NAMES[2:8]
    assert "units have come from partition" in both[0].log + both[1].log
    assert sum(daemon.total("monitor_expired_units_total") for daemon in both) == 0


def test_a_logger_that_repeats_and_a_field_that_stops_are_unwatched_across_a_restart(site, model):
    first = site.start("--model", model, "--pin")
    batch = records(0, 0.3)
    is_later = batch.time >= START + 0.1 * DAY
    repeating = is_later & (batch.unit == "M01")
    batch.values[repeating] = batch.values[repeating][0]
    batch.values[is_later & (batch.unit == "M02"), 0] = float("nan")
    site.feed(batch)
    assert first.stop() == 0

    second = site.start("--model", model, "--pin").ready()
    causes = {own["unit"]: own["cause"] for own in json.loads(second.get("/api/diagnoses")[1])["unwatched"]}
    assert causes == {"M01": "the logger repeats its last record", "M02": "x is missing"}
    exported = second.samples("monitor_unit_unwatched_since_timestamp_seconds")
    assert {sample.labels["unit"] for sample in exported} == causes.keys()
    site.feed(records(0.3, 0.35))
    assert sorted(event["unit"] for event in site.events("unwatched_ended")) == ["M01", "M02"]
    assert site.story() == []


def test_an_answer_is_an_event_and_outlasts_a_restart(site, model):
    site.reconfigure(fields={"y": {"tolerance": 3}})
    first = site.start("--model", model, "--pin")
    site.feed(records(0, 0.3, M01=(0.1, 9)))
    (alert,) = json.loads(site.say("alerts", "list", "--json"))["alerts"]
    site.say("alerts", "ack", alert["id"], "--note", "WO-1234")
    first.wait(lambda: not first.samples("monitor_alert"), "the acknowledgement")
    assert first.stop() == 0

    second = site.start("--model", model, "--pin").ready()
    site.feed(records(0.3, 0.5, M01=(0, 9)))
    (shown,) = json.loads(second.get("/api/diagnoses")[1])["diagnoses"]
    assert (shown["id"], shown["status"], shown["note"]) == (alert["id"], "acknowledged", "WO-1234")
    assert "WO-1234" in [event["note"] for event in site.events("diagnosis_updated")]
    before = len(site.events("alert"))
    site.say("alerts", "reopen", alert["id"])
    second.wait(lambda: second.samples("monitor_alert"), "the alert")
    assert len(site.events("alert")) == before + 1


def test_a_setting_that_is_taken_back_loses_nothing(site, model):
    faults = {"M00": (0.1, 9), "M01": (0.1, 9)}
    first = site.start("--model", model, "--pin")
    site.feed(records(0, 0.3, **faults))
    site.say("units", "accept", "M00")
    before = first.wait(lambda: len(diagnosed(first)) == 1 and diagnosed(first), "the acceptance")
    assert first.stop() == 0

    site.reconfigure(records={"active_when": {"x": {"above": 0}}})
    assert "set aside all counts, evidence and acceptances of y, and close 1 open verdict." in site.say("check")
    for _ in range(2):  # it outlasts a restart too
        other = site.start().ready()
        site.feed(strays(100, site.sent))
        assert (diagnosed(other), other.stop()) == ([], 0)

    site.reconfigure(records={"active_when": {}})
    assert "An earlier state would come back for y." in site.say("check")
    last = site.start("--model", model, "--pin")
    site.feed(records(0.3, 0.6, **faults))
    assert diagnosed(last) == before == [("M01", "2023-11-15T02:24:00Z", "y")]
    assert scored(last)[:24] == [(name, 864) for name in NAMES]
    opened, again = [event for event in site.events("diagnosis_opened") if event["unit"] == "M01"]
    assert (again["diagnosis"], again["opened"]) == (opened["diagnosis"], opened["opened"])
    assert "comes and goes" not in again["summary"]


def test_new_units_are_refused_before_the_memory_runs_out(site):
    site.reconfigure(limits={"memory_mb": 48}, training={"enabled": False})
    daemon = site.start()
    site.feed(strays(1500))
    assert daemon.total("monitor_units") == 1000
    assert "limits.memory_mb" in site.dead_letters()[0]["detail"]


def test_no_bytes_that_a_broker_accepts_stop_the_daemon(site, model):
    good = [value for _, value in as_messages(records(0, 0.01), SITE)]
    anything = st.none() | st.binary(max_size=30)
    starts = st.sampled_from([b"", b"\0", b"{", b"\3\0", b'{"unit": "a", "x": 1, "y": 2', b"m,unit=a x=1,y=2 "])
    values = st.none() | st.sampled_from(good) | st.builds(bytes.__add__, starts, st.binary(max_size=30))
    names = st.binary(max_size=8) | st.just(b"__value_schema_id")
    timestamps = st.integers(-(2**60), int(1000 * (START + DAY))) | st.just(-1)
    messages = []

    @settings(max_examples=400)
    @given(anything, values, st.lists(st.tuples(names, anything), max_size=3), timestamps)
    def collect(key, value, headers, timestamp):
        messages.append((key, value, headers, timestamp))

    collect()
    site.reconfigure(records={"time": []}, fields={"unit": {"from": ["unit", "header:unit"]}}, kafka={"partitions": 1})
    site.produce_raw([(b"M00", good[0], [(b"\xff", b"")], -1)])
    for start in range(0, len(messages), 50):
        site.produce_raw(messages[start : start + 50], compression=[None, "gzip"][start // 50 % 2])
    daemon = site.start("--model", model, "--pin")
    daemon.wait(lambda: site.committed() == len(messages) + 1, "all messages")
    outcomes = [daemon.total(f"monitor_{name}_total") for name in ("records", "dead_letters", "skipped")]
    assert outcomes[0] > 30 and outcomes[1] > 30 and sum(outcomes) >= len(messages) + 1
    assert daemon.stop() == 0 and site.command("check").returncode in (0, 2)
    assert site.start("--model", model, "--pin").ready().total("monitor_reconnects_total") == 0
