"""Two instances restore a large fleet, slowly, and must settle."""

import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.faults import drain
from monitor.settings import Settings
from tools.daemon import Daemon, Deployment
from tools.kafka import Broker, java

_SENSORS = [f"sensor_{number}" for number in range(10)]
_SETTINGS = Settings(
    records={"unit": "unit", "time": "time"},
    targets=[{"name": name, "features": ["load", "speed"]} for name in _SENSORS],
    model={"learner": "linear", "n_bootstrap": 2},
    limits={"exported_units": 0},
)
_RECORDS_PER_UNIT = 8
_SLOW_SECONDS = 90  # for all partitions, so that each instance's half outlasts a rebalance's 30 s
_QUIET_SECONDS = 35


def _records(units: int, seconds: range) -> Iterator[dict]:
    """A simulated fleet whose sensors are each a noisy sum of its load and speed."""
    rng = np.random.default_rng(seconds.start)
    weights = np.random.default_rng(0).normal(size=(2, len(_SENSORS)))
    for second in seconds:
        conditions = rng.normal(size=(units, 2))
        readings = conditions @ weights + rng.normal(scale=0.1, size=(units, len(_SENSORS)))
        for unit, row in enumerate(np.hstack([conditions, readings]).round(3).tolist()):
            values = dict(zip(["load", "speed", *_SENSORS], row, strict=True))
            yield {"unit": f"U{unit:05d}", "time": 1.7e9 + second, **values}


def _send(deployment: Deployment, units: int, seconds: range) -> None:
    deployment.produce((own["unit"].encode(), msgspec.json.encode(own)) for own in _records(units, seconds))


def _throttle(broker: Broker, client: str, bytes_per_second: int | None) -> None:
    """A quota on the broker stands in for a slow network, or a larger fleet."""
    change = ["--delete-config", "consumer_byte_rate"]
    if bytes_per_second:
        change = ["--add-config", f"consumer_byte_rate={bytes_per_second}"]
    entity = ["--entity-type", "clients", "--entity-name", client]
    command = java("kafka.admin.ConfigCommand", "--bootstrap-server", broker.address, "--alter", *entity, *change)
    subprocess.run(command, check=True, capture_output=True)


def _restores(daemons: list[Daemon]) -> list[int]:
    """The units of each restore that has finished."""
    return [int(units) for daemon in daemons for units in re.findall(r"restored (\d+) units", daemon.log)]


def _scores_while_restoring(daemon: Daemon) -> bool:
    return daemon.total("monitor_records_total") > 0 and "restoring" in daemon.get("/readyz")[1]


def _settled(pair: list[Daemon], units: int) -> bool:
    if any(daemon.get("/readyz")[0] != 200 for daemon in pair):
        return False
    held = [daemon.total("monitor_units") for daemon in pair]
    return min(held) > 0 and sum(held) == units


def large_restore(broker: Broker, directory: Path, units: int) -> str:
    options = {"partitions": 6, "session_timeout": 10}
    with Deployment(broker.address, directory, _SETTINGS, kafka=options) as deployment:
        history = directory / "history.jsonl"
        history.write_bytes(b"\n".join(map(msgspec.json.encode, _records(20, range(1000)))))
        fitted = deployment.command("fit", "--model", directory / "large-model", history)
        assert fitted.returncode == 0, fitted.stderr
        arguments = ("--model", directory / "large-model", "--pin")
        _send(deployment, units, range(_RECORDS_PER_UNIT))
        first = deployment.start(*arguments)
        drain(deployment, units * _RECORDS_PER_UNIT)
        assert first.stop() == 0
        stored = sum(path.stat().st_size for path in broker.data.glob(f"{deployment.topics.state}-*/*.log"))

        _send(deployment, units, range(_RECORDS_PER_UNIT, _RECORDS_PER_UNIT + 1))
        _throttle(broker, deployment.settings.kafka.group_id, stored // _SLOW_SECONDS)
        pair = [deployment.start(*arguments)]
        pair[0].wait(lambda: "restoring" in pair[0].get("/readyz")[1], "the restore to begin")
        began = time.monotonic()
        pair.append(deployment.start(*arguments))  # which rebalances the group in the middle of that restore
        pair[0].wait(lambda: any(map(_scores_while_restoring, pair)), "scoring beside a restore", 10 * _SLOW_SECONDS)
        pair[0].wait(lambda: _settled(pair, units), "both instances to settle", seconds=10 * _SLOW_SECONDS)
        took = time.monotonic() - began
        assert took > 30, "the restore was too quick to prove anything"
        _throttle(broker, deployment.settings.kafka.group_id, None)

        restores = _restores(pair)
        drain(deployment, units * (_RECORDS_PER_UNIT + 1))
        time.sleep(_QUIET_SECONDS)
        assert _restores(pair) == restores and _settled(pair, units), "they did not stay settled"
        assert sum(daemon.total("monitor_records_total") for daemon in pair) == units * len(_SENSORS)
        assert sum(daemon.total("monitor_reconnects_total") for daemon in pair) == 0
        return (
            f"{units:,} units with {len(_SENSORS)} targets, {stored / 1e6:.0f} MB of state: settled after "
            f"{took:.0f} s and {len(restores)} restores of 6 partitions, and neither instance started over"
        )
