"""The daemon must give exactly the diagnoses of `monitor score`, however the records reach it.

The fleet is twelve simulated turbines that share weather which no sensor measures, so every verdict needs the peers.
"""

import json
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import wandering_fleet
from benchmarks.common import batch_of
from benchmarks.faults import Feeder, drain
from benchmarks.wandering_fleet import DAY, START, YEAR, Fault
from monitor.offline.history import fit_on_history
from monitor.settings import Settings
from monitor.store.models import save_models
from tools.daemon import Deployment, as_messages

WAYS = ("backlog", "paced", "kills")

_SETTINGS = Settings(
    records={"unit": "unit", "time": "time"},
    targets=[{"name": name, "features": features} for name, features in wandering_fleet.TARGETS.items()],
    model={"n_bootstrap": 6},
)
_HISTORY_DAYS = 120
# Two of them are small enough that the day on which they are found depends on the weather being taken off.
_FAULTS = (
    Fault("T01", "power", 5, gain=-0.08),
    Fault("T04", "bearing", 10, offset=3),
    Fault("T07", "bearing", 12, growth=0.5),
    Fault("T10", "power", 20, gain=-0.5),
)


@dataclass(frozen=True)
class Site:
    model: Path
    file: Path
    messages: list[tuple]


def make_site(directory: Path, days: int, seed: int = 0) -> Site:
    """A fitted model, and the records of the ``days`` that follow its history."""
    tables = dict(wandering_fleet.tables(seed, _FAULTS))
    history = tables["history"].query(f"time >= {START + (YEAR - _HISTORY_DAYS) * DAY}")
    recent = tables["recent"].query(f"time < {START + (YEAR + days) * DAY}")
    messages = as_messages(batch_of(_SETTINGS, recent), _SETTINGS)
    site = Site(directory / "model", directory / "recent.jsonl", messages)
    site.model.mkdir()
    save_models(site.model, fit_on_history(_SETTINGS, [batch_of(_SETTINGS, history)], 1, time.time()))
    site.file.write_bytes(b"\n".join(value for _, value in messages))
    return site


def parity(broker: str, directory: Path, site: Site, partitions: int, way: str) -> str:
    """``way`` is one of WAYS. With kills, two instances share the partitions."""
    options = {"partitions": partitions, "commit_interval": 0.2, "session_timeout": 3}
    with Deployment(broker, directory, _SETTINGS, kafka=options) as deployment:
        {"backlog": _backlog, "paced": _paced, "kills": _kills}[way](deployment, site)
        drain(deployment, len(site.messages))
        scored = deployment.command("score", "--json", "--model", site.model, site.file)
        assert scored.returncode == 0, scored.stderr
        listed = json.loads(scored.stdout)
        expected = sorted(map(_outline, listed["diagnoses"]))
        published = deployment.events("alert")
        events = [event for event in deployment.events() if event["type"].startswith("diagnosis")]
    latest = {event["diagnosis"]: event for event in events}
    found = sorted(map(_outline, latest.values()))
    assert len(expected) >= len(_FAULTS) - 1, f"`score` finds too little to compare: {expected}"
    assert found == expected, f"{found} against {expected}"
    last_day = max(own["last_time"] for own in listed["units"])[:10]  # `score` measures that once more at the end
    ours, theirs = (
        sorted((own["time"], own["id"], own["summary"]) for own in alerts if own["time"] < last_day)
        for alerts in (published, listed["alerts"])
    )
    assert ours == theirs, f"{ours} against {theirs}"
    return f"{partitions} partitions, {way}: the same {len(expected)} diagnoses and {len(ours)} alerts"


def _outline(diagnosis: dict) -> tuple:
    """All but the size, which `score` measures once more when its files end."""
    names = ("unit", "opened", "since", "closed", "cause", "basis", "targets")
    return (*(diagnosis.get(name) for name in names), [suspect["field"] for suspect in diagnosis["suspects"][:1]])


def _backlog(deployment: Deployment, site: Site) -> None:
    deployment.produce(site.messages)
    deployment.start("--model", site.model, "--pin")


def _paced(deployment: Deployment, site: Site) -> None:
    deployment.start("--model", site.model, "--pin").ready()
    feeder = Feeder(deployment, site.messages, parts=60)
    while feeder.sent < len(site.messages):
        feeder.feed()
        time.sleep(0.1)


def _kills(deployment: Deployment, site: Site, count: int = 4) -> None:
    rng = np.random.default_rng(0)
    feeder = Feeder(deployment, site.messages, count + 1)
    alive = [deployment.start("--model", site.model, "--pin")]
    for _ in range(count):
        alive.append(deployment.start("--model", site.model, "--pin").ready())
        feeder.feed()
        time.sleep(rng.uniform(0.1, 0.6))
        alive.pop(rng.integers(2)).kill()
    feeder.finish()


def every_way(broker: str, directory: Path) -> str:
    results = []
    for seed in range(3):
        (directory / str(seed)).mkdir()
        site = make_site(directory / str(seed), days=120, seed=seed)
        results += [
            f"\n  seed {seed}, {parity(broker, directory, site, partitions, way)}"
            for partitions in (1, 6)
            for way in WAYS
        ]
    return "".join(results)
