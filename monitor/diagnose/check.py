"""What one target's model makes of some records of one unit: as they are, or with a field corrected."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from monitor.detect.baseline import Baseline
from monitor.diagnose.cross_check import CrossCheck, term_weights
from monitor.encoding import Encoding
from monitor.settings import Target

BEYOND_CHANCE = 4.0  # times ``Check.spread``


class Predictor(Protocol):
    """What a diagnosis needs of a model. Inputs are (record, input): ``Target.inputs``, encoded."""

    @property
    def cross_check(self) -> CrossCheck: ...

    @property
    def input_low(self) -> np.ndarray: ...

    @property
    def input_high(self) -> np.ndarray: ...

    @property
    def baseline(self) -> Baseline | None: ...

    @property
    def encoding(self) -> Encoding: ...

    def predict(self, features: np.ndarray) -> np.ndarray:
        """What the fleet's median unit would read."""


@dataclass(frozen=True)
class Check:
    """One target's model, with some complete records of one unit."""

    target: Target
    model: Predictor
    time: np.ndarray  # (record,)
    values: np.ndarray  # (record, column): Target.inputs, then the target
    normal: np.ndarray  # (record,): how far above the fleet's prediction this unit's target lies when all is well
    frame: np.ndarray  # the unit's, as in encoding.py

    @cached_property
    def column_fields(self) -> list[str]:
        """The real field behind each column."""
        return [*self.target.input_fields, self.target.name]

    @cached_property
    def stretch(self) -> np.ndarray:
        """(field,): from encoded sizes to the unit's own."""
        encoding = self.model.encoding
        return encoding.stretch(self.frame) if encoding.unlike else np.ones(len(self.target.fields))

    @cached_property
    def spread(self) -> float:
        """Of ``residual``, in healthy stretches."""
        return float(self.model.cross_check.healthy_spread * self.stretch[-1])

    @cached_property
    def encoded(self) -> np.ndarray:
        return self.model.encoding.encode(self.values, self.frame)

    def sd(self, field: str) -> float:
        """The size of an error in this field that would be no surprise. It is the same for all angles."""
        place = self.target.fields.index(field)
        if field in self.target.turns:
            return self.target.turns[field] / 12
        return float(self.model.cross_check.sd[place] * self.stretch[place])

    @cached_property
    def errors(self) -> np.ndarray:
        """(record,): the target's residuals, in its own units."""
        return np.asarray(self.residuals(self.values[None])[0])

    @cached_property
    def residual(self) -> float:
        """The mean of the ``errors``."""
        return float(self.errors.sum() / len(self.errors))

    @cached_property
    def signature(self) -> np.ndarray:
        """(1, term): of the records as they are."""
        return self._signatures(self.encoded[None], self.errors[None])

    def reading(self, field: str) -> np.ndarray:
        return self.values[:, self.column_fields.index(field)]

    def _readings(self, encoded: np.ndarray) -> np.ndarray:
        """(..., column) to (..., field), as the CrossCheck takes them: no averages, and the target of a median unit."""
        features = encoded[..., : len(self.target.features)]
        return np.concatenate([features, encoded[..., -1:] - self.normal[:, None] / self.stretch[-1]], axis=-1)

    def residuals(self, versions: np.ndarray) -> np.ndarray:
        """The target's residuals, (version, record), in (version, record, column) versions of the records."""
        return self._residuals(self.model.encoding.encode(versions, self.frame))

    def signatures(self, versions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For such versions: their signatures (version, term), and their mean residuals (version,)."""
        encoded = self.model.encoding.encode(versions, self.frame)
        residuals = self._residuals(encoded)
        return self._signatures(encoded, residuals), residuals.sum(axis=1) / len(self.time)

    def _residuals(self, encoded: np.ndarray) -> np.ndarray:
        inputs = encoded[..., :-1].reshape(-1, encoded.shape[-1] - 1)
        inputs = np.minimum(np.maximum(inputs, self.model.input_low), self.model.input_high)  # np.clip is slower
        predicted = self.model.predict(inputs).reshape(encoded.shape[:-1])
        return (encoded[..., -1] - predicted) * self.stretch[-1] - self.normal

    @cached_property
    def _term_weights(self) -> np.ndarray:
        cross_check = self.model.cross_check
        return term_weights(self.encoded[:, -1], cross_check.usual_load, cross_check.sd[-1])

    def _signatures(self, encoded: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        readings = self._readings(encoded)
        return self.model.cross_check.signatures(readings, residuals / self.stretch[-1], self._term_weights)

    def should_read(self, field: str) -> np.ndarray:
        """What a field should have read in each record, going by the others."""
        if field == self.target.name:
            return self.values[:, -1] - self.errors
        place = self.target.features.index(field)
        expected = self.model.cross_check.expected(self._readings(self.encoded), place)
        return self.values[:, place] + (expected - self.encoded[:, place]) * self.stretch[place]
