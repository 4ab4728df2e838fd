"""What a large fleet costs: the bytes of state, and one instance's memory, restore time and scrape time.

It runs the daemon on a real broker, with ten targets and otherwise default settings. Each unit replays the Cessna
flights from a random point. With `--beside CHECKOUT`, the daemon of that checkout gets the same input.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import psutil

from benchmarks.common import FLIGHTS, ROOT, print_table, read
from monitor.settings import Settings
from tools.daemon import MONITOR, Daemon, Deployment, wait_for
from tools.kafka import Broker

SENSORS = [f"E1_{name}" for name in ("FFlow", "OilT", "OilP", "RPM", "EGT1", "EGT2", "EGT3", "EGT4", "CHT1", "CHT3")]
CONDITIONS = ["AltMSL", "IAS", "OAT"]
TARGETS = [{"name": name, "features": [own for own in SENSORS + CONDITIONS if own != name]} for name in SENSORS]
RECORDS = {"active_when": {"IAS": {"above": 50}}}
ON_FILES = Settings(records=RECORDS, targets=TARGETS, model={"n_bootstrap": 4})
ON_KAFKA = Settings(records=RECORDS | {"unit": "unit", "time": "time"}, targets=TARGETS)

PARTITIONS = 6
STAGGER = 64  # units start this many seconds apart at most, so that their blocks and windows don't end together
MEASURED_SECONDS = 32


class Fleet:
    """Makes each second's messages. All records are airborne, so all are scored."""

    def __init__(self, units: int) -> None:
        values = read(ON_FILES, FLIGHTS).values
        values = values[(values[:, ON_FILES.fields.index("IAS")] > 50) & np.isfinite(values).all(axis=1)]
        self._ends = [msgspec.json.encode(dict(zip(ON_FILES.fields, row, strict=True)))[1:] for row in values.tolist()]
        rng = np.random.default_rng(0)
        self._origin = rng.integers(len(values), size=units)
        self._start = rng.integers(STAGGER, size=units)
        self._clock = 1.7e9 + rng.uniform(size=units).round(3)
        self.second = 0
        self.sent = 0

    def messages(self, seconds: int) -> Iterator[tuple[bytes, bytes]]:
        for _ in range(seconds):
            units = np.flatnonzero(self._start <= self.second)
            rows = (self._origin[units] + self.second) % len(self._ends)
            times = self._clock[units] + self.second
            for unit, row, at in zip(units.tolist(), rows.tolist(), times.tolist(), strict=True):
                yield b"N%05d" % unit, b'{"unit":"N%05d","time":%.3f,%b' % (unit, at, self._ends[row])
            self.second += 1
            self.sent += len(units)


@dataclass
class Version:
    """A checkout, and where its models are."""

    checkout: Path
    models: Path

    @property
    def environment(self) -> dict[str, str]:
        return {"PYTHONPATH": str(self.checkout), "PYTHONSAFEPATH": "1"}

    def fit(self) -> None:
        self.models.mkdir(parents=True, exist_ok=True)
        config = write_given_keys(self.models / "fit.toml", ON_FILES)
        command = [*MONITOR, "fit", "-c", config, "--model", self.models, *FLIGHTS]
        subprocess.run(command, cwd=self.checkout, env=os.environ | self.environment, check=True, capture_output=True)

    def start(self, deployment: Deployment) -> Daemon:
        return deployment.start("--model", self.models, "--pin", env=self.environment).ready()


def write_given_keys(path: Path, settings: Settings) -> Path:
    """Only what differs from the defaults, since an older checkout would refuse the keys that it doesn't know."""

    def toml(value: object) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{key} = {toml(own)}" for key, own in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(toml, value)) + "]"
        return msgspec.json.encode(value).decode()

    sections = settings.model_dump(exclude_defaults=True)
    path.write_text("".join(f"{name} = {toml(section)}\n" for name, section in sections.items()))
    return path


@contextmanager
def deployed(broker_properties: dict[str, str]) -> Iterator[Deployment]:
    kafka = {"partitions": PARTITIONS, "session_timeout": 10}
    with (
        tempfile.TemporaryDirectory() as name,
        Broker(Path(name), properties=broker_properties) as broker,
        Deployment(broker.address, Path(name), ON_KAFKA, kafka=kafka) as deployment,
    ):
        write_given_keys(deployment.config, deployment.settings)
        yield deployment


def feed(deployment: Deployment, fleet: Fleet, seconds: int) -> None:
    """Returns when all is committed, so a slow machine can't save bytes by putting two seconds in one commit."""
    deployment.produce(fleet.messages(seconds))
    wait_for(lambda: deployment.committed() == fleet.sent, "the commits", 1800, 0.2 if seconds == 1 else 2)


def state_bytes(deployment: Deployment) -> int:
    """On the broker's disk, which is also what went over the wire."""
    return sum(path.stat().st_size for path in deployment.directory.glob(f"data/{deployment.topics.state}-*/*.log"))


def cpu_seconds(daemon: Daemon) -> float:
    return sum(psutil.Process(daemon.process.pid).cpu_times()[:2])


def state_traffic(version: Version, units: int) -> dict[str, float]:
    with deployed({"log.cleaner.min.compaction.lag.ms": "86400000"}) as deployment:
        fleet = Fleet(units)
        daemon = version.start(deployment)
        feed(deployment, fleet, 2 * STAGGER)
        feed(deployment, fleet, 1)
        before = state_bytes(deployment)
        cpu_before = cpu_seconds(daemon)
        for _ in range(MEASURED_SECONDS):
            feed(deployment, fleet, 1)
        written = (state_bytes(deployment) - before) / MEASURED_SECONDS
        return {
            "State written, MB/s": written / 1e6,
            "The same for each unit and target, bytes": written / units / len(TARGETS),
            "CPU seconds for each second of input": (cpu_seconds(daemon) - cpu_before) / MEASURED_SECONDS,
        }


def largest_instance(version: Version, units: int) -> dict[str, float]:
    with deployed({}) as deployment:
        fleet = Fleet(units)
        daemon = version.start(deployment)
        feed(deployment, fleet, STAGGER)
        # Enough commits that a restore finds as many changes to apply as it would after days.
        for _ in range(MEASURED_SECONDS):
            feed(deployment, fleet, 1)
        figures = {"Memory while scoring, MB": psutil.Process(daemon.process.pid).memory_info().rss / 1e6}
        for name, path in {"Scrape": "/metrics", "Fleet page": "/", "Unit page": "/?unit=N00000"}.items():
            figures[f"{name}, CPU s"] = float(np.median([cost_of(daemon, path) for _ in range(3)]))
        figures["Series in a scrape"] = sum(line[0] != "#" for line in daemon.get("/metrics")[1].splitlines())
        figures["Peak memory with those, MB"] = peak_megabytes(daemon)
        scored = daemon.total("monitor_unit_scored_total")
        daemon.process.terminate()
        daemon.process.wait()
        figures["State on the broker, MB"] = state_bytes(deployment) / 1e6

        began = time.perf_counter()
        daemon = version.start(deployment)
        figures["From start to ready, s"] = time.perf_counter() - began
        figures["The same, CPU s"] = cpu_seconds(daemon)
        assert daemon.total("monitor_unit_scored_total") == scored > 0
        feed(deployment, fleet, 1)
        figures["Peak memory of that, a scrape and the first commit, MB"] = peak_megabytes(daemon)
        assert daemon.total("monitor_units") == units
        return figures


def cost_of(daemon: Daemon, path: str) -> float:
    before = cpu_seconds(daemon)
    assert daemon.get(path)[0] == 200, path
    return cpu_seconds(daemon) - before


def peak_megabytes(daemon: Daemon) -> float:
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def main() -> None:
    parts = {"traffic": (state_traffic, 10_000), "instance": (largest_instance, 50_000)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="another checkout of this project")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--units", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        versions = {"Ours": Version(ROOT, Path(name) / "ours")}
        if arguments.beside:
            versions["Beside"] = Version(arguments.beside.resolve(), Path(name) / "beside")
        for version in versions.values():
            version.fit()
        for part in [arguments.only] if arguments.only else parts:
            measure, units = parts[part]
            units = arguments.units or units
            results = [measure(version, units) for version in versions.values()]
            rows = ([figure, *(own[figure] for own in results)] for figure in results[0])
            print_table(f"{units:,} units at 1 Hz, with {len(TARGETS)} targets", ["", *versions], rows)


if __name__ == "__main__":
    main()
