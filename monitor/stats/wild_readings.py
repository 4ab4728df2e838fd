"""Finds readings that no sensor gave: a recorder's codes for "missing", and lone values far beyond all others."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

_REACH = 2.0  # how far beyond the other readings is wild, in multiples of their range
_EDGE = 0.002  # the share of readings at each end that doesn't count toward that range
_FEWEST_REPEATS = 3
_MOST_CODES = 4  # at each end of one field: 65535 and 65534 often come together
_LARGEST_SHARE = 0.4  # a value that is more common than this is more likely a state of the machine
_FEWEST_LEVELS = 20  # a field with fewer distinct values is a switch or a setting, whose steps may be of any size
# Nines, as in -9999 and -6999, and the ends of integers of 16 and 32 bits.
_CUSTOMARY = re.compile(r"-?(\d?999+(\.9+)?|3276[78]|6553[45]|214748364[78]|429496729[56])")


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
    codes = values[candidates[far & (reach > 0)]].tolist()
    if counts[candidates[far]].sum() > _LARGEST_SHARE * len(readings):
        return [code for code in codes if _CUSTOMARY.fullmatch(f"{code:.1f}".removesuffix(".0"))]
    return codes


def codes_of_fields(readings: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """Each field's ``recorder_codes``, and those of the other fields, since one recorder writes them all.

    Such a code must be far from this field's readings too. It must be among them, unless most fields have it.
    """
    found = {name: recorder_codes(column) for name, column in readings.items()}
    fields_having = Counter(code for codes in found.values() for code in codes)
    for name, column in readings.items():
        others = [code for code in fields_having if code not in found[name]]
        ordinary = column[~np.isin(column, list(fields_having))]
        if others and len(ordinary):
            for code, is_far in zip(others, _beyond(np.array(others), ordinary).tolist(), strict=True):
                if is_far and (code in column or 2 * fields_having[code] > len(readings)):
                    found[name].append(code)
    return {name: sorted(codes) for name, codes in found.items()}


def wild(readings: np.ndarray) -> np.ndarray:
    """A mask of the readings far beyond nearly all others."""
    return _beyond(readings, readings)


def _beyond(values: np.ndarray, readings: np.ndarray) -> np.ndarray:
    low, high = _usual_range(readings)
    reach = _REACH * (high - low) if high > low else np.inf
    return (values < low - reach) | (values > high + reach)


def _usual_range(readings: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(readings, [_EDGE, 1 - _EDGE])
    return float(low), float(high)
