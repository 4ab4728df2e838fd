"""The immutable Model that the engine scores with."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.diagnose.cross_check import CrossCheck
from monitor.intervals.interval_table import IntervalTable
from monitor.intervals.network import Network
from monitor.intervals.scores import STATUS_NAMES as STATUS_NAMES
from monitor.intervals.scores import Scores as Scores
from monitor.intervals.scores import Status as Status
from monitor.intervals.skops_learner import load_learner
from monitor.settings import Target
from monitor.state import Key as Key
from monitor.stats.intervals import anomalies, rows_needed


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
    unit_offsets: dict[str, float] = field(default_factory=dict)  # in the target's units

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

    def predict(self, features: np.ndarray) -> np.ndarray:
        """What the fleet's median unit would read. ``features`` is (record, input)."""
        return np.ravel(self.learner.predict(features))

    def intervals(
        self, features: np.ndarray, alpha: float, offsets: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Expected values, lower ends, upper ends and noise scales. The arguments are those of ``score``."""
        predicted = self.predict(features)
        lower, upper, scale = self.table.lookup(features, predicted, alpha)
        if offsets is None:
            return predicted, lower, upper, scale
        shift = np.where(np.isnan(offsets), 0.0, offsets)
        return predicted + shift, lower + shift, upper + shift, scale

    def score(
        self, features: np.ndarray, observed: np.ndarray, alpha: float, offsets: np.ndarray | None = None
    ) -> Scores:
        """Scores complete records: ``features`` is (record, input), and ``observed`` the target's readings.

        ``offsets`` has, for each record, its unit's offset from the fleet, or NaN if it is unknown. None knows none.
        """
        beyond = self.outside(features)
        if not beyond.any():
            expected, lower, upper, scale = self.intervals(features, alpha, offsets)
            return Scores(anomalies(observed, lower, upper).astype(np.int8), expected, lower, upper, scale)
        status, *numbers = self.score(np.clip(features, self.input_low, self.input_high), observed, alpha, offsets)
        outside = beyond.any(axis=1)
        status[outside] = Status.OUTSIDE
        for column in numbers:
            column[outside] = np.nan
        return Scores(status, *numbers)
