"""The shipped rules, Alertmanager configuration and dashboards, on real Kafka, Prometheus and Alertmanager."""

import json
import re
import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import yaml

from benchmarks.common import ROOT
from benchmarks.faults import QUICK, drain
from monitor.offline.history import fit_on_history
from monitor.settings import Settings
from monitor.simulate.airline import Airline, low_accelerometer
from monitor.store.models import save_models
from tests.product.servers import PROMETHEUS, query, run, start_alertmanager, start_prometheus, start_webhook
from tests.support import program
from tools import dashboards
from tools.daemon import Deployment, http_get, wait_for

FAULTY = "SIM003"
# The accelerometer is a feature of both targets, so its fault gives two verdicts.
FAN_SPEED = {"name": "fan_speed", "features": ["airspeed", "altitude", "longitudinal_accel", "gross_weight"]}
OIL = {"name": "oil_temperature", "features": ["fan_speed", "air_temperature"], "memory": True}
SETTINGS = Settings(**QUICK.model_dump() | {"targets": [QUICK.targets[0], FAN_SPEED, OIL]})


@pytest.fixture(scope="module")
def stack(broker, tmp_path_factory):
    """A simulated fleet is learned and then watched. After a while, one aircraft's accelerometer begins to read low."""
    directory = tmp_path_factory.mktemp("alerts")
    airline = Airline(SETTINGS, 16, seed=1)
    save_models(directory, fit_on_history(SETTINGS, [airline.advance(7200)], 1, time.time()))
    notifications = []
    with ExitStack() as cleanup:
        deployment = cleanup.enter_context(Deployment(broker, directory, SETTINGS))
        daemon = deployment.start("--model", directory).ready()
        alertmanager = start_alertmanager(cleanup, directory, start_webhook(cleanup, notifications))
        prometheus = start_prometheus(cleanup, directory, alertmanager, [daemon.port])
        wait_for(lambda: query(prometheus, "monitor_ready"), "the first scrape")
        sent = 0
        # The aircraft's own normal takes about two hours of flight to learn. Until then, a fault may count as `fleet`.
        for fault, seconds in ((None, 9000), (low_accelerometer(3), 1800), (low_accelerometer(3), 1800)):
            airline.fault = fault
            batch = airline.advance(seconds)
            deployment.send(batch)
            sent += len(batch)
            drain(deployment, sent)
        daemon.wait(lambda: notifications, "a notification")
        servers = {"daemon": daemon, "prometheus": prometheus, "alertmanager": alertmanager}
        yield SimpleNamespace(**servers, notifications=notifications, airline=airline, deployment=deployment, sent=sent)


def alerts(stack, *matchers):
    """The names of those that Alertmanager has, and does not hold back."""
    command = [program("amtool"), f"--alertmanager.url=http://{stack.alertmanager}", "--output=json"]
    listed = json.loads(run(*command, "alert", "query", "--active", *matchers))
    return sorted(alert["labels"]["alertname"] for alert in listed)


def firing_alerts(stack):
    ours = [own for own in stack.notifications if own["commonLabels"]["job"] == "fleet-monitor"]
    return [alert for own in ours for alert in own["alerts"] if alert["status"] == "firing"]


def test_one_fault_notifies_as_the_daemon_has_decided(stack):
    verdicts = sum(entry["verdict"] == "anomalous" for entry in stack.daemon.units())
    firing = [*verdicts * ["FleetUnitAnomalous"], "FleetUnitDiagnosed"]
    wait_for(lambda: alerts(stack, "job=fleet-monitor") == firing, "an alert for each verdict, and the unit's", 30)
    time.sleep(4)  # several times group_wait and group_interval, in which any further notification would come
    (diagnosis,) = json.loads(stack.daemon.get("/api/diagnoses")[1])["diagnoses"]
    published = stack.deployment.events("alert")
    assert {event["id"] for event in published} == {diagnosis["id"]}
    assert 1 <= len(firing_alerts(stack)) <= len(published) <= 2  # a warning may have been critical at the next scrape
    alert = firing_alerts(stack)[-1]
    assert alert["labels"] == {
        "alertname": "FleetUnitDiagnosed",
        "job": "fleet-monitor",
        "unit": FAULTY,
        "id": diagnosis["id"],
        "severity": published[-1]["severity"],
        "scope": "unit",
    }
    sentence = rf"{FAULTY}: longitudinal_accel reads about 0\.0\d+.* too low \(.* instead of .*\), since 2026-"
    assert re.match(sentence, alert["annotations"]["summary"])
    assert f"<h1>{FAULTY}: longitudinal_accel</h1>" in http_get(alert["annotations"]["page"])[1]


def test_the_api_and_the_metrics_give_the_same_diagnosis(stack):
    (diagnosis,) = json.loads(stack.daemon.get("/api/diagnoses")[1])["diagnoses"]
    assert (diagnosis["unit"], diagnosis["closed"]) == (FAULTY, None)
    assert diagnosis["targets"] in (["fan_speed"], ["fan_speed", "fuel_flow"])  # the second is near its limit
    (info,) = stack.daemon.samples("monitor_unit_diagnosis_info")
    assert info.labels == {"unit": FAULTY, "suspect": "longitudinal_accel", "basis": "own"}
    assert stack.daemon.total("monitor_unit_diagnosis_offset") == diagnosis["suspects"][0]["offset"] < 0


def test_promtool_finds_the_metrics_clean(stack):
    assert run(program("promtool"), "check", "metrics", input=stack.daemon.get("/metrics")[1]) == ""


def test_the_metrics_reference_is_complete(stack):
    exported = set(re.findall(r"^# TYPE (monitor_\w+)", stack.daemon.get("/metrics")[1], re.MULTILINE))
    assert exported == set(re.findall(r"^\| `(monitor_\w+)`", (ROOT / "docs" / "metrics.md").read_text(), re.MULTILINE))


def test_every_dashboard_query_returns_data(stack):
    variables = {"$job": "fleet-monitor", "$target": "fuel_flow", "$unit": FAULTY}
    variables |= {"$__rate_interval": "10m", "$__range": "6h"}
    boards = [json.loads(path.read_text()) for path in dashboards.DIRECTORY.glob("*.json")]
    queries = [target["expr"] for board in boards for panel in board["panels"] for target in panel["targets"]]
    lookups = [own["query"] for board in boards for own in board["templating"]["list"] if own["type"] == "query"]
    queries += [re.sub(r"label_values\((.*), (\w+)\)", r"count by (\2) (\1)", lookup) for lookup in lookups]
    assert len(queries) > 40

    for template in queries:
        expression = re.sub(r"\$\w+", lambda match: variables[match[0]], template)
        # No unit need be on the watch list here, or unwatched. The series that stands in has their unit and target.
        expression = re.sub("monitor_unit_(un)?watched_since", "monitor_unit_anomalous_since", expression)
        expression = expression.replace('unit=""', 'unit!=""')  # nor need there be an incident
        wait_for(lambda own=expression: query(stack.prometheus, own), f"data for {expression}", 20)


@pytest.mark.parametrize(
    ("source", "left"),
    [("FleetMonitorDown", []), ("FleetIncident", ["covered", "other"])],
)
def test_which_alerts_hold_back_a_unit(stack, source, left):
    add = [program("amtool"), f"--alertmanager.url=http://{stack.alertmanager}", "alert", "add", f"job={source}"]
    units = ["covered", "other"]
    for unit in units:
        run(*add, "alertname=FleetUnitDiagnosed", f"unit={unit}", "scope=unit")

    def active():
        return [unit for unit in units if alerts(stack, f"job={source}", "scope=unit", f"unit={unit}")]

    assert active() == units
    run(*add, f"alertname={source}", "target=t")
    time.sleep(1)
    wait_for(lambda: active() == left, "the inhibition", 20)


def test_a_new_fault_on_a_diagnosed_unit_is_an_alert_of_its_own(stack):
    """It changes the stack, so it comes after the others that use it."""
    before = len(firing_alerts(stack))
    batch = stack.airline.advance(3600)
    batch.values[batch.unit == FAULTY, SETTINGS.fields.index("oil_temperature")] += 12
    stack.deployment.send(batch)
    drain(stack.deployment, stack.sent + len(batch))
    stack.daemon.wait(lambda: len(firing_alerts(stack)) > before, "a second notification")
    time.sleep(4)
    listed = json.loads(stack.daemon.get("/api/diagnoses")[1])["diagnoses"]
    ids = {own["field"]: own["id"] for own in listed}
    assert ids.keys() == {"longitudinal_accel", "oil_temperature"}
    for alert in firing_alerts(stack)[before:]:
        assert (alert["labels"]["unit"], alert["labels"]["id"]) == (FAULTY, ids["oil_temperature"])
        assert re.match(rf"{FAULTY}: oil_temperature reads about 1\d.* too high", alert["annotations"]["summary"])


def test_the_rules_of_release_0_3_still_fire(stack, tmp_path):
    rules = [str(ROOT / "tests" / "released" / "format-3" / "rules.yml")]
    with ExitStack() as cleanup:
        alertmanager = start_alertmanager(cleanup, tmp_path, start_webhook(cleanup, received := []))
        start_prometheus(cleanup, tmp_path, alertmanager, [stack.daemon.port], rules)

        def diagnosed():
            return [alert for own in received for alert in own["alerts"] if alert["labels"].get("basis") == "own"]

        alert = wait_for(diagnosed, "the earlier rule's notification")[0]
    assert (alert["labels"]["alertname"], alert["labels"]["unit"]) == ("FleetUnitDiagnosed", FAULTY)
    assert re.match(rf"{FAULTY}: \w+ reads about", alert["annotations"]["summary"])


def test_each_alert_fires_stays_quiet_and_has_a_runbook():
    run(program("promtool"), "test", "rules", PROMETHEUS / "rules.test.yml")
    files = [
        yaml.safe_load((PROMETHEUS / name).read_text()) for name in ("rules.yml", "rules-silent.yml", "rules.test.yml")
    ]
    alerts = [rule for file in files[:2] for rule in file["groups"][0]["rules"] if "alert" in rule]
    tested = {
        (case["alertname"], bool(case["exp_alerts"])) for test in files[2]["tests"] for case in test["alert_rule_test"]
    }
    assert tested == {(rule["alert"], fires) for rule in alerts for fires in (True, False)}
    for rule in alerts:
        assert f"\n## {rule['alert']}\n" in (ROOT / "docs" / "runbook.md").read_text()
        assert "severity" in rule["labels"] or "monitor_alert" in rule["expr"]
        assert rule["annotations"]["runbook"].endswith(rule["alert"].lower())
