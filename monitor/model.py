"""The immutable Model that the engine scores with."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from monitor.detect.baseline import Baseline, Detectors
from monitor.diagnose.cross_check import CrossCheck
from monitor.intervals.interval_table import IntervalTable
from monitor.intervals.network import Network
from monitor.intervals.skops_learner import load_learner
from monitor.settings import Target
from monitor.state import Key as Key
from monitor.stats.intervals import anomalies, rows_needed


class Status(IntEnum):
    NORMAL = 0
    FLAGGED = 1
    IDLE = 2
    INCOMPLETE = 3
    OUTSIDE = 4
    NO_MODEL = 5


STATUS_NAMES = [status.name.lower() for status in Status]


class Scores(NamedTuple):
    """Per record. The numbers are NaN unless it was scored."""

    status: np.ndarray
    expected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    @classmethod
    def unscored(cls, status: np.ndarray) -> "Scores":
        return cls(status, *np.full((4, len(status)), np.nan))


@dataclass(frozen=True)
class Provenance:
    learner: str
    method: str
    records: int
    cycles: int
    units: int
    left_out: list[str]  # units that looked faulty in the training data


@dataclass(frozen=True)
class Model:
    target: str
    group: str
    features: list[str]
    alpha: float  # at which the baseline counted flags
    network: Network | None  # the default learner
    skops: bytes | None  # any other
    table: IntervalTable
    input_low: np.ndarray
    input_high: np.ndarray
    training_error: float
    risk_bound: float  # on the mean absolute error
    baseline: Baseline | None
    cross_check: CrossCheck
    provenance: Provenance
    version: int = 1
    created: float = 0.0

    @property
    def key(self) -> Key:
        return Key(self.target, self.group)

    @cached_property
    def identity(self) -> str:
        """The same under any version number."""
        return blake2b(self.table.quantiles.tobytes(), digest_size=8).hexdigest()

    @cached_property
    def learner(self) -> Any:
        return self.network or load_learner(self.skops or b"")

    @cached_property
    def _detectors(self) -> dict[tuple[float, float], Detectors]:
        return {}

    def detectors(self, false_per_1000_hours: float, alpha: float) -> Detectors:
        assert self.baseline is not None
        if (false_per_1000_hours, alpha) not in self._detectors:
            self._detectors[false_per_1000_hours, alpha] = self.baseline.detectors(false_per_1000_hours, alpha)
        return self._detectors[false_per_1000_hours, alpha]

    def mismatch(self, target: Target) -> str | None:
        """Why this model can't serve the configured target, if it can't."""
        if target.features != self.features:
            return f"it was fitted on the features {self.features}, and the configuration has {target.features}"
        if self.provenance.records < rows_needed(target.alpha):
            needed = rows_needed(target.alpha)
            return f"alpha {target.alpha:g} needs {needed} training records, and it had {self.provenance.records}"
        return None

    def outside(self, x: np.ndarray) -> np.ndarray:
        """(record, feature): far outside the training range."""
        return (x < self.input_low) | (x > self.input_high)

    def intervals(self, x: np.ndarray, alpha: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Expected values, lower ends, upper ends and noise scales."""
        expected = np.ravel(self.learner.predict(x))
        return expected, *self.table.lookup(x, expected, alpha)

    def score(self, values: np.ndarray, alpha: float) -> Scores:
        """``values`` are complete records: the features, then the target."""
        x, beyond = values[:, :-1], self.outside(values[:, :-1])
        outside = beyond.any(axis=1) if beyond.any() else None
        numbers = self.intervals(x if outside is None else np.clip(x, self.input_low, self.input_high), alpha)
        status = anomalies(values[:, -1], numbers[1], numbers[2]).astype(np.int8)
        if outside is not None:
            status[outside] = Status.OUTSIDE
            for column in numbers:
                column[outside] = np.nan
        return Scores(status, *numbers)
