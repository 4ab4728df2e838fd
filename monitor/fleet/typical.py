"""How the typical unit stood in one span or day. It tells an incident, and whether a unit stands apart from one."""

from dataclasses import dataclass

import numpy as np

from monitor.fleet.recent import LEVEL, NOISE, OUTSIDE
from monitor.fleet.ticks import DAYS_KEPT, FEWEST_UNITS, SAMPLE_UNITS, SPANS_KEPT, Peers
from monitor.text import DAY

_APART = 5  # times as far from the middle as the others


@dataclass(frozen=True)
class Typical:
    """More than half of the units are at least as far off as this."""

    level: float = 0.0  # in noise scales; 0 unless that many are on one side
    # Three units in four are within this of the ``level``. It is not half, since a minority may feel a cause otherwise.
    distance: float = 0.0
    error: float = 0.0  # the level in the target's units
    error_distance: float = 0.0  # likewise
    noise: float = 0.0  # the logarithm of how many times noisier they are than usual
    outside: float = 0.0  # the share of records that could not be scored

    # A common cause may move all units by the same amount, or each by its size. These two allow for both.

    def is_apart(self, error: float, score: float) -> bool:
        """Whether a unit's ``error``, which is ``score`` noise scales, is more than its way of feeling that cause."""
        return (
            abs(score - self.level) >= _APART * self.distance
            and abs(error - self.error) >= _APART * self.error_distance
        )

    def own_part(self, error: float, scale: float) -> float:
        """Of the ``error`` of a unit with that noise ``scale``."""
        return min(error - self.error, error - self.level * scale, key=abs)


def typical_of(readings: np.ndarray, fleet_size: int) -> Typical | None:
    """From the READINGs of one tick. None if too few units ran to speak for the fleet."""
    quorum = max(min(fleet_size, SAMPLE_UNITS) // 2, min(fleet_size, FEWEST_UNITS), 2)
    if len(readings) < quorum:
        return None
    values = readings["values"].astype(float)
    outside = _of_most(values[:, OUTSIDE])
    scored = ~np.isnan(values[:, LEVEL])
    if scored.sum() < quorum:
        return Typical(outside=outside)
    levels = values[scored, LEVEL]
    return Typical(
        level=_of_most(levels),
        distance=_distance(levels),
        error=_of_most(readings["deviation"][scored]),
        error_distance=_distance(readings["deviation"][scored]),
        noise=_of_most(np.nan_to_num(values[scored, NOISE])),
        outside=outside,
    )


def out_of_step(readings: np.ndarray) -> np.ndarray:
    """The hashes of the units that are far from the middle of one tick's READINGs. They are fewer than half."""
    scored = readings[~np.isnan(readings["values"][:, LEVEL])]
    if not len(scored):
        return scored["hash"]
    levels = scored["values"][:, LEVEL]
    distances = np.abs(levels - np.median(levels))
    return scored["hash"][distances > _APART * np.median(distances)]


def _of_most(values: np.ndarray) -> float:
    """The median, but of two middle values the one nearer to zero."""
    ordered = np.sort(values)
    return float(max(ordered[(len(values) - 1) // 2], 0.0) + min(ordered[len(values) // 2], 0.0))


def _distance(values: np.ndarray) -> float:
    """From the middle. However few the units, the farthest does not count."""
    distances = np.sort(np.abs(values - _of_most(values)))
    return float(distances[min((3 * len(values) - 1) // 4, len(values) - 2)])


def typical_during(peers: Peers, tick: float, span: float, now: float, fleet_size: int) -> Typical:
    """For the span that began at ``tick``, from what all partitions have passed by ``now``.

    Where too few units run at once, a day stands in: that one if it is over, or else the one before.
    """
    spans_ago = round((now // span * span - tick) / span)
    if 1 <= spans_ago <= SPANS_KEPT and (typical := typical_of(peers.at(tick, daily=False), fleet_size)):
        return typical
    day = min(tick // DAY, now // DAY - 1)
    if now // DAY - day <= DAYS_KEPT and (typical := typical_of(peers.at(day * DAY, daily=True), fleet_size)):
        return typical
    return Typical()
