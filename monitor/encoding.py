"""Turns readings into what a learner can take: angles, modes, and the readings of units that are unlike each other.

Each field stays one column. Arrays of ``values`` have the shape (..., column): ``Target.inputs``, then the target.
A unit's *frame* has the shape (2, field): the CENTRE and the SPREAD of each of ``Target.fields`` in its healthy past.
training/encoding_fit.py measures all this.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

CENTRE = 0
SPREAD = 1  # 0 for a field that is dead in that unit
UNKNOWN_MODE = 1e6  # far outside the range of any model
_DEAD_EVIDENCE = 20


@dataclass(frozen=True)
class Angle:
    """It is seen as its distance from ``middle``, after the field at the place ``base`` has been taken off."""

    turn: float
    middle: float
    base: int | None = None


@dataclass(frozen=True)
class Encoding:
    """Fields go by their places in ``Target.fields``. Models of earlier releases have the empty one.

    Attributes:
        angles: By place.
        modes: By place: the codes that the history had. Each is seen as its position in that list.
        unlike: Units differ so much that each is seen as if it had the ``typical`` frame.
        units: Those whose frames are known.
        frames: (unit, 2, field)
        typical: The frame of the median unit.
        width: (field,) The usual range of that unit's readings. It is infinite for angles and modes.
        change_rate: (field,) The share of records in which a working sensor's reading changes.
        first_records: How many a new unit's frame is learned from.
    """

    angles: dict[int, Angle] = field(default_factory=dict)
    modes: dict[int, list[float]] = field(default_factory=dict)
    unlike: bool = False
    units: list[str] = field(default_factory=list)
    frames: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 0)))
    typical: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    width: np.ndarray = field(default_factory=lambda: np.zeros(0))
    change_rate: np.ndarray = field(default_factory=lambda: np.zeros(0))
    first_records: int = 0

    @property
    def is_plain(self) -> bool:
        return not (self.unlike or self.angles or self.modes)

    @cached_property
    def frame_of(self) -> dict[str, np.ndarray]:
        return dict(zip(self.units, self.frames, strict=True))

    @cached_property
    def with_dead_field(self) -> list[str]:
        return [self.units[at] for at in np.flatnonzero((self.frames[:, SPREAD] == 0).any(axis=1))]

    def frames_for(self, units: list[str]) -> np.ndarray:
        """(unit, 2, field), with NaN for a unit that is not known."""
        unknown = np.full(self.typical.shape, np.nan)
        return np.array([self.frame_of.get(name, unknown) for name in units])

    def places(self, columns: int) -> np.ndarray:
        """The field behind each column of ``values``."""
        features = self.typical.shape[1] - 1
        return np.append(np.arange(columns - 1) % features, features)

    def readings(self, values: np.ndarray) -> np.ndarray:
        """From (..., column) to (..., field), without the averages."""
        return values[..., [*range(self.typical.shape[1] - 1), -1]]

    def stretch(self, frames: np.ndarray) -> np.ndarray:
        """From (..., 2, field) to (..., field): how many of the unit's own degrees or bars one encoded is."""
        return frames[..., SPREAD, :] / self.typical[SPREAD]

    def encode(self, values: np.ndarray, frames: np.ndarray | None = None) -> np.ndarray:
        """``frames`` has one frame, or one for each record. It matters only where units are ``unlike``."""
        if self.is_plain:
            return values
        places = self.places(values.shape[-1])
        readings = self.readings(values)
        encoded = values.copy()
        if self.unlike and frames is not None:
            from_centre = (values - frames[..., CENTRE, places]) / self.stretch(frames)[..., places]
            encoded = self.typical[CENTRE, places] + from_centre
        # The averages of angles and codes mean nothing, so those columns repeat the present value.
        for place, angle in self.angles.items():
            base = 0.0 if angle.base is None else readings[..., angle.base]
            encoded[..., places == place] = wrapped(readings[..., place] - base - angle.middle, angle.turn)[..., None]
        for place, codes in self.modes.items():
            matches = readings[..., place, None] == np.array(codes)
            position = np.where(matches.any(axis=-1), matches.argmax(axis=-1), UNKNOWN_MODE)
            encoded[..., places == place] = position[..., None]
        return encoded

    def with_spreads(self, frame: np.ndarray, records: int) -> np.ndarray:
        """Of the fields that never changed in these ``records``, only the dead ones keep a spread of 0.

        A slow or coarse sensor stands still in long spells, so it takes far more records to tell that one is dead.
        """
        may_rest = (frame[SPREAD] == 0) & (records * self.change_rate**2 < _DEAD_EVIDENCE)
        return np.array([frame[CENTRE], np.where(may_rest, self.typical[SPREAD], frame[SPREAD])])

    def without_dead(self, frames: np.ndarray) -> np.ndarray:
        """With the typical spread for a dead field, so that one which comes to life can be encoded."""
        return np.where(np.array([[False], [True]]) & (frames == 0), self.typical, frames)

    def is_dead(self, values: np.ndarray, frame: np.ndarray) -> np.ndarray:
        """Which of a unit's records have a field at the one value that it has always had."""
        dead = frame[SPREAD] == 0
        if not dead.any():
            return np.zeros(len(values), bool)
        return (self.readings(values)[:, dead].astype(np.float32) == frame[CENTRE, dead].astype(np.float32)).any(axis=1)


def wrapped(difference: np.ndarray, turn: float) -> np.ndarray:
    """The same angle, within half a turn of zero."""
    return (difference + turn / 2) % turn - turn / 2
