"""A site's frozen sensor, through real Kafka, Prometheus and Alertmanager."""

import json
import re
import time
from contextlib import ExitStack
from urllib.parse import urlencode
from urllib.request import Request

import pytest

from benchmarks.common import batch_of
from benchmarks.faults import drain
from benchmarks.shared_site import FAULTY_UNIT
from monitor.store.models import save_models
from tests.alerts import site
from tests.product.servers import query, start_alertmanager, start_prometheus, start_webhook
from tools.daemon import Deployment, http_get, wait_for
from tools.kafka import free_port

SETTINGS = site.settings()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    directory = tmp_path_factory.mktemp("site")
    models = site.fit()
    save_models(directory, models)
    return directory, models


@pytest.mark.parametrize("way", ["live", "backlog", "backlog in which it thaws"])
def test_a_frozen_sensor_gives_one_notification_and_a_restart_none(broker, tmp_path, fitted, way):
    table = site.recent("frozen")
    table = table[site.days(table).between(10, 50 if "thaws" in way else 30)]
    batch = batch_of(SETTINGS, table)
    later = len(batch) - 3000
    notifications = []
    port = free_port()
    with ExitStack() as cleanup:
        deployment = cleanup.enter_context(Deployment(broker, tmp_path, SETTINGS, kafka={"partitions": 4}))
        alertmanager = start_alertmanager(cleanup, tmp_path, start_webhook(cleanup, notifications))
        prometheus = start_prometheus(cleanup, tmp_path, alertmanager, [port])

        def start():
            return deployment.start("--model", fitted[0], env={"MONITOR_HTTP__PORT": str(port)})

        if way == "live":
            daemon = start()
            for first in range(0, later, 1440):
                deployment.send(batch[first : min(first + 1440, later)])
                drain(deployment, min(first + 1440, later))
        else:
            deployment.send(batch[:later])
            daemon = start()
            drain(deployment, later)
        daemon.wait(lambda: notifications, "a notification")

        daemon.kill()
        daemon = start()
        deployment.send(batch[later:])
        drain(deployment, len(batch))
        wait_for(lambda: query(prometheus, "monitor_ready == 1"), "a scrape after the restart")
        time.sleep(4)  # several times group_wait and group_interval
        published = deployment.events("alert")
        assert len(published) == 1, [(own["time"], own["summary"]) for own in published]
        (event,) = published

    (notification,) = notifications
    (alert,) = notification["alerts"]
    assert (alert["labels"]["alertname"], alert["labels"]["id"]) == ("FleetIncident", event["id"])
    assert alert["annotations"]["summary"].startswith(f"{site.AIR}, which the units share, is stuck at")


def answer_on_the_other_instance(deployment, alert_id):
    """The one that does not hold the unit shows it all the same. Then the other dies, and it takes the unit over."""
    other, holder = sorted(deployment.daemons, key=lambda daemon: FAULTY_UNIT in daemon.get("/api/units")[1])
    assert other.units() and FAULTY_UNIT not in other.get("/api/units")[1]

    def charts(daemon):
        return re.findall(r'<script type="application/json">(.*?)</script>', daemon.get(f"/?id={alert_id}")[1])

    evidence = charts(holder)
    assert charts(other) == evidence and f"Beside {site.history()['unit'].nunique() - 1} other units" in evidence[0]
    form = urlencode({"id": alert_id, "status": "acknowledged", "note": "WO-7", "back": f"id={alert_id}"})
    assert "Acknowledged: WO-7" in http_get(Request(f"{other.url}/answers", form.encode()))[1]
    holder.kill()
    other.wait(lambda: FAULTY_UNIT in other.get("/api/units")[1], "the rebalance")
    other.wait(lambda: other.get("/readyz")[0] == 200, "the restores")
    assert charts(other) == evidence and "Acknowledged: WO-7" in other.get(f"/?id={alert_id}")[1]
    other.wait(lambda: [event for event in deployment.events("diagnosis_updated") if event["note"]], "the event")
    assert [event["diagnosis"] for event in deployment.events("diagnosis_updated") if event["note"]] == [alert_id]


@pytest.mark.parametrize("fault", ["offset", "frozen"])
def test_two_instances_publish_the_alerts_of_score(broker, tmp_path, fitted, fault):
    table = site.recent(fault, 7.0)
    batch = batch_of(SETTINGS, table)
    expected = site.alerts(site.replayed(fitted[1], table))
    assert {own["unit"] for own in expected} == {None, FAULTY_UNIT}
    with Deployment(broker, tmp_path, SETTINGS, kafka={"partitions": 6}) as deployment:
        daemons = [deployment.start("--model", fitted[0]).ready() for _ in range(2)]
        deployment.send(batch)
        drain(deployment, len(batch))
        published = sorted(deployment.events("alert"), key=lambda own: own["time"])
        listed = [json.loads(daemon.get("/api/diagnoses")[1]) for daemon in daemons]
        if fault == "offset":
            answer_on_the_other_instance(deployment, next(alert["id"] for alert in expected if alert["unit"]))
    assert [{key: own[key] for key in expected[0]} for own in published] == expected
    assert [own["incidents"] for own in listed] == [[], []]
