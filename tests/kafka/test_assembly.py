import csv
import json
import subprocess
from collections import Counter

import pandas as pd

from benchmarks.common import DATA, configured
from benchmarks.faults import QUICK, fly
from tests.support import monitor
from tools.daemon import MONITOR, Deployment

FLIGHTS = sorted((DATA / "airline-flights").glob("*.parquet"))


def counts(units):
    return {(entry["unit"], entry["target"]): (entry["cycles"], entry["scored"], entry["flagged"]) for entry in units}


def test_airline_flights_through_kafka_and_a_kill_give_the_counts_of_score(shared_data, broker, tmp_path):
    settings = configured("airline", model={"n_bootstrap": 4}, records={"close_after": 1})
    test = FLIGHTS[1::3]
    model = tmp_path / "model"
    with Deployment(broker, tmp_path, settings, kafka={"commit_interval": 0.1}) as deployment:
        options = ["-c", deployment.config, "--model", model]
        monitor("fit", *options, *(path for path in FLIGHTS if path not in test))
        scored = monitor("score", *options, "--json", "--records", tmp_path / "records.csv", *test)
        expected = counts(json.loads(scored.stdout)["units"])

        daemon = deployment.start("--model", model, "--pin").ready()
        with subprocess.Popen([*MONITOR, "send", "-c", deployment.config, test[0]]) as sender:
            daemon.wait(deployment.committed, "a commit")
            daemon.kill()
        assert sender.returncode == 0
        monitor("send", "-c", deployment.config, test[1])
        restarted = deployment.start("--model", model, "--pin").ready()
        restarted.wait(lambda: counts(restarted.units()) == expected, "the counts of score")
        events = Counter((event["unit"], event["target"], event["time"]) for event in deployment.events("flagged"))
        assert deployment.dead_letters() == []

    with (tmp_path / "records.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["status"] in ("normal", "flagged")]
    assert events == Counter((row["unit"], row["target"], row["time"]) for row in rows if row["status"] == "flagged")
    assert len({(row["unit"], row["target"], row["time"]) for row in rows}) == len(rows)
    for path in test:
        flight = pd.read_parquet(path, columns=["CAS", *(target.name for target in settings.targets)])
        in_flight = flight[flight["CAS"] > 80].count()
        for target in settings.targets:
            assert 0.95 * in_flight[target.name] <= expected[path.stem, target.name][1] <= in_flight[target.name]


def test_open_records_and_held_values_outlive_a_kill_and_silence_closes_the_last(deployment, model_directory):
    batch = fly(4000, faulty=())
    readings = dict(zip(QUICK.fields, batch.values[-1].tolist(), strict=True))
    assert readings["airspeed"] > 50

    def send(time, names):
        heading = {"tail": "N1", "flight": 1, "timestamp": time}
        messages = [json.dumps(heading | {"tag": name, "value": readings[name]}).encode() for name in names]
        deployment.produce([(b"N1", message) for message in messages])

    deployment.reconfigure(records={"signal": "tag", "value": "value", "hold": "1m", "close_after": "1h"})
    send(1, QUICK.fields)
    send(2, ["fuel_flow"])
    daemon = deployment.start("--model", model_directory, "--pin")
    daemon.wait(lambda: deployment.committed() == len(QUICK.fields) + 1, "every reading")
    daemon.wait_total("monitor_records_total", 1)
    assert daemon.total("monitor_unit_scored_total") == 1
    daemon.kill()

    deployment.reconfigure(records={"close_after": 1})
    restarted = deployment.start("--model", model_directory, "--pin")
    restarted.wait_total("monitor_unit_scored_total", 2)
    assert restarted.total("monitor_records_total") == 1
