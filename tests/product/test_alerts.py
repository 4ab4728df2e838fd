"""The shipped rules, Alertmanager configuration and dashboards, on real Kafka, Prometheus and Alertmanager."""

import json
import re
import subprocess
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml

from benchmarks.common import ROOT
from benchmarks.faults import QUICK
from tests.support import program
from tools import dashboards
from tools.daemon import Daemon, Deployment, http_get, wait_for
from tools.kafka import free_port

PROMETHEUS = ROOT / "deploy" / "prometheus"


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def stack(broker, model_directory, tmp_path_factory):
    directory, received = tmp_path_factory.mktemp("alerts"), []

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"])
            self.send_response(200)
            self.end_headers()

    with ExitStack() as cleanup:

        def serve(executable, config, storage, *options):
            address, path = f"127.0.0.1:{free_port()}", directory / f"{storage}.yml"
            path.write_text(yaml.safe_dump(config))
            flags = [
                f"--config.file={path}",
                f"--web.listen-address={address}",
                f"--{storage}={directory / storage}",
                *options,
            ]
            process = cleanup.enter_context(subprocess.Popen([executable, *flags], stderr=subprocess.DEVNULL))
            cleanup.callback(process.kill)
            wait_for(lambda: http_get(f"http://{address}/-/ready")[0] == 200, executable)
            return address

        webhook = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Webhook))
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        cleanup.callback(webhook.shutdown)
        deployment = cleanup.enter_context(Deployment(broker, directory, QUICK))
        daemon = deployment.start("--model", model_directory).ready()
        deployment.daemons.append(Daemon(["simulate", "-c", deployment.config, "--speed", 200], directory))

        config = yaml.safe_load((PROMETHEUS / "alertmanager.yml").read_text())
        config["route"] |= {"group_wait": "1s", "group_interval": "1s"}
        config["receivers"][0]["webhook_configs"][0]["url"] = f"http://127.0.0.1:{webhook.server_port}/"
        alertmanager = serve(
            program("prometheus-alertmanager", "alertmanager"), config, "storage.path", "--cluster.listen-address="
        )
        config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
        config |= {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(PROMETHEUS / name) for name in config["rule_files"]],
        }
        config["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = [alertmanager]
        config["scrape_configs"][0]["static_configs"][0]["targets"] = [f"127.0.0.1:{daemon.port}"]
        prometheus = serve(program("prometheus"), config, "storage.tsdb.path")
        daemon.wait(lambda: len({alert["labels"].get("unit") for alert in received}) >= 2, "two alerts at the webhook")
        yield SimpleNamespace(daemon=daemon, received=received, prometheus=prometheus, alertmanager=alertmanager)


def test_faulty_aircraft_reach_the_webhook(stack):
    summaries = [alert["annotations"]["summary"].split(", suspect ") for alert in stack.received]
    assert {verdict for verdict, _ in summaries} == {
        f"{unit}: fuel_flow is anomalous (high)" for unit in ("SIM013", "SIM026")
    }
    assert all("longitudinal_accel" in suspects.split(" or ") for _, suspects in summaries), summaries


def test_promtool_finds_the_metrics_clean(stack):
    assert run(program("promtool"), "check", "metrics", input=stack.daemon.get("/metrics")[1]) == ""


def test_the_metrics_reference_is_complete(stack):
    exported = set(re.findall(r"^# TYPE (monitor_\w+)", stack.daemon.get("/metrics")[1], re.MULTILINE))
    assert exported == set(re.findall(r"^\| `(monitor_\w+)`", (ROOT / "docs" / "metrics.md").read_text(), re.MULTILINE))


def test_every_dashboard_query_returns_data(stack):
    variables = {"$job": "fleet-monitor", "$target": "fuel_flow", "$unit": "SIM013", "$__rate_interval": "1m"}
    boards = [json.loads(path.read_text()) for path in dashboards.DIRECTORY.glob("*.json")]
    queries = [target["expr"] for board in boards for panel in board["panels"] for target in panel["targets"]]
    lookups = [own["query"] for board in boards for own in board["templating"]["list"] if own["type"] == "query"]
    queries += [re.sub(r"label_values\((.*), (\w+)\)", r"count by (\2) (\1)", lookup) for lookup in lookups]
    assert len(queries) > 40

    def values(query):
        query = re.sub(r"\$\w+", lambda match: variables[match[0]], query)
        status, text = http_get(f"http://{stack.prometheus}/api/v1/query?{urlencode({'query': query})}")
        assert status == 200, (query, text)
        return [series for series in json.loads(text)["data"]["result"] if series["value"][1] != "NaN"]

    for query in queries:
        wait_for(lambda query=query: values(query), f"data for {query}", 20)


@pytest.mark.parametrize("source", ["FleetDrift", "FleetMonitorDown"])
def test_drift_and_daemon_alerts_inhibit_unit_alerts(stack, source):
    amtool = [program("amtool"), f"--alertmanager.url=http://{stack.alertmanager}", "alert"]

    def active():
        return run(*amtool, "query", "--active", f"job={source}", "scope=unit")

    run(*amtool, "add", "alertname=FleetUnitAnomalous", f"job={source}", "target=t", "scope=unit")
    assert "FleetUnitAnomalous" in active()
    run(*amtool, "add", f"alertname={source}", f"job={source}", "target=t")
    wait_for(lambda: "FleetUnitAnomalous" not in active(), "the inhibition", 20)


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
        assert rule["labels"]["severity"] and rule["annotations"]["runbook"].endswith(rule["alert"].lower())
