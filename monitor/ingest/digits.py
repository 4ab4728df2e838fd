"""Tells by the other rows whether a whole number such as 2024050110 is a date and an hour, or seconds since 1970."""

import numpy as np

from monitor.ingest.numbers import AmbiguousValue
from monitor.ingest.times import COUNTS, DIGITS

# By the number of digits: the day, and then the hour, the minute, the second and the millisecond.
_LENGTHS = (8, 10, 12, 14, 17)
_MOST_TYPOS = 0.1
_FEWEST_TO_TELL = 3


def is_plain_epoch(seconds: np.ndarray) -> np.ndarray:
    """Counts that give the years 2001 to 2030 begin with 10 to 18, as no date does. Their neighbours have no say."""
    return (seconds >= 1e9) & (seconds < 1.9e9)


class DigitTally:
    """Of one file, or of one stream. Counts run through months and hours that no calendar has, and dates never do."""

    def __init__(self) -> None:
        self._dates = 0
        self._others = 0
        self._examples: set[float] = set()  # a few of the dates
        self._hundreds: set[float] = set()  # and of what they are without their last two digits

    def epoch_unit(self, numbers: np.ndarray) -> str | None:
        """Takes in the next rows. Gives DIGITS or COUNTS, or None if none of them begins like a date.

        Raises AmbiguousValue while the rows so far could be either.
        """
        largest = np.fmax.reduce(numbers, initial=0)
        smallest = np.fmin.reduce(numbers, initial=np.inf)
        for length in _LENGTHS:
            century = 10.0 ** (length - 2)
            if largest >= 19 * century and smallest < 21 * century:
                near = np.unique(numbers[(numbers >= 10 * century) & (numbers < 100 * century)])
                if len(near):
                    return self._decided(near, length)
        return None

    def _decided(self, numbers: np.ndarray, length: int) -> str:
        dates = numbers[_are_dates(numbers, length)]
        self._dates += len(dates)
        self._others += len(numbers) - len(dates)
        if len(self._examples) < _FEWEST_TO_TELL or len(self._hundreds) < 2:
            self._examples.update(dates[:_FEWEST_TO_TELL].tolist())
            self._hundreds.update(np.unique(dates // 100)[:2].tolist())
        if self._others > _MOST_TYPOS * self._dates:
            return COUNTS
        # As counts, the long ones would be of 1976 or 2611. The short ones show themselves when a day or a month ends.
        if length > 10 or (len(self._examples) >= _FEWEST_TO_TELL and len(self._hundreds) > 1):
            return DIGITS
        raise AmbiguousValue(
            f'{dates[0]:.0f} may be a date without separators, or seconds: set records.epoch_unit to "{DIGITS}" or "s"'
        )


def _are_dates(numbers: np.ndarray, length: int) -> np.ndarray:
    digits = (numbers // 1000 if length > 14 else numbers * 10.0 ** (14 - length)).astype(np.int64)
    month, day, hour, minute, second = (digits // 100**place % 100 for place in range(4, -1, -1))
    century = digits // 10**12
    is_on_calendar = (century >= 19) & (century <= 20) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return np.asarray(is_on_calendar & (hour <= 24) & (minute < 60) & (second < 60) & (numbers % 1 == 0))
