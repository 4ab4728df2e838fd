"""What units have in common at one time, as turbines do in the same weather.

The records' clock is cut into ticks. At the start of each, the *common level* is the median, over the units that are
running, of how far each reads from its normal. So it depends on the order of the records, and not on their batches.
A fit and a replay both find it here. The daemon's units are spread over partitions, and it asks outlook.py instead.
"""

from typing import NamedTuple, Protocol

import numpy as np

from monitor.detect.blocks import BLOCK, BLOCK_RECORDS
from monitor.state import Column, TableSchema, default_rows, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar
from monitor.stats.runs import Runs
from monitor.stats.tails import robust_rms
from monitor.text import A_YEAR

PEER_REACH = 96  # in usual times between records: within it, two units count as running at the same time
TICK_RECORDS = 2 * BLOCK_RECORDS  # the length of a tick, in usual times between records
QUICK_WEIGHT = 0.25  # of a block in a unit's latest level
PARTLY_OUTSIDE = 0.25  # of a unit's latest records: well before it would get a verdict for that
LEARNING_BLOCKS = 64  # from which the normal of a unit is learned, if the model does not know it

_APART_WEIGHT = 1 / 64  # a unit's distance from its peers is a mean of some 500 records
_OUTSIDE_WEIGHT = 1 / 32
_LINEAR_LEVEL = 4.0  # noise scales
_COMPARED_BLOCKS = 32
# Peers are used where they take this much off the variance. Less is not worth results that depend on other units.
_WORTHWHILE = 0.15

PEER_COLUMNS = [
    Column("model", "i8"),  # the version that `normal` was looked up in
    Column("time", "f8"),
    Column("blocks", "i8"),  # that `normal` rests on
    Column("normal", "f4"),  # this and the next two are in noise scales
    Column("quick", "f4", default=np.nan),  # its latest level
    Column("apart", "f4"),  # how far it has long been from its normal, apart from the common level
    Column("outside", "f4"),  # the recent share of its records
]
AS_PEER = TableSchema(name="as_peer", per_target=True, stored=False, columns=PEER_COLUMNS)

SHARED = np.dtype(
    [
        ("level", "f8"),  # the common level; NaN where there is none
        ("outside", "?"),  # most of the units that are running are far from the training data
    ]
)
_CLOCK = np.dtype([("tick", "f8"), ("listed", "i8")])


class PeerLimits(NamedTuple):
    cadence: float  # the usual seconds between a unit's records
    apart: float  # a unit that has moved this far has a fault of its own, and no say in the common level


class PeerSource(Protocol):
    def follow(
        self, rows: np.ndarray, blocks: np.ndarray, level: np.ndarray, arrival: np.ndarray, limits: PeerLimits
    ) -> np.ndarray:
        """Takes in BLOCKs, and returns what is SHARED as of each.

        ``rows`` are those of AS_PEER. ``level`` and ``arrival`` have shape (block,): the distance from the fleet's
        normal or NaN, and a number that gives the order in which the blocks came.
        """


class Peers:
    """The PeerSource for one target of a whole fleet, whose records come in the order of time."""

    def __init__(self) -> None:
        self._clock = np.array([(np.nan, 0)], _CLOCK)
        self._shared = np.zeros(1, SHARED)
        self._running = np.zeros(0, np.int64)  # slots, of which the first `listed` count
        self._is_listed = np.zeros(0, bool)

    def follow(
        self, rows: np.ndarray, blocks: np.ndarray, level: np.ndarray, arrival: np.ndarray, limits: PeerLimits
    ) -> np.ndarray:
        if more := len(rows) - len(self._running):
            self._running = np.pad(self._running, (0, more))
            self._is_listed = np.pad(self._is_listed, (0, more))
        shared = np.empty(len(blocks), SHARED)
        state = (self._clock, self._shared, self._running, self._is_listed)
        _follow(rows, blocks, level, np.argsort(arrival, kind="stable"), *limits, *state, shared)
        return shared


@inlined
def common_level(levels: np.ndarray, peers: int) -> float:
    """From the ``levels`` of those among the ``peers`` that have not changed.

    It is the median, with a zero added to an even count: of two units that disagree, neither sets the norm.
    """
    if not len(levels) or peers < 2:
        return np.nan
    return np.median(levels if len(levels) % 2 else np.append(levels, 0.0))


@inlined
def _take_in(row: np.void, block: np.void, level: float, common: float) -> None:
    row["time"] = block["time"]
    row["outside"] += _OUTSIDE_WEIGHT * (block["outside"] - row["outside"])
    if np.isnan(level):
        return
    row["quick"] = level if np.isnan(row["quick"]) else row["quick"] + QUICK_WEIGHT * (level - row["quick"])
    distance = level - row["normal"] - (0.0 if np.isnan(common) else common)
    if row["blocks"] < LEARNING_BLOCKS:
        row["blocks"] += 1
        row["normal"] += distance / row["blocks"]
    else:
        row["apart"] += _APART_WEIGHT * (distance - row["apart"])


@inlined
def _share(rows: np.ndarray, running: np.ndarray, most_apart: float, shared: np.void, levels: np.ndarray) -> None:
    """Fills ``shared`` from the ``running`` slots. ``levels`` is room to work in."""
    unchanged = 0
    outside = 0
    for slot in running:
        row = rows[slot]
        outside += row["outside"] > PARTLY_OUTSIDE
        if abs(row["apart"]) < most_apart and not np.isnan(row["quick"]):
            levels[unchanged] = row["quick"] - row["normal"]
            unchanged += 1
    shared["level"] = common_level(levels[:unchanged], len(running))
    shared["outside"] = outside > max(len(running) / 2, 1)


@compiled(
    array(row_type(PEER_COLUMNS)),
    array(BLOCK),
    array("f8"),
    array("i8"),
    scalar("f8"),
    scalar("f8"),
    array(_CLOCK),
    array(SHARED),
    array("i8"),
    array("?"),
    array(SHARED),
)
def _follow(
    rows: np.ndarray,
    blocks: np.ndarray,
    level: np.ndarray,
    order: np.ndarray,
    cadence: float,
    most_apart: float,
    clocks: np.ndarray,
    latest: np.ndarray,
    running: np.ndarray,
    is_listed: np.ndarray,
    shared: np.ndarray,
) -> None:
    clock = clocks[0]
    levels = np.empty(len(rows))
    tick_seconds = TICK_RECORDS * cadence
    for at in order:
        block = blocks[at]
        tick = np.floor(block["time"] / tick_seconds)
        if tick != clock["tick"]:
            clock["tick"] = tick
            staying = 0
            for slot in running[: clock["listed"]]:
                is_listed[slot] = abs(rows[slot]["time"] - tick * tick_seconds) <= PEER_REACH * cadence
                running[staying] = slot
                staying += is_listed[slot]
            clock["listed"] = staying
            _share(rows, running[:staying], most_apart, latest[0], levels)
        shared[at] = latest[0]
        _take_in(rows[block["slot"]], block, level[at], latest[0]["level"])
        if not is_listed[block["slot"]]:
            is_listed[block["slot"]] = True
            running[clock["listed"]] = block["slot"]
            clock["listed"] += 1


def peer_rows(normals: np.ndarray) -> np.ndarray:
    """Rows of AS_PEER for units whose normal levels are known."""
    rows = default_rows(PEER_COLUMNS, len(normals))
    rows["blocks"] = LEARNING_BLOCKS
    rows["normal"] = tamed(normals)
    return rows


def worth_of_peers(blocks: np.ndarray, cadence: float) -> tuple[float, float]:
    """For a fit's BLOCKs: the size of the common level, and how many times less a unit wanders once that is taken off.

    They are 0 and 1 if the peers are of no use.
    """
    blocks = blocks[~np.isnan(blocks["level"])]
    units = Runs(blocks["slot"])
    if len(units.keys) < 2 or blocks["time"].max() < A_YEAR:
        return 0.0, 1.0
    centred = tamed(blocks["level"] - units.spread(units.medians(blocks["level"])))
    rows = peer_rows(np.zeros(units.keys.max() + 1))
    shared = Peers().follow(rows, blocks, centred, blocks["time"], PeerLimits(cadence, np.inf))["level"]
    stretches = Runs(np.arange(len(blocks)) // _COMPARED_BLOCKS)
    alone, together = (robust_rms(stretches.means(series)) for series in (centred, centred - np.nan_to_num(shared)))
    if np.isnan(shared).mean() >= 0.5 or together**2 >= (1 - _WORTHWHILE) * alone**2:
        return 0.0, 1.0
    return float(np.sqrt(np.nanmean(shared**2))), alone / together


def tamed(level: np.ndarray) -> np.ndarray:
    """Beyond a few noise scales a level grows only as its logarithm, so that one wild block moves no mean far."""
    beyond = np.maximum(np.abs(level) - _LINEAR_LEVEL, 0)
    return level - np.sign(level) * (beyond - np.log1p(beyond))
