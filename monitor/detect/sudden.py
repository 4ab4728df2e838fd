"""The sudden test, which finds a gross fault within seconds.

It is a bank of exponentially weighted moving averages (Roberts, "Control chart tests based on geometric moving
averages", 1959). Each block is compared with two references, and each difference is averaged over four lengths. An
average's limit is what it reaches in healthy periods. It needs no peers, but excuses a move that they share.

>>> from monitor.state import default_rows
>>> row = default_rows(SUDDEN_COLUMNS, 1)[0]
>>> statistics = np.zeros(SHAPE)
>>> for time, deviation in enumerate([0.1, -0.1, 0.0, 5.0, 5.0]):
...     add_to_averages(row, deviation, deviation, fleet=0.0, has_normal=True, scatter=1.0, statistics=statistics)
...     ratio, length = strongest(row, TO_NORMAL, statistics, np.full(SHAPE, 3.0), least=(0, 0), time=time)
>>> round(ratio, 2), float(row["onsets"][TO_NORMAL, length])
(1.07, 3.0)
"""

import numpy as np

from monitor.fleet.ticks import beyond_fleet
from monitor.state import Column
from monitor.stats.compiled import inlined

LENGTHS = np.array([4, 16, 64, 256])  # in blocks; each average is as steady as a plain one of that length
TO_NORMAL = 0  # the unit's normal, or the fleet's while it has none
TO_PERIOD = 1  # the mean of the period so far, which shows a jump however much periods differ
SHAPE = (2, len(LENGTHS))

SUDDEN_COLUMNS = [
    Column("previous", "f4", (2,), default=np.nan),  # the last two blocks
    Column("roughness", "f4"),  # a running mean
    Column("steady_mean", "f4"),  # of the open period, without the blocks during a jump
    Column("steady_blocks", "f4"),
    Column("averaged", "i4"),  # the blocks so far, up to the longest length
    Column("averages", "f4", SHAPE),
    Column("fleet_averages", "f4", (len(LENGTHS),)),
    Column("onsets", "f8", SHAPE, default=np.nan),  # since when each statistic has been away from zero
    Column("peaks", "f4", SHAPE),  # of the statistics, in the open period
    Column("fleet_peak", "f4"),  # likewise, of the fleet's second longest average
]

_WEIGHTS = 2 / (LENGTHS + 1)
_JUMP = 2.0  # times the scatter of blocks
_NOISE_LEVERAGE = 3.0  # the usual roughness is a high quantile, and a running mean of it is rough itself
_NEAR_ZERO = 0.3  # of a limit


@inlined
def without_glitch(row: np.void, value: float) -> float:
    """The median of the last three blocks."""
    last = row["previous"][0]
    before_last = row["previous"][1]
    row["previous"][1] = last
    row["previous"][0] = value
    if np.isnan(before_last):
        return value
    return max(min(last, before_last), min(max(last, before_last), value))


@inlined
def noisiness(row: np.void, roughness: float, deviation: float, usual_roughness: float) -> float:
    """What to divide deviations by while the series is rougher than usual, or 1. A noisy sensor has not shifted."""
    if roughness > 0:
        # A reading that has fallen to nothing misses by as much as the expected value varies, and that is no noise.
        shift = max(abs(deviation) - 2 * row["roughness"], 0.0)
        roughness = max(roughness - shift / 2, 0.0)
        has_leapt = roughness > 4 * max(row["roughness"], usual_roughness)
        row["roughness"] += (roughness - row["roughness"]) / (2 if has_leapt else 16)
    return 1 + _NOISE_LEVERAGE * max(row["roughness"] / usual_roughness - 1, 0.0)


@inlined
def add_to_steady_mean(row: np.void, value: float, counts: float, scatter: float) -> None:
    """It stands still while the level is far from it, or it would follow a jump. ``scatter`` is that of one block."""
    if row["steady_blocks"] < LENGTHS[1] or abs(row["averages"][TO_PERIOD, 1]) < _JUMP * scatter:
        row["steady_blocks"] += counts
        row["steady_mean"] += (value - row["steady_mean"]) * min(counts / row["steady_blocks"], 1.0)


@inlined
def _unexplained(row: np.void, length: int, fleet: float, has_normal: bool) -> tuple[float, float]:
    """What a move of the ``fleet`` leaves of the averages of one length: TO_NORMAL, and TO_PERIOD."""
    shift = beyond_fleet(row["averages"][TO_NORMAL, length], fleet)
    jump = beyond_fleet(row["averages"][TO_PERIOD, length], fleet)
    if has_normal:  # a period that began oddly, and jumps back to normal, has no fault
        jump = min(max(jump, min(2 * shift, 0.0)), max(2 * shift, 0.0))
    return shift, jump


@inlined
def add_to_averages(
    row: np.void,
    from_normal: float,
    from_period: float,
    fleet: float,
    has_normal: bool,
    scatter: float,
    statistics: np.ndarray,
) -> None:
    """Takes in one block's deviations, and that of most of the ``fleet``. Fills ``statistics``, which has SHAPE."""
    row["averaged"] = min(row["averaged"] + 1, LENGTHS[-1])
    for length, weight in enumerate(_WEIGHTS):
        row["averages"][TO_NORMAL, length] += weight * (from_normal - row["averages"][TO_NORMAL, length])
        row["averages"][TO_PERIOD, length] += weight * (from_period - row["averages"][TO_PERIOD, length])
        row["fleet_averages"][length] += weight * (fleet - row["fleet_averages"][length])
        # The fleet is seen two blocks late. So while it moves, its average lags, and its latest level counts.
        excuse = fleet if abs(fleet) > abs(row["fleet_averages"][length]) else row["fleet_averages"][length]
        shift, jump = _unexplained(row, length, excuse, has_normal)
        statistics[TO_NORMAL, length] = shift
        statistics[TO_PERIOD, length] = jump
        # Limits are measured on the peaks, and must hold without peers too. So only a gross move is kept out of those.
        if abs(excuse) < _JUMP * scatter:
            shift, jump = _unexplained(row, length, 0.0, has_normal)
        row["peaks"][TO_NORMAL, length] = max(row["peaks"][TO_NORMAL, length], abs(shift))
        row["peaks"][TO_PERIOD, length] = max(row["peaks"][TO_PERIOD, length], abs(jump))
    row["fleet_peak"] = max(row["fleet_peak"], abs(row["fleet_averages"][-2]))


@inlined
def strongest(
    row: np.void, reference: int, statistics: np.ndarray, limits: np.ndarray, least: tuple[float, float], time: float
) -> tuple[float, int]:
    """The largest ratio of a statistic to its limit, with its sign, and the index of that length.

    Of several that are past their limits it takes the shortest, which dates the onset best. No limit is below the
    ``least`` rise or fall.
    """
    largest = 0.0
    largest_at = 0
    for length in range(len(LENGTHS)):
        statistic = statistics[reference, length]
        if abs(statistic) < _NEAR_ZERO * limits[reference, length]:
            row["onsets"][reference, length] = np.nan
            continue
        if np.isnan(row["onsets"][reference, length]):
            row["onsets"][reference, length] = time
        ratio = statistic / max(limits[reference, length], least[int(statistic < 0)])
        if abs(largest) < min(abs(ratio), 1.0):
            largest = float(ratio)
            largest_at = length
    return largest, largest_at
