"""The daemon on real Kafka, with exactly-once: it drains a backlog of each shape, in turns with a bare loop."""

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import CORES, changed, check_out, flight_fold, print_table, read
from benchmarks.speed.shapes import SHAPES, Shape
from monitor.offline.history import fit_on_history
from monitor.store.models import save_models
from tools.daemon import MONITOR, Deployment, wait_for, write_config

PARTITIONS = 6
UNITS = 1000

_REFITS = 6  # they cost time in fitting only
_PATIENCE = 900


@dataclass(frozen=True)
class Backlog:
    topic: str
    messages: int


@dataclass(frozen=True)
class Drained:
    rate: float  # messages per CPU second of the scoring processes
    wall_rate: float
    longest_stall: float
    diagnosed: int  # units
    seconds: float


class Bench:
    def __init__(self, broker: str, directory: Path) -> None:
        self.broker = broker
        self.directory = directory

    def model(self, shape: Shape) -> Path:
        directory = self.directory / f"model-{len(shape.model.targets)}"
        if not directory.exists():
            settings = changed(shape.model, model={"n_bootstrap": _REFITS})
            models = fit_on_history(settings, [read(settings, flight_fold(0)[0])], CORES, time.time())
            directory.mkdir()
            save_models(directory, models)
        return directory

    def released_model(self, shape: Shape, release: Path) -> Path:
        directory = self.directory / f"released-model-{len(shape.model.targets)}"
        if not directory.exists():
            config = write_config(self.directory / "released.toml", shape.model, model={"n_bootstrap": _REFITS})
            files = [path.resolve() for path in flight_fold(0)[0]]
            command = [*MONITOR, "fit", "-c", config, "--model", directory, *files]
            subprocess.run(command, cwd=release, check=True, capture_output=True)
        return directory

    def deployment(self, shape: Shape, backlog: Backlog | None = None, **sections: dict) -> Deployment:
        kafka = {"partitions": PARTITIONS, "session_timeout": 10} | ({"topic": backlog.topic} if backlog else {})
        return Deployment(self.broker, self.directory, shape.settings(self.directory), kafka=kafka, **sections)

    def backlog(self, shape: Shape, records: int, units: int = UNITS) -> Backlog:
        messages = list(shape.messages(self.directory, units, records))
        deployment = self.deployment(shape)
        deployment.produce(messages)
        return Backlog(deployment.topics.input, len(messages))

    def bare(self, shape: Shape, backlog: Backlog) -> float:
        """Messages per CPU second."""
        command = [sys.executable, "-m", "benchmarks.speed.bare", self.broker, backlog.topic, str(backlog.messages)]
        return backlog.messages / float(subprocess.check_output([*command, *shape.bare]))

    def drain(
        self, shape: Shape, backlog: Backlog, instances: int = 1, release: Path | None = None, **sections: dict
    ) -> Drained:
        """From the first open partition to the last commit. ``release`` is a checkout to run in place of this one."""
        model = self.released_model(shape, release) if release else self.model(shape)
        with self.deployment(shape, backlog, **sections) as deployment:
            daemons = [deployment.start("--model", model, source=release) for _ in range(instances)]
            processes = [psutil.Process(daemon.process.pid) for daemon in daemons]

            def cpu_seconds() -> float:
                return sum(process.cpu_times().user + process.cpu_times().system for process in processes)

            # By the time that it says "Ready", a good part of the backlog may be done.
            wait_for(lambda: all("restored" in daemon.log for daemon in daemons), "a partition", pause=0.005)
            began = time.perf_counter()
            cpu_before = cpu_seconds()
            # Asking takes enough CPU to slow the daemon beside it, so it asks often only near the end.
            wait_for(lambda: deployment.committed() > 0.7 * backlog.messages, "most of the backlog", _PATIENCE, 0.7)
            wait_for(lambda: deployment.committed() == backlog.messages, "the backlog", _PATIENCE, 0.1)
            cpu = cpu_seconds() - cpu_before
            wall = time.perf_counter() - began
            # A daemon that refused its input would be fast too.
            scored = sum(own.total("monitor_records_total", status="normal") for own in daemons)
            assert scored and not any(own.total("monitor_dead_letters_total") for own in daemons)
            stall = daemons[0].total("monitor_event_loop_longest_stall_seconds")
            diagnosed = {own["unit"] for own in deployment.events("diagnosis_opened") if own["summary"]}
            return Drained(backlog.messages / cpu, backlog.messages / wall, stall, len(diagnosed), wall)


def compare_with_release(bench: Bench, names: list[str], repeats: int, records: int, commit: str) -> None:
    """Each has a model that it has fitted itself."""
    release = check_out(commit, bench.directory / "release")
    rows = []
    for name in names:
        shape = SHAPES[name]
        backlog = bench.backlog(shape, records)
        rates = np.array(
            [[bench.drain(shape, backlog, release=source).rate for source in (None, release)] for _ in range(repeats)]
        )
        ratios = rates[:, 0] / rates[:, 1]
        spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        rows.append([shape.title, *(f"{rate:,.0f}" for rate in np.median(rates, axis=0)), spread])
    print_table(f"Messages per CPU second, as medians of {repeats}", ["Shape", "The daemon", commit, "Ratio"], rows)


def compare_shapes(bench: Bench, names: list[str], repeats: int, records: int) -> None:
    needed = {*names, *(SHAPES[name].beside for name in names if SHAPES[name].bare is None)}
    names = [name for name in SHAPES if name in needed]
    backlogs: dict[tuple, Backlog] = {}  # shapes that differ only in their settings share one
    ours: dict[str, list[Drained]] = {name: [] for name in names}
    beside: dict[str, list[float]] = {name: [] for name in names}
    for _ in range(repeats):
        for name in names:
            shape = SHAPES[name]
            key = (shape.writer, shape.share, shape.faulty)
            if key not in backlogs:
                backlogs[key] = bench.backlog(shape, records)
            ours[name].append(bench.drain(shape, backlogs[key]))
            beside[name].append(bench.bare(shape, backlogs[key]) if shape.bare else ours[shape.beside][-1].rate)
            print(f"{name}: {ours[name][-1].rate:,.0f} beside {beside[name][-1]:,.0f}", file=sys.stderr, flush=True)
    rows = []
    for name in names:
        shape = SHAPES[name]
        rates = [own.rate for own in ours[name]]
        ratios = np.divide(rates, beside[name])
        rows.append(
            {
                "Shape": shape.title,
                "The daemon": f"{np.median(rates):,.0f}",
                "Beside": "the bare loop" if shape.bare else shape.beside,
                "Its rate": f"{np.median(beside[name]):,.0f}",
                "Ratio": f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
                "Target": shape.target,
                "Units diagnosed": ours[name][-1].diagnosed,
                "Slowest drain, seconds": max(own.seconds for own in ours[name]),
            }
        )
    print_table(f"Messages per CPU second, as medians of {repeats}", list(rows[0]), map(dict.values, rows))
