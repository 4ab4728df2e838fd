"""Runs the public commands of one copy of the package, each in a process of its own with one core."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from benchmarks.locations import ROOT
from benchmarks.scoreboard.cache import Cache
from benchmarks.scoreboard.digests import digest, imported_files, package_files
from benchmarks.scoreboard.results import Scored

_ONE_CORE = {"LOKY_MAX_CPU_COUNT": "1", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Crashed(Exception):
    """A command did not exit with 0."""


@dataclass(frozen=True)
class Source:
    """A folder that has the package `monitor` in it."""

    root: Path

    @cached_property
    def digest(self) -> str:
        return digest(package_files(self.root, "monitor"))

    @cached_property
    def digest_for_init(self) -> str:
        return digest(imported_files(self.root, "monitor.propose.build"), self.root / "monitor" / "cli.py")

    def frozen(self, cache: Cache) -> "Source":
        """A copy in the cache, so that the original may be edited during a run. Compiled code is copied too."""

        def copy(folder: Path) -> None:
            shutil.copytree(self.root / "monitor", folder / "monitor")
            if Source(folder).digest != self.digest:
                raise RuntimeError(f"{self.root} changed while it was being copied")

        return Source(cache.folder(f"packages/{self.digest}/source", copy))


@dataclass(frozen=True)
class Model:
    config: dict
    folder: Path  # for --model. The fit's output is beside it.

    @property
    def log(self) -> str:
        return (self.folder.parent / "stderr").read_text()

    def with_settings(self, **sections: dict) -> "Model":
        return replace(self, config=self.config | sections)

    def with_alpha(self, alpha: float) -> "Model":
        targets = [target | {"alpha": alpha} for target in self.config["targets"]]
        return replace(self, config=self.config | {"targets": targets})


@dataclass
class Run:
    """One task with one seed. It notes what the commands cost and said, whether they ran now or were in the cache."""

    cache: Cache
    source: Source
    seed: int = 0
    cpu_seconds: dict[Path, float] = field(default_factory=dict)  # by the command's folder
    sentences: dict[str, list[str]] = field(default_factory=dict)  # by the title of what was scored
    problems: list[str] = field(default_factory=list)

    def init(self, files: Sequence[Path]) -> dict:
        folder = self._command(f"proposals/init-{digest(self.source.digest_for_init, files)}", "init", files)
        return tomllib.loads((folder / "stdout").read_text())

    def fit(self, config: dict, files: Sequence[Path]) -> Model:
        config = config | {"model": config.get("model", {}) | {"seed": self.seed}}
        name = f"packages/{self.source.digest}/fit-{digest(config, files)}"
        folder = self._command(name, "fit", ["--model", "model", *files], config)
        return Model(config, folder / "model")

    def score(self, title: str, model: Model, files: Sequence[Path], records: bool = False) -> Scored:
        """Its sentences are listed under the ``title``, unless that is empty."""
        options = ["--records", "records.csv"] if records else []
        return self._scored(title, self._with_model(["score"], model, options, files))

    def backtest(self, title: str, model: Model, files: Sequence[Path], retrains: bool = False) -> Scored:
        """Retraining takes a fit for each week."""
        configured = model.with_settings(training={"enabled": retrains})
        return self._scored(title, self._with_model(["backtest"], configured, [], files))

    def evaluate(self, config: dict, files: Sequence[Path], split: str) -> dict:
        """All of --json."""
        config = config | {"model": {"seed": self.seed}}
        name = f"packages/{self.source.digest}/evaluate-{digest(config, files, split)}"
        folder = self._command(name, "evaluate", ["--json", "--split", split, *files], config)
        return json.loads((folder / "stdout").read_text())

    def risk_bounds(self, model: Model) -> dict[str, float]:
        """By target."""
        folder = self._with_model(["models", "list"], model, [], [])
        return {own["target"]: own["risk_bound"] for own in json.loads((folder / "stdout").read_text())["models"]}

    def cpu(self, *commands: str) -> float:
        """The seconds of all calls of these commands."""
        return sum(cost for folder, cost in self.cpu_seconds.items() if folder.name.startswith(commands))

    def _with_model(self, words: list[str], model: Model, options: list[str], files: Sequence[Path]) -> Path:
        key = digest(model.folder.parent.name, model.config, options, files)
        name = f"packages/{self.source.digest}/{words[0]}-{key}"
        return self._command(name, " ".join(words), ["--model", model.folder, "--json", *options, *files], model.config)

    def _scored(self, title: str, folder: Path) -> Scored:
        scored = Scored(folder)
        if title:
            self.sentences[title] = scored.sentences()
        return scored

    def _command(self, name: str, command: str, arguments: Sequence[str | Path], config: dict | None = None) -> Path:
        """The folder in which it ran, with its `stdout`, its `stderr` and the files that it wrote."""

        def fill(folder: Path) -> None:
            words = command.split()
            if config:
                (folder / "monitor.toml").write_text(as_toml(config))
                words += ["-c", "monitor.toml"]
            _execute(self.source, [*words, *arguments], folder)
            _pack_records(folder)

        folder = self.cache.folder(name, fill)
        if folder not in self.cpu_seconds and "Traceback" in (folder / "stderr").read_text():
            self.problems.append(f"`{command}` logged a failure and went on: see {folder / 'stderr'}")
        self.cpu_seconds[folder] = float((folder / "cpu_seconds").read_text())
        return folder


def _execute(source: Source, arguments: list[str | Path], folder: Path) -> None:
    words = [str(own.absolute()) if isinstance(own, Path) else own for own in arguments]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MONITOR_")}
    environment |= _ONE_CORE | {"PYTHONPATH": str(source.root.absolute())}
    with (folder / "stdout").open("wb") as stdout, (folder / "stderr").open("wb") as stderr:
        command = [sys.executable, "-m", "monitor", *words]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=stdout, stderr=stderr)
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        last_line = (folder / "stderr").read_text().strip().rpartition("\n")[2]
        raise Crashed(f"`{words[0]}` exited with {process.returncode}: {last_line} (see {folder / 'stderr'})")
    (folder / "cpu_seconds").write_text(str(usage.ru_utime + usage.ru_stime))


def _pack_records(folder: Path) -> None:
    """Parquet takes a fifth of the room."""
    path = folder / "records.csv"
    if path.exists():
        pd.read_csv(path, dtype={"unit": str}).to_parquet(path.with_suffix(".parquet"))
        path.unlink()


def as_toml(config: dict) -> str:
    def written(value: object) -> str:
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(key)} = {written(item)}" for key, item in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(written, value)) + "]"
        return json.dumps(str(value.absolute()) if isinstance(value, Path) else value, ensure_ascii=False)

    return "".join(f"{name} = {written(section)}\n" for name, section in config.items())


def shipped_config(name: str) -> dict:
    """A file in configs/."""
    return tomllib.loads((ROOT / "configs" / f"{name}.toml").read_text())


def config_of(targets: dict[str, list[str]], **records: object) -> dict:
    """``targets`` has each one's features. The columns `unit` and `time` are those, unless ``records`` names others."""
    return {
        "records": {"unit": "unit", "time": "time"} | records,
        "targets": [{"name": name, "features": features} for name, features in targets.items()],
    }
