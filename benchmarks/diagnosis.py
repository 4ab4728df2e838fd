"""Diagnoses on real flights with injected faults, and on real solar plants, each configured by `monitor init`.

The flights that are tested are held out from `init` as well as from the fit.
"""

import argparse
import logging
import tomllib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import tasks
from benchmarks.common import CORES, DATA, FLIGHTS, print_table, read, score, with_column
from benchmarks.detection.real_faults import inverter_labels
from monitor.diagnose.diagnosis import Diagnosis
from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.offline.history import fit_on_history
from monitor.propose.build import propose
from monitor.settings import Settings

SIZE_TOLERANCE = 0.4
SIXTH_OF_JUNE = datetime(2020, 6, 6, tzinfo=UTC).timestamp()


@dataclass(frozen=True)
class Fault:
    field: str
    offset: float = 0.0
    gain: float = 0.0
    start: float = 0.0  # the share of the flight that has passed

    def __str__(self) -> str:
        size = f"{self.gain:+.0%}" if self.gain else f"{self.offset:+g}"
        return f"`{self.field}` {size}" + (", from mid-flight" if self.start else "")


@dataclass(frozen=True)
class Aircraft:
    name: str
    flights: Sequence[Path]
    folds: int
    faults: Sequence[Fault]
    other_faults: Sequence[Fault]

    def fold(self, number: int) -> tuple[list[Path], list[Path]]:
        """The training and the test flights."""
        test = list(self.flights[number :: self.folds])
        return [path for path in self.flights if path not in test], test


CESSNA = Aircraft(
    "Cessna",
    FLIGHTS,
    folds=4,
    faults=[
        Fault("E1_EGT2", offset=25),
        Fault("E1_CHT3", offset=15),
        Fault("E1_OilT", offset=15),
        Fault("E1_OilP", gain=-0.05),
        Fault("E1_FFlow", gain=0.05),
        Fault("E1_RPM", gain=-0.03),
    ],
    other_faults=[
        Fault("E1_EGT4", offset=-30),
        Fault("E1_CHT1", offset=-20),
        Fault("E1_CHT4", gain=0.04, start=0.5),
        Fault("E1_OilP", offset=6, start=0.5),
    ],
)
AIRLINER = Aircraft(
    "Airliner",
    sorted((DATA / "airline-flights").glob("*.parquet")),
    folds=3,
    faults=[
        Fault("FF_1", gain=0.04),
        Fault("EGT_2", offset=20),
        Fault("OIT_3", offset=8),
        Fault("N1_4", gain=-0.02),
    ],
    other_faults=[
        Fault("FF_3", gain=-0.05),
        Fault("N2_2", gain=0.02),
        Fault("EGT_3", offset=-25, start=0.5),
        Fault("OIT_1", offset=-8, start=0.5),
    ],
)


@cache
def _proposed(paths: tuple[Path, ...]) -> dict:
    return tomllib.loads(propose(paths))


def proposed_and_fitted(paths: Sequence[Path], n_jobs: int = CORES, seed: int = 0) -> tuple[Settings, list[Model]]:
    settings = Settings(**_proposed(tuple(paths)), model={"seed": seed})
    return settings, fit_on_history(settings, [read(settings, paths)], n_jobs)


def diagnoses(settings: Settings, models: list[Model], batch: Batch) -> list[Diagnosis]:
    """As `monitor score --json` lists them, closed ones too."""
    _, replay = score(settings, models, [batch])
    return replay.view().diagnoses


def _active(settings: Settings, flight: Batch) -> np.ndarray:
    """Which rows lie where `active_when` holds, going by each field's latest reading."""
    active = np.ones(len(flight), bool)
    for name, condition in settings.records.active_when.items():
        column = flight.values[:, settings.fields.index(name)]
        latest = column[np.maximum.accumulate(np.where(np.isnan(column), 0, np.arange(len(column))))]
        if condition.above is not None:
            active &= latest > condition.above
        if condition.below is not None:
            active &= latest < condition.below
    return active


def inject(settings: Settings, flight: Batch, fault: Fault) -> tuple[Batch, float]:
    """The flight with the fault, and the fault's mean error over the active readings."""
    active = _active(settings, flight)
    faulty = flight.time >= (np.quantile(flight.time[active], fault.start) if fault.start else -np.inf)
    column = flight.values[:, settings.fields.index(fault.field)]
    error = np.where(faulty, fault.gain * column + fault.offset, 0.0)
    return with_column(flight, settings, fault.field, column + error), float(np.nanmean(error[active & faulty]))


def trial(settings: Settings, models: list[Model], flight: Batch, fault: Fault) -> str:
    """How it came out: "right", "wrong size", "wrong sensor", "several" or "missed"."""
    if fault.field not in settings.fields:
        return "missed"
    faulty, error = inject(settings, flight, fault)
    found = diagnoses(settings, models, faulty)
    if len(found) != 1:
        return "several" if found else "missed"
    if found[0].first_suspect != fault.field:
        return "wrong sensor"
    offset = found[0].suspects[0].offset
    return "right" if offset is not None and abs(offset / error - 1) <= SIZE_TOLERANCE else "wrong size"


def _row(name: str, outcomes: Counter[str]) -> list:
    named = outcomes["right"] + outcomes["wrong size"]
    failures = [outcomes[kind] for kind in ("missed", "several", "wrong sensor")]
    return [name, outcomes.total(), f"{named} ({named / outcomes.total():.0%})", outcomes["right"], *failures]


def flight_trials(aircraft: Aircraft, faults: Sequence[Fault], n_jobs: int, seed: int = 0) -> tuple[dict, int, list]:
    """Each fault's outcomes, the untouched flights with a diagnosis, and each fold's number of targets."""
    outcomes = {fault: Counter[str]() for fault in faults}
    targets = []
    untouched = 0
    for fold in range(aircraft.folds):
        training, test = aircraft.fold(fold)
        settings, models = proposed_and_fitted(training, n_jobs, seed)
        targets.append(len(settings.targets))
        for path in test:
            flight = read(settings, [path])
            untouched += bool(diagnoses(settings, models, flight))
            for fault, counts in outcomes.items():
                counts[trial(settings, models, flight, fault)] += 1
    return outcomes, untouched, targets


def flights_table(aircraft: Aircraft) -> None:
    outcomes, untouched, targets = flight_trials(aircraft, (*aircraft.faults, *aircraft.other_faults), CORES)
    rows = []
    for name, faults in (("All of these", aircraft.faults), ("All further faults", aircraft.other_faults)):
        rows += [_row(str(fault), outcomes[fault]) for fault in faults]
        rows.append(_row(f"**{name}**", sum((outcomes[fault] for fault in faults), Counter())))
    print_table(
        f"{aircraft.name}: {min(targets)} to {max(targets)} targets. "
        f"Untouched flights with a diagnosis: {untouched} of {len(aircraft.flights)}",
        ["Injected fault", "Flights", "One diagnosis, right sensor", "Size within 40%", "None", "Several", "Wrong"],
        rows,
    )


def solar_table() -> None:
    rows = []
    for plant, split in enumerate(tasks.solar(), 1):
        may, june = (DATA / "solar-plants" / f"plant-{plant}-{month}.csv.gz" for month in ("may", "june"))
        settings, models = proposed_and_fitted([may])
        test = read(settings, [june])
        found = diagnoses(settings, models, test[np.argsort(test.time, kind="stable")])
        weak, sound = inverter_labels(split.truth)
        in_time = {diagnosis.unit for diagnosis in found if diagnosis.opened < SIXTH_OF_JUNE}
        targets = [target.name for target in settings.targets]
        row = [
            plant,
            f"{len(weak & in_time)} of {len(weak)}",
            f"{len(sound & {diagnosis.unit for diagnosis in found})} of {len(sound)}",
            len(found),
            sum(diagnosis.first_suspect is None for diagnosis in found),
            sum(diagnosis.first_suspect not in (None, *targets) for diagnosis in found),
        ]
        rows.append(row)
    header = ["Plant", "Weak, found by 6 June", "Sound, diagnosed", "Diagnoses", "No single sensor", "Weather blamed"]
    print_table("Solar plants: nothing injected, and the inverters model-labelled", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["cessna", "airliner", "solar"])
    only = parser.parse_args().only
    logging.disable(logging.WARNING)
    for aircraft in (CESSNA, AIRLINER):
        if only in (None, aircraft.name.lower()):
            flights_table(aircraft)
    if only in (None, "solar"):
        solar_table()


if __name__ == "__main__":
    main()
