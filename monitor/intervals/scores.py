"""What scoring says about each record."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Status(IntEnum):
    """The two that mean "scored" come first, so that ``status <= Status.FLAGGED`` selects them."""

    NORMAL = 0
    FLAGGED = 1
    IDLE = 2
    INCOMPLETE = 3
    OUTSIDE = 4
    NO_MODEL = 5
    MAINTENANCE = 6
    LOGGER = 7


STATUS_NAMES = [status.name.lower() for status in Status]


class Scores(NamedTuple):
    """One entry a record in each array. The numbers are NaN unless the record was scored."""

    status: np.ndarray
    expected: np.ndarray  # with the unit's offset
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray  # the typical size of the noise under these conditions, whatever the unit's offset
    widening: np.ndarray  # 1 in familiar conditions, and more in others: see familiarity.py
    shift: np.ndarray  # the part of the expected value that the unit's slopes give

    @classmethod
    def unscored(cls, status: np.ndarray) -> "Scores":
        return cls(status, *np.full((6, len(status)), np.nan))
