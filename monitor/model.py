"""The immutable Model that the engine scores with."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.diagnose.cross_check import CrossCheck
from monitor.encoding import UNKNOWN_MODE, Encoding
from monitor.fleet.outlook import Yardstick
from monitor.intervals.interval_table import IntervalTable
from monitor.intervals.network import Network
from monitor.intervals.scores import Scores, Status
from monitor.intervals.skops_learner import load_learner
from monitor.ledger.corrections import Corrections
from monitor.settings import Target
from monitor.state import Key
from monitor.stats.intervals import anomalies, rows_needed


@dataclass(frozen=True)
class Found:
    """A verdict that a fit found in its own history."""

    unit: str
    reason: str
    basis: str
    since: float
    opened: float
    closed: float | None


@dataclass(frozen=True)
class Provenance:
    """What a model was fitted on, and how."""

    learner: str  # for "auto", the one that was chosen
    method: str
    records: int
    cycles: int
    units: int
    left_out: list[str]  # units that looked faulty in the training data
    notes: list[str] = field(default_factory=list)  # a sentence for each thing that was left out, and why
    last_time: float | None = None  # of the newest record
    holds_from: float | None = None  # after a drift: earlier records are of a fleet that it does not describe
    found: list[Found] | None = None  # None if it did not check itself
    digest: str = ""  # of all that a fit on files was made from; the same again would give the same model
    screened_out: int = 0  # records of its sample
    recipe: str = ""  # ModelSettings.recipe
    history: tuple[float, float] | None = None  # the first and the last time of the last fit from scratch
    refreshes: int = 0  # since that fit; see training/refresh.py


@dataclass(frozen=True)
class Model:
    target: str
    group: str
    features: list[str]  # Target.inputs
    alpha: float  # the target's, when it was fitted; scoring takes the one that is configured now
    network: Network | None  # the network or the line
    skops: bytes | None  # any other learner
    table: IntervalTable
    input_low: np.ndarray  # for each input; a record beyond these is not scored
    input_high: np.ndarray
    training_error: float
    risk_bound: float  # at 95%, on the mean absolute error of future cycles, be their units new or known
    baseline: Baseline | None
    cross_check: CrossCheck
    provenance: Provenance
    version: int = 1
    created: float = 0.0
    unit_offsets: dict[str, float] = field(default_factory=dict)  # from the median unit, in the target's units
    # What an interval allows for, as standard deviations: the error of such an offset, and the offset of a new unit.
    known_unit_sd: float = 0.0
    new_unit_sd: float = 0.0
    encoding: Encoding = field(default_factory=Encoding)  # the learner, the table and the input range are in its terms
    corrections: Corrections = field(default_factory=Corrections)

    @property
    def key(self) -> Key:
        return Key(self.target, self.group)

    @cached_property
    def identity(self) -> str:
        """The same under any version number."""
        return blake2b(self.table.quantiles.tobytes(), digest_size=8).hexdigest()

    @cached_property
    def learner(self) -> Any:
        return self.network or load_learner(self.skops or b"", len(self.features))

    @property
    def text_features(self) -> list[str]:
        return [self.features[place] for place in sorted(self.encoding.modes)]

    def mismatch(self, target: Target) -> str | None:
        """Why this model can't serve the configured target, if it can't."""
        if target.inputs != self.features:
            return f"it was fitted on the features {self.features}, and the configuration has {target.inputs}"
        turns = {target.fields[place]: angle.turn for place, angle in self.encoding.angles.items()}
        if turns != target.turns:
            return f"it was fitted with the angles {turns}, and the configuration has {target.turns}"
        if self.text_features != target.text_features:
            return f"it was fitted with text in {self.text_features}, and `text` is set for {target.text_features}"
        if self.provenance.records < rows_needed(target.alpha):
            needed = rows_needed(target.alpha)
            return f"alpha {target.alpha:g} needs {needed} training records, and it had {self.provenance.records}"
        return None

    def defect(self) -> str | None:
        """Why this model can't score at all, if it can't. It tries one record, so that the stream doesn't find out."""
        try:
            middle = ((self.input_low + self.input_high) / 2)[None]
            works = (
                middle.shape[1] == len(self.features)
                and np.isfinite(self._encoded_intervals(middle, 0.1, None, None)).all()
            )
        except (ValueError, IndexError, AttributeError, TypeError) as error:
            return str(error)
        return None if works else "it does not give finite intervals"

    def offsets_of(self, units: list[str]) -> np.ndarray:
        """NaN for a unit that the model doesn't know, or whose offset was too large to count as normal."""
        return np.array([self.unit_offsets.get(name, np.nan) for name in units], float)

    def _rows_outside(self, features: np.ndarray) -> np.ndarray:
        """The records with an input far outside the training range. Most columns have none, and are passed quickly."""
        outside = np.zeros(len(features), bool)
        for column, low, high in zip(features.T, self.input_low, self.input_high, strict=True):
            if not low <= column.min(initial=high) <= column.max(initial=high) <= high:
                outside |= (column < low) | (column > high)
        return np.flatnonzero(outside)

    def predict(self, features: np.ndarray) -> np.ndarray:
        """What the fleet's median unit would read. ``features`` is (record, input). Both are encoded."""
        return np.ravel(self.learner.predict(features))

    def _encoded_intervals(
        self, features: np.ndarray, alpha: float, offsets: np.ndarray | None, places: np.ndarray | None
    ) -> list[np.ndarray]:
        predicted = self.predict(features)
        shift: np.ndarray | float = 0.0
        shift_sd: np.ndarray | float = self.new_unit_sd
        if offsets is not None:
            unknown = np.isnan(offsets)
            shift = np.where(unknown, 0.0, offsets)
            shift_sd = np.where(unknown, self.new_unit_sd, self.known_unit_sd)
        by_slopes = np.zeros(len(predicted))
        noise: np.ndarray | float = 1.0
        if places is not None:
            by_slopes = self.corrections.shifts(places, predicted, features)
            shift = shift + by_slopes
            noise = self.corrections.noise_at(places)
        lower, upper, *sizes = self.table.lookup(features, predicted, alpha, shift_sd, noise)
        # Where held-out errors lean one way, both quantiles may lie on that side of the prediction.
        return [
            predicted + shift,
            np.minimum(lower, predicted) + shift,
            np.maximum(upper, predicted) + shift,
            *sizes,
            by_slopes,
        ]

    def score(
        self,
        features: np.ndarray,
        observed: np.ndarray,
        alpha: float,
        offsets: np.ndarray | None = None,
        frames: np.ndarray | None = None,
        places: np.ndarray | None = None,
        everywhere: bool = False,
    ) -> Scores:
        """Scores complete records.

        Args:
            features: (record, input)
            observed: The target's readings.
            alpha: The share of healthy records to flag.
            offsets: For each record, its unit's offset from the fleet, or NaN if it is unknown. None knows none.
            frames: For each record, its unit's frame, where units are unlike.
            places: For each record, its unit's in the ``corrections``.
            everywhere: Also scores the records that are outside the training range, as if they were at its edge.
        """
        encoding = self.encoding
        seen = observed
        if not encoding.is_plain:
            encoded = encoding.encode(np.column_stack([features, observed]), frames)
            features = encoded[:, :-1]
            seen = encoded[:, -1]
        outside = self._rows_outside(features)
        if len(outside):
            if encoding.unlike:  # its range is tiny, and a unit that has left it is what is to be found
                outside = outside[(features[outside][:, list(encoding.modes)] == UNKNOWN_MODE).any(axis=1)]
            outside = outside[:0] if everywhere else outside
            features = np.clip(features, self.input_low, self.input_high)  # a learner may refuse numbers that large
        *values, scale, widening, shift = self._encoded_intervals(features, alpha, offsets, places)
        if not encoding.is_plain:
            stretch = encoding.stretch(frames)[:, -1] if encoding.unlike and frames is not None else 1.0
            values = [observed + (own - seen) * stretch for own in values]
            scale = scale * stretch
        expected, lower, upper = values
        status = anomalies(observed, lower, upper).astype(np.int8)
        status[outside] = Status.OUTSIDE
        for column in (*values, scale, widening):
            column[outside] = np.nan
        return Scores(status, expected, lower, upper, scale, widening, shift)


def yardsticks(serving: Mapping[Key, Model]) -> dict[Key, Yardstick]:
    """Of the models that give verdicts."""
    found = {}
    for key, model in serving.items():
        if model.baseline:
            drift_limit = model.baseline.series["level"].drift_limit
            found[key] = Yardstick(model.version, model.risk_bound, model.baseline.fleet_size, drift_limit)
    return found
