"""Real Prometheus and Alertmanager with the shipped configuration, and a webhook that takes the notifications."""

import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlencode

import yaml

from benchmarks.common import ROOT
from tests.support import program
from tools.daemon import http_get, wait_for
from tools.kafka import free_port

PROMETHEUS = ROOT / "deploy" / "prometheus"


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def start_webhook(cleanup, notifications):
    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            notifications.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    webhook = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Webhook))
    threading.Thread(target=webhook.serve_forever, daemon=True).start()
    cleanup.callback(webhook.shutdown)
    return f"http://127.0.0.1:{webhook.server_port}/"


def serve(cleanup, directory, executable, config, storage, *options):
    address = f"127.0.0.1:{free_port()}"
    path = directory / f"{storage}.yml"
    path.write_text(yaml.safe_dump(config))
    flags = [f"--config.file={path}", f"--web.listen-address={address}", f"--{storage}={directory / storage}", *options]
    process = cleanup.enter_context(subprocess.Popen([executable, *flags], stderr=subprocess.DEVNULL))
    cleanup.callback(process.kill)
    wait_for(lambda: http_get(f"http://{address}/-/ready")[0] == 200, executable)
    return address


def start_alertmanager(cleanup, directory, webhook):
    config = yaml.safe_load((PROMETHEUS / "alertmanager.yml").read_text())
    config["route"] |= {"group_wait": "1s", "group_interval": "1s"}
    config["receivers"][0]["webhook_configs"][0]["url"] = webhook
    executable = program("prometheus-alertmanager", "alertmanager")
    return serve(cleanup, directory, executable, config, "storage.path", "--cluster.listen-address=")


def start_prometheus(cleanup, directory, alertmanager, ports, rules=None):
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = rules or [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = [alertmanager]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [f"127.0.0.1:{port}" for port in ports]
    return serve(cleanup, directory, program("prometheus"), config, "storage.tsdb.path")


def query(prometheus, expression):
    status, text = http_get(f"http://{prometheus}/api/v1/query?{urlencode({'query': expression})}")
    assert status == 200, (expression, text)
    return [series for series in json.loads(text)["data"]["result"] if series["value"][1] != "NaN"]
