"""Finds readings that no sensor gave: a recorder's codes for "missing", and lone values far beyond all others."""

import numpy as np

_REACH = 2.0  # how far beyond the other readings is wild, in multiples of their range
_EDGE = 0.002  # the share of readings at each end that doesn't count toward that range
_FEWEST_REPEATS = 3
_MOST_CODES = 4  # at each end of one field: 65535 and 65534 often come together
_LARGEST_SHARE = 0.4  # a value that is more common than this is more likely a state of the machine
_FEWEST_LEVELS = 20  # a field with fewer distinct values is a switch or a setting, whose steps may be of any size


def recorder_codes(readings: np.ndarray) -> list[float]:
    """The exact values that come again and again, far outside the rest, such as 65535 or -9999.

    Zero is never one. It is what a machine that has stopped really reads.
    """
    values, counts = np.unique(readings, return_counts=True)
    repeated = (counts >= _FEWEST_REPEATS) & (values != 0)
    rare = counts <= _EDGE * len(readings)
    # The candidates are at the ends, perhaps behind a few lone wild values.
    lowest = np.flatnonzero(repeated | ~rare)[:_MOST_CODES]
    highest = np.flatnonzero(repeated | ~rare)[-_MOST_CODES:]
    candidates = np.intersect1d(np.union1d(lowest, highest), np.flatnonzero(repeated))
    if len(values) - len(candidates) < _FEWEST_LEVELS:
        return []
    low, high = _usual_range(readings[~np.isin(readings, values[candidates])])
    reach = _REACH * (high - low)
    far = (values[candidates] < low - reach) | (values[candidates] > high + reach)
    codes = candidates[far]
    return values[codes].tolist() if reach > 0 and counts[codes].sum() <= _LARGEST_SHARE * len(readings) else []


def wild(readings: np.ndarray) -> np.ndarray:
    """A mask of the readings far beyond nearly all others."""
    low, high = _usual_range(readings)
    reach = _REACH * (high - low) if high > low else np.inf
    return (readings < low - reach) | (readings > high + reach)


def _usual_range(readings: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(readings, [_EDGE, 1 - _EDGE])
    return float(low), float(high)
