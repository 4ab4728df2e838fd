"""A site's frozen sensor, through real Kafka, Prometheus and Alertmanager."""

import json
import time
from contextlib import ExitStack

import pytest

from benchmarks.common import batch_of
from benchmarks.faults import drain
from benchmarks.shared_site import FAULTY_UNIT
from monitor.store.models import save_models
from tests.alerts import site
from tests.product.servers import query, start_alertmanager, start_prometheus, start_webhook
from tools.daemon import Deployment, wait_for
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
    assert [{key: own[key] for key in expected[0]} for own in published] == expected
    assert [own["incidents"] for own in listed] == [[], []]
