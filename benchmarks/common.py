"""The reference data and the printing that the benchmarks and the tests share."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA as DATA
from benchmarks.locations import FLIGHTS as FLIGHTS
from benchmarks.locations import ROOT as ROOT
from benchmarks.locations import SUMMER as SUMMER
from benchmarks.locations import WINTER as WINTER
from benchmarks.locations import check_out as check_out
from monitor.diagnose.diagnosis import Diagnosis
from monitor.ingest.batch import Batch
from monitor.ingest.files.timeline import read_files
from monitor.model import Model
from monitor.offline.assessment import Assessment
from monitor.offline.evaluation import evaluate
from monitor.offline.replay import Replay
from monitor.report.standings import Standing, standings
from monitor.settings import Settings, load_settings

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


def batch_of(settings: Settings, frame: pd.DataFrame) -> Batch:
    """``frame`` has the configured fields, ``unit``, and ``time`` in seconds."""
    n = len(frame)
    return Batch(
        frame["unit"].to_numpy(object),
        frame[settings.records.group].to_numpy(object) if settings.records.group else np.full(n, "", object),
        frame["time"].to_numpy(float, copy=True),
        np.zeros(n, np.int64),
        np.array(frame[settings.fields].to_numpy(float), order="C"),
        np.arange(n),
        np.full(n, -1),
    )


def active(settings: Settings, batch: Batch) -> Batch:
    ((name, condition),) = settings.records.active_when.items()
    return batch[batch.values[:, settings.fields.index(name)] > condition.above]


def with_column(batch: Batch, settings: Settings, name: str, column: np.ndarray) -> Batch:
    values = batch.values.copy()
    values[:, settings.fields.index(name)] = column
    return replace(batch, values=values)


def score(settings: Settings, models: list[Model], batches: Iterable[Batch]) -> tuple[list[Standing], Replay]:
    """What `monitor score` does."""
    replay = Replay(settings.without_training(), models, follows_drift=False)
    for _ in replay.run(batches):
        pass
    return standings([replay.view()]), replay


def diagnoses(settings: Settings, models: list[Model], batch: Batch) -> list[Diagnosis]:
    """As `monitor score --json` lists them, closed ones too."""
    _, replay = score(settings, models, [batch])
    return replay.view().diagnoses


def assessed(settings: Settings, models: list[Model], batches: Iterable[Batch]) -> Assessment:
    """What `monitor evaluate` makes of records that follow the fit's."""
    replay = Replay(settings.without_training(), models, follows_drift=False)
    return evaluate(replay, batches, rows=0, sensitivity={}).assessment


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(f'{cell:.4g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
