"""How far a healthy series' averages wander at each of the lengths of shifts.py, estimated from little data.

The series have shape (block,), unit by unit. ``units`` are their runs of one unit, and ``piece`` labels the runs that
have no gap. A result has shape (length,).
"""

import numpy as np
from scipy.special import ndtri

from monitor.detect.evidence.shifts import COUNT, LENGTHS, STRIDES, replay_averages
from monitor.stats.runs import Runs

# No average is taken as steadier than this, in the scatter of single blocks. Every new model differs by about so much.
_LEAST_SPREAD = 0.12
# A unit whose averages stray this many times as far as the median unit's is left out: it may be a faulty one that
# screening has missed. Its own past may be restless sooner, since its own limits then widen with it.
_ODD_IN_THE_FLEET = 3.0
_ODD_IN_ITS_OWN_PAST = 2.0
_MOST_ODD_UNITS = 0.2  # a share; a larger minority is part of what is normal
_RAREST = 0.002  # the share of healthy averages that may lie beyond a spread's Gaussian
_CLEAR_TAIL = 1000  # independent values, from which on the shape of a tail is more than chance
_BORROWED_BLOCKS = 8  # a unit with fewer borrows the rest from the others, for its scatter
_WILD = 3.0  # scatters


def robust_rms(values: np.ndarray) -> float:
    """The root mean square, with values beyond three times it counted as three times it."""
    rms = float(np.sqrt(np.mean(values**2)))
    for _ in range(12):
        rms = float(np.sqrt(np.mean(np.minimum(values**2, (_WILD * rms) ** 2))))
    return max(rms, 1e-6)


def allowance(independent: float) -> float:
    """A factor for a spread that was measured on few values: one too low costs far more than one too high.

    It adds a standard error, and more for a handful, whose spread may be several times too low.
    """
    return float(min(1 + 1 / np.sqrt(2 * independent) + 4 / independent**2, 2.0))


def own_scatters(values: np.ndarray, units: Runs) -> np.ndarray:
    """For each unit, the scatter of its blocks around their own mean."""
    centred = values - units.spread(units.means(values))
    pooled = robust_rms(centred)
    squares = np.array([robust_rms(part) ** 2 * len(part) for part in np.split(centred, units.first[1:])])
    borrowed = np.maximum(_BORROWED_BLOCKS - units.sizes, 0)
    return np.maximum(np.sqrt((squares + borrowed * pooled**2) / (units.sizes + borrowed - 1)), pooled / 100)


def fleet_spreads(standardised: np.ndarray, units: Runs, piece: np.ndarray) -> np.ndarray:
    """Around the fleet's centre. Beyond the longest length that the data has, nothing is assumed to settle further."""
    unit = units.spread(units.keys)
    pieces = Runs(piece)
    usual_piece = np.median(pieces.spread(pieces.sizes))
    tamed = np.clip(standardised, -_WILD, _WILD)
    lasting = np.mean(units.spread(units.means(tamed)) ** 2)
    spreads: list[float] = []
    for length, averages in enumerate(replay_averages(standardised, piece).T):
        seen = len(unit) / LENGTHS[length]
        beyond_the_data = length > 0 and usual_piece < 6 * STRIDES[length]
        if beyond_the_data:
            # Whole pieces are the nearest thing to this length. Being shorter, they err on the safe side.
            whole = pieces.sizes >= usual_piece / 2
            averages = np.full(len(piece), np.nan)
            averages[pieces.last[whole]] = pieces.means(tamed)[whole]
            seen = whole.sum()
        rms, reach = _rms_and_reach(averages, unit, length, _ODD_IN_THE_FLEET)
        # What lasts is seen once for each unit, and the rest once in each length.
        share = min(lasting / rms**2, 1.0) ** 2
        independent = 1 / (share / len(units.keys) + (1 - share) / seen)
        if len(units.keys) < 3:
            independent = min(independent, 4)  # how much units differ is not known at all
        spread = max(rms * allowance(independent), reach)
        if spreads:
            # A few long averages may be close together by luck, so the next shorter length counts as one more.
            spread = np.sqrt((independent * spread**2 + spreads[-1] ** 2) / (independent + 1))
        spreads.append(spread)
        if beyond_the_data:
            break
    return np.pad(spreads, (0, COUNT), "edge")[:COUNT]


def own_spreads(values: np.ndarray, scatters: np.ndarray, units: Runs, piece: np.ndarray) -> np.ndarray:
    """Around each unit's own mean, in its own scatter. The fall goes on for one length beyond the data."""
    unit = units.spread(units.keys)
    sizes = units.spread(units.sizes)
    pieces = Runs(piece)
    usual_piece = np.median(pieces.spread(pieces.sizes))
    standardised = (values - units.spread(units.means(values))) / units.spread(scatters)
    spreads: list[float] = []
    for length, averages in enumerate(replay_averages(standardised, piece).T):
        if length and (np.median(sizes) < 2.5 * LENGTHS[length] or usual_piece < 4 * STRIDES[length]):
            break
        # An average is part of the mean that it was compared with, which makes it look nearer to the truth than it is.
        unbiased = averages / np.sqrt(1 - np.minimum(LENGTHS[length] / sizes, 0.5))
        rms, reach = _rms_and_reach(unbiased, unit, length, _ODD_IN_ITS_OWN_PAST)
        # Not even independent values settle by more than half from one length to the next.
        spreads.append(max(rms * allowance(len(unit) / LENGTHS[length]), reach, spreads[-1] / 2 if spreads else 0))
    if len(spreads) > 1:
        spreads.append(max(spreads[-1] * min(spreads[-1] / spreads[-2], 1), _LEAST_SPREAD))
    return np.pad(spreads, (0, COUNT), "edge")[:COUNT]


def _rms_and_reach(averages: np.ndarray, unit: np.ndarray, length: int, odd_at: float) -> tuple[float, float]:
    """The root mean square of the ``averages`` that are not NaN, and that of a Gaussian that reaches as far."""
    present = ~np.isnan(averages)
    if not present.any():
        return 1.0, 1.0
    averages = averages[present]
    units = Runs(unit[present])
    overlap = LENGTHS[length] / STRIDES[length]  # the averages in a row that count as one independent value
    unit_rms = np.sqrt(units.means(averages**2))
    worst = np.argsort(-unit_rms)[: int(_MOST_ODD_UNITS * len(unit_rms))]
    by_chance = np.clip(np.sqrt(2 * overlap / units.sizes[worst]), 1, 1.4)
    odd = worst[unit_rms[worst] > odd_at * by_chance * np.sqrt(np.median(unit_rms**2))]
    averages = averages[units.spread(~np.isin(np.arange(len(unit_rms)), odd))]
    rare = np.clip(overlap / len(averages), _RAREST, 0.1)
    reach = np.quantile(np.abs(averages), 1 - rare) / -ndtri(rare / 2)
    rms = max(float(np.sqrt(np.mean(averages**2))), _LEAST_SPREAD)
    # A limit lies about twice as far out as that quantile, so a clearly heavy tail has doubled its excess there.
    clarity = min(len(averages) / overlap / _CLEAR_TAIL, 1)
    return rms, rms * float(reach / rms) ** (1 + clarity)
