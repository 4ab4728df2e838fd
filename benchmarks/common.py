"""The reference data and the printing that the benchmarks and the tests share."""

import os
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import read_files
from monitor.model import Model
from monitor.offline.assessment import Assessment, assess
from monitor.offline.replay import Replay
from monitor.report.standings import Standing, standings
from monitor.settings import Settings, load_settings

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("FLEET_DATA", ROOT.parent / "shared" / "data"))
FLIGHTS = [DATA / "c172-flights" / f"flight-{number:02d}.csv.gz" for number in range(1, 13)]
SUMMER, WINTER = (DATA / "wind-turbines" / f"{season}.csv.gz" for season in ("summer", "winter"))
CORES = os.cpu_count() or 1


def configured(name: str, **sections: dict) -> Settings:
    """A file in configs/, with some keys changed."""
    return changed(load_settings(ROOT / "configs" / f"{name}.toml"), **sections)


def changed(settings: Settings, **sections: dict) -> Settings:
    document = settings.model_dump()
    return Settings(**document | {name: document[name] | keys for name, keys in sections.items()})


def flight_fold(fold: int) -> tuple[list[Path], list[Path]]:
    """The training and test flights of fold 0 to 3."""
    return [path for path in FLIGHTS if path not in FLIGHTS[fold::4]], FLIGHTS[fold::4]


def read(settings: Settings, paths: Sequence[Path]) -> Batch:
    return Batch.join(list(read_files(settings, paths)))


def with_column(batch: Batch, settings: Settings, name: str, column: np.ndarray) -> Batch:
    values = batch.values.copy()
    values[:, settings.fields.index(name)] = column
    return replace(batch, values=values)


def _replayed(settings: Settings, models: list[Model], batches: Iterable[Batch], outcomes_only: bool) -> Replay:
    replay = Replay(settings.without_training(), models, drift_excuses=False, outcomes_only=outcomes_only)
    for _ in replay.run(batches):
        pass
    return replay


def score(settings: Settings, models: list[Model], batches: Iterable[Batch]) -> tuple[list[Standing], Replay]:
    """What `monitor score` does."""
    replay = _replayed(settings, models, batches, outcomes_only=False)
    return standings([replay.view()]), replay


def assessed(settings: Settings, models: list[Model], batches: Iterable[Batch]) -> Assessment:
    """What `monitor evaluate` makes of records that follow the fit's."""
    return assess(_replayed(settings, models, batches, outcomes_only=True))


def check_out(commit: str, directory: Path) -> Path:
    """An earlier release's package, which `python -m monitor` runs when it is started in ``directory``."""
    directory.mkdir()
    archive = subprocess.run(["git", "archive", commit, "monitor"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
    return directory


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(f'{cell:.4g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
