"""The real flights in their folds, and copies of them with injected faults.

They have no calendar times, so they can't influence one another. All the trials of a fold are therefore units of one
run, each named after its flight and its fault.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA, FLIGHTS
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.results import read_table, stem


@dataclass(frozen=True)
class Aircraft:
    flights: Sequence[Path]
    fold_count: int

    def fold(self, number: int) -> tuple[list[Path], list[Path]]:
        """The training and the test flights."""
        test = list(self.flights[number :: self.fold_count])
        return [path for path in self.flights if path not in test], test

    def folds(self) -> list[tuple[list[Path], list[Path]]]:
        return [self.fold(number) for number in range(self.fold_count)]


CESSNA = Aircraft(FLIGHTS, 4)
JET = Aircraft(sorted((DATA / "airline-flights").glob("*.parquet")), 3)


@dataclass(frozen=True)
class Fault:
    field: str
    offset: float = 0.0
    gain: float = 0.0
    noise: float = 0.0  # its standard deviation
    frozen: bool = False
    midway: bool = False  # it begins in the middle of the active records, and not with the flight

    def __str__(self) -> str:
        kinds = {
            f"{self.offset:+g}": self.offset,
            f"{self.gain:+.0%}": self.gain,
            "noisy": self.noise,
            "frozen": self.frozen,
            "from mid-flight": self.midway,
        }
        return " ".join([self.field, *(words for words, applies in kinds.items() if applies)])

    def unit(self, flight: Path) -> str:
        return f"{stem(flight)} {self}"

    def errors(self, flight: pd.DataFrame, active: pd.Series) -> pd.Series:
        """What it adds to the readings. The rows before it begins are left out."""
        start = int(np.ceil(np.median(np.flatnonzero(active)))) if self.midway else 0
        readings = flight[self.field][start:]
        if self.frozen:
            return readings.iloc[0] - readings
        noise = np.random.default_rng(len(flight)).normal(0, self.noise, len(readings))
        return self.gain * readings + self.offset + noise

    def injected(self, flight: pd.DataFrame, active: pd.Series) -> pd.DataFrame:
        errors = self.errors(flight, active)
        readings = flight[self.field].copy()
        # Adding the errors of a frozen sensor would leave rounding noise.
        readings[errors.index] = readings[errors.index[0]] if self.frozen else readings[errors.index] + errors
        return flight.assign(**{self.field: readings})


def active_rows(flight: pd.DataFrame, active_when: dict) -> pd.Series:
    """Where the conditions hold, going by each field's latest reading."""
    active = pd.Series(True, flight.index)
    for name, condition in active_when.items():
        latest = flight[name].ffill()
        active &= latest.between(condition.get("above", -np.inf), condition.get("below", np.inf), "neither")
    return active


def with_faults(flights: Sequence[Path], faults: Sequence[Fault], active_when: dict) -> Tables:
    """Each flight as it is, and with each of the faults."""
    for path in flights:
        flight = read_table(path)
        active = active_rows(flight, active_when)
        yield stem(path), flight
        for fault in faults:
            yield fault.unit(path), fault.injected(flight, active)


def mean_errors(flights: Sequence[Path], faults: Sequence[Fault], active_when: dict) -> dict[str, float]:
    """For each faulty unit of ``with_faults``, over its active readings."""
    means = {}
    for path in flights:
        flight = read_table(path)
        active = active_rows(flight, active_when)
        for fault in faults:
            means[fault.unit(path)] = float(fault.errors(flight, active)[active].mean())
    return means
