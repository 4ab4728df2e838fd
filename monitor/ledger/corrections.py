"""How each unit differs from the fleet's model by more than an offset, as inverters do by their sizes and tilts.

A unit's *slopes* are a small regression on the fleet's prediction and the features. They are centred on the unit's own
history, so that all of its distance from the fleet stays in its offset. training/corrections.py fits them.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from monitor.stats.compiled import array, compiled


@dataclass(frozen=True)
class Corrections:
    """The *terms* are the prediction, then each feature, and then each feature's square.

    Attributes:
        units: Those that have a correction.
        noise: (unit,) Its noise scale, over the fleet's.
        slopes: (unit, term), and ``constants`` (unit,), which centre them.
        centres: (unit, 1 + feature) With ``spreads``, they standardise the prediction and the features.
        low: Likewise. With ``high``, the range of the unit's history, beyond which no square grows.
    """

    units: list[str] = field(default_factory=list)
    noise: np.ndarray = field(default_factory=lambda: np.zeros(0))
    slopes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    constants: np.ndarray = field(default_factory=lambda: np.zeros(0))
    centres: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    spreads: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    low: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    high: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.units)}

    def places_of(self, units: list[str]) -> np.ndarray:
        """-1 for a unit that has none."""
        return np.array([self._places.get(name, -1) for name in units], np.int64)

    def plus(self, other: "Corrections", units: Collection[str]) -> "Corrections":
        """With the ``other``'s for those of these ``units`` that it lacks."""
        taken = [place for place, name in enumerate(other.units) if name in units and name not in self._places]
        if not taken:
            return self
        arrays = [getattr(other, column.name)[taken] for column in fields(self)[1:]]
        if self.units:
            arrays = [
                np.concatenate([getattr(self, column.name), rows])
                for column, rows in zip(fields(self)[1:], arrays, strict=True)
            ]
        return Corrections([*self.units, *(other.units[place] for place in taken)], *arrays)

    def with_noise(self, noise: Mapping[str, float], features: int) -> "Corrections":
        """A unit that had no correction gets one without slopes."""
        ones = np.ones((len(noise), 1 + features))
        plain = Corrections(
            list(noise), ones[:, 0], np.zeros((len(noise), 1 + 2 * features)), 0 * ones[:, 0], *[ones] * 4
        )
        joined = self.plus(plain, noise)
        return replace(joined, noise=np.array([noise.get(name, 1.0) for name in joined.units]))

    def noise_at(self, places: np.ndarray) -> np.ndarray:
        return np.append(self.noise, 1.0)[places]

    def shifts(self, places: np.ndarray, predicted: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """What to add to the fleet's prediction. ``inputs`` is (record, input), and begins with the features."""
        shifts = np.zeros(len(places))
        if self.slopes.any():
            arrays = (self.slopes, self.constants, self.centres, self.spreads, self.low, self.high)
            _add_terms(places, np.asarray(predicted, float), np.asarray(inputs, float), *arrays, shifts)
        return shifts


_VECTOR = array("f8")
_MATRIX = array("f8", 2)


@compiled(array("i8"), _VECTOR, _MATRIX, _MATRIX, _VECTOR, _MATRIX, _MATRIX, _MATRIX, _MATRIX, _VECTOR)
def _add_terms(
    places: np.ndarray,
    predicted: np.ndarray,
    inputs: np.ndarray,
    slopes: np.ndarray,
    constants: np.ndarray,
    centres: np.ndarray,
    spreads: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    shifts: np.ndarray,
) -> None:
    columns = centres.shape[1]
    for record, unit in enumerate(places):
        if unit < 0:
            continue
        shifts[record] = constants[unit]
        for term in range(slopes.shape[1]):
            column = term if term < columns else term - columns + 1
            reading = inputs[record, column - 1] if column else predicted[record]
            value = (reading - centres[unit, column]) / spreads[unit, column]
            if term >= columns:
                value = min(max(value, low[unit, column]), high[unit, column]) ** 2
            shifts[record] += slopes[unit, term] * value
