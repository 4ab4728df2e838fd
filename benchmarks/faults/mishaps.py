"""Seeded mishaps of every kind, among crashes, while the machines of the simulated site go wrong one by one."""

import json
import signal
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from aiokafka.admin import NewPartitions

from benchmarks.faults import drain
from benchmarks.faults.site import NAMES, SITE, fit_site, records, strays
from monitor.ingest.batch import Batch
from monitor.store.models import save_models
from tools.daemon import Deployment, wait_for
from tools.kafka import Broker

_HOURS_APART = 1
_LATE_HOURS = 48
# How often each comes, of 100. Besides these, every machine steps by the same amount once.
_WEIGHTS = {
    "wild_times": 22,
    "late_upload": 24,
    "stray_names": 18,
    "odd_header": 20,
    "more_partitions": 3,
    "setting_and_back": 3,
    "kill": 5,
    "pause": 3,
    "broker_failure": 2,
}


class _Run:
    """Each mishap is a method. ``expected`` counts the records that each machine has sent."""

    def __init__(self, broker: Broker, deployment: Deployment, model: Path, seed: int) -> None:
        self.broker = broker
        self.deployment = deployment
        self.model = model
        self.random = np.random.default_rng(seed)
        self.daemons = [deployment.start("--model", model).ready() for _ in range(2)]
        self.partitions = deployment.settings.kafka.partitions
        self.messages = 0
        self.strays = 0
        self.expected: Counter[str] = Counter()
        self.withheld: list[Batch] = []

    def send(self, batch: Batch, headers=()) -> None:
        self.deployment.send(batch, headers)
        self.messages += len(batch)
        self.expected.update(batch.unit)

    def _of_one_machine(self, batch: Batch) -> np.ndarray:
        return batch.unit == self.random.choice(NAMES)

    def wild_times(self, batch: Batch) -> None:
        rows = np.flatnonzero(self._of_one_machine(batch))[[5, 7, 8]]
        batch.time[rows] = [4.08e9, 4.08e9 + 60, 0]
        self.send(batch)

    def late_upload(self, batch: Batch) -> None:
        is_late = self._of_one_machine(batch)
        self.withheld.append(batch[is_late])
        self.send(batch[~is_late])

    def stray_names(self, batch: Batch) -> None:
        self.send(replace(strays(500, self.strays), values=batch.values[:500], time=batch.time[:500]))
        self.strays += 500
        self.send(batch)

    def odd_header(self, batch: Batch) -> None:
        self.send(batch, [(b"\xff\xfe", b"value")])

    def more_partitions(self, batch: Batch) -> None:
        drain(self.deployment, self.messages)  # as the manual asks between two such changes
        self.send(batch[: len(batch) // 2])
        self.partitions += 1
        wish = {self.deployment.topics.input: NewPartitions(self.partitions)}
        self.deployment.admin(lambda admin: admin.create_partitions(wish))
        wait_for(lambda: self.deployment.partitions() == self.partitions, "the new partition")
        self.send(batch[len(batch) // 2 :])

    def setting_and_back(self, batch: Batch) -> None:
        self.send(batch)
        drain(self.deployment, self.messages)
        assert [daemon.ready().stop() for daemon in self.daemons] == [0, 0]
        other = self.deployment.start(env={"MONITOR_RECORDS__ACTIVE_WHEN": '{"x": {"above": -100}}'}).ready()
        assert other.stop() == 0
        self.daemons = [self.deployment.start("--model", self.model) for _ in range(2)]

    def kill(self, batch: Batch) -> None:
        self.send(batch)
        time.sleep(self.random.uniform(0, 0.3))
        self.daemons.pop(self.random.integers(2)).kill()
        self.daemons.append(self.deployment.start("--model", self.model))

    def pause(self, batch: Batch) -> None:
        paused = self.daemons[self.random.integers(2)].ready().process
        paused.send_signal(signal.SIGSTOP)
        self.send(batch)
        time.sleep(self.deployment.settings.kafka.session_timeout + 2)
        paused.send_signal(signal.SIGCONT)

    def broker_failure(self, batch: Batch) -> None:
        self.send(batch)
        self.broker.kill()
        self.broker.start()
        drain(self.deployment, self.messages)

    def upload_what_is_due(self, now: float) -> None:
        while self.withheld and self.withheld[0].time[0] < now - 3600 * _LATE_HOURS:
            self.send(self.withheld.pop(0))


def mishaps(broker: Broker, directory: Path, count: int, seed: int = 0) -> str:
    model = directory / "model"
    model.mkdir()
    save_models(model, fit_site())
    days = count * _HOURS_APART / 24
    random = np.random.default_rng(seed)
    # A third of the machines, and all before the fleet's own step.
    faults = {str(name): (random.uniform(0.05, 0.6) * days, np.inf) for name in random.choice(NAMES, 8, replace=False)}
    kinds = random.choice(list(_WEIGHTS), count, p=np.array(list(_WEIGHTS.values())) / 100)
    sections = {"records": {"hold": 1}, "limits": {"units": 2000}, "kafka": {"commit_interval": 0.1}}
    # The step is within the default tolerance, which is 5% of the range of y, and would rightly stay a notice.
    sections["fields"] = {"y": {"tolerance": 2}}
    with Deployment(broker.address, directory, SITE, **sections) as deployment:
        run = _Run(broker, deployment, model, seed)
        for number, kind in enumerate(kinds):
            batch = records(days * number / count, days * (number + 1) / count, **faults)
            batch.values[:, -1] += 3 * (number >= 0.8 * count)
            getattr(run, kind)(batch)
            run.upload_what_is_due(batch.time[-1])
        run.upload_what_is_due(np.inf)
        drain(deployment, run.messages)
        return _judged(run, faults, Counter(kinds.tolist()))


def _judged(run: _Run, faults: dict[str, tuple[float, float]], kinds: Counter[str]) -> str:
    def listed() -> dict:
        return json.loads(run.deployment.command("units", "list", "--json").stdout)

    def miscounted() -> dict[str, int]:
        scored = {own["unit"]: own["scored"] for own in listed()["units"]}
        return {name: scored[name] - run.expected[name] for name in NAMES if scored[name] != run.expected[name]}

    time.sleep(2)  # a partition drops a unit a moment after it has moved
    assert not miscounted(), miscounted()
    # After a setting has been taken back, a diagnosis is announced again, with the same onset.
    onsets = {(own["unit"], own["since"]) for own in run.deployment.events("diagnosis_opened")}
    found = Counter(unit for unit, _ in onsets)
    assert all(found[name] == 1 for name in faults), (faults, sorted(onsets))
    drifts = len(run.deployment.events("drift_started"))
    assert drifts == 1, drifts
    alerts = run.deployment.events("alert")
    of_fleet = [alert for alert in alerts if alert["unit"] is None]
    assert len(of_fleet) == 1, (of_fleet, run.deployment.events("incident_opened"))
    assert {alert["unit"] for alert in alerts} == {None, *faults}, [alert["summary"] for alert in alerts]
    anomalous = {own["unit"] for own in listed()["units"] if own["verdict"] == "anomalous"}
    # verdicts.false_per_1000_hours allows half a false diagnosis in this trial. It has not alerted, as checked above.
    by_chance = anomalous - faults.keys()
    assert anomalous >= faults.keys() and len(by_chance) <= 1, (sorted(anomalous), sorted(faults))
    others = found.total() - len(faults)  # the fleet's step comes an hour at a time, as in a backlog
    return (
        f"{dict(kinds)}: {sum(run.expected[name] for name in NAMES):,} records counted once, {len(faults)} faults "
        f"diagnosed once and still open, one drift with one alert, and {others} notices, {len(by_chance)} still open"
    )
