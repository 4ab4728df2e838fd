"""Finds a shift in a series of blocks, at every length from a few records to weeks, against two references.

Level and noise evidence both rest on this. For each unit it keeps running averages of the series, each about four
times as long as the one before, once relative to the fleet and once relative to the unit's own past. An alarm begins
when any average passes its limit. detect/evidence/spreads.py measures those limits.

Averages and limits are *standardised*: in units of how much single blocks of healthy units scatter.

Start reading at ``follow`` and ``_judge``, at the end. All the helpers are compiled with them, and so share this file.
"""

import numpy as np

from monitor.detect.blocks import BLOCK_RECORDS
from monitor.detect.evidence.protocol import ALARM, FLEET, OWN
from monitor.state import Column, row_type
from monitor.stats.compiled import array, compiled, inlined

# An average takes in the mean of STRIDES blocks at a time, with one of these weights. Only the two shortest change with
# every block, which keeps both the work and the commits small. The longest covers three weeks at 4 Hz.
STRIDES = np.array([1, *(4 ** np.arange(10))])
WEIGHTS = np.array([0.6, *[0.25] * 10])
LENGTHS = STRIDES * (2 - WEIGHTS) / WEIGHTS  # the blocks of a plain mean that is as steady
LENGTH_RECORDS = LENGTHS * BLOCK_RECORDS
COUNT = len(LENGTHS)

ALONE = 0
WITH_PEERS = 1

STATE_COLUMNS = [
    # One entry for each basis.
    Column("blocks", "i8", (2,)),
    Column("pending", "f4", (2, COUNT)),  # what each average will take in next
    Column("averages", "f4", (2, COUNT)),
    Column("quiet_at", "f8", (2, COUNT)),  # when each average was last near zero
    Column("side", "i1", (2,)),  # of the alarm that is on: 1, -1, or 0 for none
    Column("suspect_blocks", "i4", (2,)),  # since the evidence became suspicious; the next two are means over them
    Column("size", "f4", (2,)),  # standardised
    Column("deviation", "f4", (2,)),  # in the target's units
    Column("calm", "f4", (2,)),  # the evidence, in blocks, that the fault has gone
    Column("calm_needed", "f4", (2,)),
    Column("ended_block", "i8", (2,)),  # at which the last alarm ended
    Column("relapses", "i1", (2,)),
    # The unit's own normal, in the series' units.
    Column("own_blocks", "f4"),
    Column("own_goal", "f4"),  # the blocks after which it is fixed
    Column("own_mean", "f4"),
    Column("own_variance", "f4"),
    Column("own_unit", "f4"),  # standardises; its standard deviation, drawn toward the fleet's while it is unsure
    Column("own_error", "f4"),  # the standardised uncertainty of own_mean
    Column("own_cycle", "i8"),  # in which it was first seen; -1 if that was in the training data
    Column("noise_scale", "f4"),  # the typical one of the model that all this refers to; 0 before the first block
    Column("model_error", "f4"),  # how far that model missed healthy units, in the target's units
    Column("roughness", "f4"),  # a running mean
    Column("with_peers", "f4"),  # the recent share of blocks that had peers to compare with
]

INPUT = np.dtype(
    [
        ("slot", "i8"),
        ("time", "f8"),
        ("cycle", "i8"),
        ("value", "f8"),  # 0 is the fleet's normal; NaN is passed over
        ("to_target", "f8"),  # turns the value into the target's units
        ("roughness", "f8"),  # of the noise in the value; 0 or NaN if not known
        ("doubt", "f8"),  # other scatter that it is known to have
        ("with_peers", "f8"),  # from 0, for ALONE, to 1
        ("held", "?"),  # it starts no alarm, and teaches nothing
        ("accepted", "?"),  # it is not compared with the fleet
        ("own_mean", "f8"),  # filled in: the unit's own normal after this block, or NaN while that is not known
        ("settled", "?"),  # filled in: the unit differs from the fleet, but not from its own past
    ]
)

# The first axis of the tables is ALONE or WITH_PEERS.
LIMITS = np.dtype(
    [
        ("fleet_unit", "f8"),
        ("fleet_limit", "f8", (2, COUNT)),
        ("own_unit", "f8"),
        ("own_spread", "f8", (2, COUNT)),  # how far a healthy unit's average strays from its true normal
        ("own_factor", "f8", (2, COUNT)),  # the limit, in such spreads
        ("once_factor", "f8"),  # the same for the error of its normal, which a unit draws only once
        ("own_prior", "f8"),  # the independent blocks that the fleet's own_unit is worth to a unit
        ("own_goal", "f8"),
        ("ordinary_offset", "f8"),  # in the series' units: of a healthy unit from the fleet
        ("new_cycle_spread", "f8"),  # in the series' units: what own_spread could not measure
        ("first_cycle_spread", "f8"),
        ("usual_roughness", "f8"),  # the running roughness that healthy units reach, and the spreads allow for
        ("least_rise", "f8"),  # in the series' units
        ("least_fall", "f8"),
        ("noise_scale", "f8"),
        ("calm_blocks", "f8"),
    ]
)

_LINEAR = 3.0  # a standardised value beyond this grows only as its logarithm
_FAR_LIMIT_POWER = 1.5  # the spreads were measured on tamed values, and so understate how far wild ones go
_LARGEST_JUMP = 3.5  # from the shortest average, so that one wild block moves no average far
_DRAGGED = 0.5  # of a shift: about how much a day's clouds or gusts vary what a stopped unit misses by
_SCATTER_PER_ROUGHNESS = 0.8  # of white noise, once that part has been taken off
_QUIET = 0.3  # of a limit: below it, the fault has not begun
_SUSPICIOUS = 0.6  # of a limit
_STEP = 2.0  # standardised, over some thirty records: healthy units are within it nearly all of the time
_CONFIRMING_BLOCKS = 3  # that are suspicious before an alarm begins, so that its size is known
# A unit's own past is asked once a quarter of it has been learned, within these numbers of blocks.
_FEWEST_OWN_BLOCKS = 4
_ENOUGH_OWN_BLOCKS = 64
_SIZE_MEMORY = 1024  # blocks
_FAR_WORSE = 1.4  # times the next model's error, as a model from a warm-up often is
_MOST_RELAPSES = 3
_RELAPSE_WITHIN = 200  # times the calm that ends an alarm


# The averages


@inlined
def _tamed(value: float, shortest_average: float) -> float:
    """A gross fault must stand out from any healthy level, yet not linger in the long averages for ever."""
    if abs(value) > _LINEAR:
        value = np.sign(value) * (_LINEAR + np.log1p(abs(value) - _LINEAR))
    return min(max(value, shortest_average - _LARGEST_JUMP), shortest_average + _LARGEST_JUMP)


@inlined
def _take_in(averages: np.ndarray, pending: np.ndarray, value: float, blocks: int) -> int:
    """Adds a series' tamed block number ``blocks``, counted from 1. Returns how many averages moved."""
    for length in range(COUNT):
        if STRIDES[length] > 1:
            pending[length] += value / 4
            if blocks & (STRIDES[length] - 1):
                return length
            value = pending[length]
            pending[length] = 0
        # A young average is the plain mean so far.
        weight = max(WEIGHTS[length], STRIDES[length] / blocks)
        averages[length] += weight * (value - averages[length])
    return COUNT


@compiled(array("f8"), array("i8"))
def replay_averages(values: np.ndarray, series: np.ndarray) -> np.ndarray:
    """The averages that standardised ``values`` give, shape (block, length). ``series`` labels runs of blocks.

    An entry is NaN unless that average has just moved, and has taken in at least three strides.
    """
    seen = np.full((len(values), COUNT), np.nan)
    averages = np.zeros(COUNT)
    pending = np.zeros(COUNT)
    blocks = 0
    for at in range(len(values)):
        if at and series[at] != series[at - 1]:
            averages[:] = 0
            pending[:] = 0
            blocks = 0
        blocks += 1
        for length in range(_take_in(averages, pending, _tamed(values[at], averages[0]), blocks)):
            if blocks >= 3 * STRIDES[length]:
                seen[at, length] = averages[length]
    return seen


@inlined
def _at_length(table: np.ndarray, length: int, blocks: float, with_peers: float) -> float:
    """A table's entry for an average of so far ``blocks`` blocks. A young one is more like the next shorter one."""
    entry = table[ALONE, length] + with_peers * (table[WITH_PEERS, length] - table[ALONE, length])
    if length == 0 or blocks >= LENGTHS[length]:
        return entry
    shorter = table[ALONE, length - 1] + with_peers * (table[WITH_PEERS, length - 1] - table[ALONE, length - 1])
    youth = (LENGTHS[length] / blocks - 1) / (LENGTHS[length] / LENGTHS[length - 1] - 1)
    return entry + min(youth, 1.0) * (shorter - entry)


# A unit's own normal


@inlined
def _settle_own_normal(row: np.void, limits: np.void) -> None:
    """Derives ``own_error`` and ``own_unit`` from what has been learned of the unit."""
    length = 0
    while length < COUNT - 1 and LENGTHS[length] < row["own_blocks"]:
        length += 1
    row["own_error"] = _at_length(limits["own_spread"], length, row["own_blocks"], row["with_peers"])
    independent = min(row["own_error"] ** -2.0, row["own_blocks"] - 1.0)
    trust = independent / (independent + limits["own_prior"])
    measured = max(np.sqrt(row["own_variance"]), limits["own_unit"] / 30)
    # A unit that seems quiet may only have been seen at rest. One that seems restless is.
    row["own_unit"] = max(measured, measured**trust * limits["own_unit"] ** (1 - trust))


@inlined
def _learn(row: np.void, value: float, limits: np.void) -> None:
    change = value - row["own_mean"]
    if row["own_blocks"] >= 4:
        change = min(max(change, -4 * row["own_unit"]), 4 * row["own_unit"])
    row["own_blocks"] += 1
    blocks = row["own_blocks"]
    row["own_mean"] += change / blocks
    row["own_variance"] += (change**2 * (1 - 1 / blocks) - row["own_variance"]) / blocks
    _settle_own_normal(row, limits)


@inlined
def _restart_averages(row: np.void, basis: int) -> None:
    row["averages"][basis, :] = 0
    row["pending"][basis, :] = 0
    row["ended_block"][basis] -= row["blocks"][basis]
    row["blocks"][basis] = 0
    row["suspect_blocks"][basis] = 0


@inlined
def _meet_model(row: np.void, limits: np.void) -> None:
    """Carries the unit's normal over to a new model. It is not learned again, or it would follow a slow fault."""
    model_error = limits["noise_scale"] * limits["fleet_unit"]
    if row["noise_scale"] > 0:
        ratio = row["noise_scale"] / limits["noise_scale"]
        row["own_mean"] *= ratio
        row["own_variance"] *= ratio**2
        # What a far worse model said of the unit is mostly that model's error.
        if row["model_error"] > _FAR_WORSE * model_error and row["side"][OWN] == 0:
            row["own_blocks"] = 0
            row["own_mean"] = 0
            row["own_variance"] = 0
            _restart_averages(row, OWN)
    row["noise_scale"] = limits["noise_scale"]
    row["model_error"] = model_error
    if row["own_blocks"] == 0 or limits["own_goal"] >= 4 * row["own_goal"]:
        row["own_goal"] = limits["own_goal"]
    if row["own_blocks"] > 0:
        _settle_own_normal(row, limits)


# Limits


@inlined
def _limit(row: np.void, block: np.void, limits: np.void, basis: int, length: int, rising: bool) -> float:
    """The standardised limit of one average, on one side."""
    blocks = row["blocks"][basis]
    if basis == FLEET:
        unit = limits["fleet_unit"]
        limit = _at_length(limits["fleet_limit"], length, blocks, row["with_peers"])
    else:
        unit = row["own_unit"]
        same_cycle = block["cycle"] == row["own_cycle"]
        unmeasured = limits["first_cycle_spread"] if same_cycle else limits["new_cycle_spread"]
        # A sensor's error grows and shrinks with the load. Until that has been learned, it is no new change.
        error = 0.0 if block["accepted"] else max(0.0, abs(row["own_mean"]) - limits["ordinary_offset"])
        unmeasured += error / 3 * max(0.0, 1 - row["own_blocks"] / row["own_goal"])
        spread = _at_length(limits["own_spread"], length, blocks, row["with_peers"])
        factor = _at_length(limits["own_factor"], length, blocks, row["with_peers"])
        variance = factor**2 * (spread**2 + (unmeasured / unit) ** 2) + (limits["once_factor"] * row["own_error"]) ** 2
        limit = np.sqrt(variance)
    least = limits["least_rise"] if rising else limits["least_fall"]
    return max(limit, min(least / unit, _LINEAR))


@inlined
def _up_to_date(row: np.void, basis: int, length: int) -> float:
    """An average with the quarters of a stride that it has not yet taken in. A whole stride may take days."""
    average = float(row["averages"][basis, length])
    if STRIDES[length] == 1:
        return average
    quarters = row["blocks"][basis] // STRIDES[length - 1]
    weight = max(WEIGHTS[length], 4 / quarters)
    return average + weight * (row["pending"][basis, length] - average * (quarters % 4) / 4)


@inlined
def _strain(row: np.void, block: np.void, limits: np.void, basis: int, longest: float) -> tuple[float, int]:
    """Of the averages of up to ``longest`` blocks, the largest over its limit, with its sign, and its index.

    Of several that are past their limits it is the shortest, which dates the onset best.
    """
    largest = 0.0
    largest_at = 0
    for length in range(COUNT):
        if row["blocks"][basis] < 2 * STRIDES[length] or LENGTHS[length] > longest:
            break
        average = _up_to_date(row, basis, length)
        limit = _limit(row, block, limits, basis, length, average > 0)
        if limit > _LINEAR and abs(average) > _SUSPICIOUS * _LINEAR:  # the second test only saves time
            # Averages are of tamed values, so a limit far out is tamed too, or no fault could reach it.
            limit = min(limit, _LINEAR + np.log1p(_LINEAR * (limit / _LINEAR) ** _FAR_LIMIT_POWER - _LINEAR))
        strain = average / limit
        if abs(strain) < _QUIET and row["blocks"][basis] & (STRIDES[length] - 1) == 0:
            row["quiet_at"][basis, length] = block["time"]
        if abs(strain) > abs(largest) and abs(largest) < 1:
            largest = strain
            largest_at = length
    return largest, largest_at


# The course of an alarm


@inlined
def _follow_size(row: np.void, basis: int, standardised: float, deviation: float) -> None:
    row["suspect_blocks"][basis] = min(row["suspect_blocks"][basis] + 1, _SIZE_MEMORY)
    blocks = row["suspect_blocks"][basis]
    row["size"][basis] += (standardised - row["size"][basis]) / blocks
    row["deviation"][basis] += (deviation - row["deviation"][basis]) / blocks


@inlined
def _has_recovered(row: np.void, basis: int, standardised: float) -> bool:
    """Weighs "back to normal" against "as during the fault". No limit enters, so a laxer model is no repair."""
    size = max(row["size"][basis] * row["side"][basis], 0.1)
    gain = 1 - 2 * standardised * row["side"][basis] / size
    row["calm"][basis] = max(0.0, row["calm"][basis] + min(max(gain, -10.0), 10.0))
    return row["calm"][basis] >= row["calm_needed"][basis]


@inlined
def _begin_alarm(row: np.void, limits: np.void, basis: int, side: float, length: int) -> None:
    calm = max(limits["calm_blocks"], 2 * min(LENGTHS[length], row["blocks"][basis]))
    since_last = row["blocks"][basis] - row["ended_block"][basis]
    relapse = row["calm_needed"][basis] > 0 and since_last < _RELAPSE_WITHIN * calm
    row["relapses"][basis] = min(row["relapses"][basis] + 1, _MOST_RELAPSES) if relapse else 0
    # A fault that shows only in some phases then stops flapping.
    row["calm_needed"][basis] = calm * 4.0 ** row["relapses"][basis]
    row["calm"][basis] = 0
    row["side"][basis] = side


@inlined
def _still_at_fault(row: np.void, basis: int) -> bool:
    """False once an alarm's blocks have begun to look normal. Those are the repair, and no part of the fault's size."""
    return row["calm"][basis] < max(_CONFIRMING_BLOCKS, row["calm_needed"][basis] / 50)


@inlined
def _follow_alarm(
    row: np.void, block: np.void, limits: np.void, basis: int, standardised: float, change: float
) -> None:
    if row["calm_needed"][basis] == 0:
        # An alarm from format 1 has no size yet. If this block has none either, the usual calm will end it.
        row["calm_needed"][basis] = limits["calm_blocks"]
        row["size"][basis] = row["side"][basis] * max(standardised * row["side"][basis], 1.0)
    # Averages that lie within the calm are free of the earlier fault. If one is past its limit, the fault is back.
    if _strain(row, block, limits, basis, row["calm"][basis] / 4)[0] * row["side"][basis] >= 1:
        row["calm"][basis] = 0
    if _has_recovered(row, basis, standardised):
        row["side"][basis] = 0
        row["calm"][basis] = 0
        row["ended_block"][basis] = row["blocks"][basis]
        _restart_averages(row, basis)
        if not row["side"][FLEET]:  # or what is left of the fault there could still start an alarm
            _restart_averages(row, FLEET)
    elif _still_at_fault(row, basis):
        _follow_size(row, basis, standardised, change * block["to_target"])


# One block


@inlined
def _weigh(row: np.void, block: np.void, limits: np.void, basis: int) -> tuple[float, int]:
    """Takes in one block for one question. Returns what ``_strain`` does, or no strain while an alarm is on."""
    if block["held"] and not row["side"][basis]:
        _restart_averages(row, basis)
        return 0.0, 0
    change = block["value"] - row["own_mean"] if basis == OWN else block["value"]
    if basis == FLEET and block["accepted"] and not row["side"][FLEET]:
        change = 0.0
    unit = row["own_unit"] if basis == OWN else limits["fleet_unit"]
    # A noisy sensor throws its blocks about, but has not shifted.
    if row["roughness"] > limits["usual_roughness"]:
        unit = max(unit, _SCATTER_PER_ROUGHNESS * row["roughness"])
    unit += block["doubt"]
    standardised = _tamed(change / unit, row["averages"][basis, 0])
    row["blocks"][basis] += 1
    if row["blocks"][basis] == 1:
        row["quiet_at"][basis, :] = block["time"]
    _take_in(row["averages"][basis], row["pending"][basis], standardised, row["blocks"][basis])
    if row["side"][basis]:
        if not block["held"]:
            _follow_alarm(row, block, limits, basis, standardised, change)
        return 0.0, 0
    strain, length = _strain(row, block, limits, basis, np.inf)
    if abs(strain) < _SUSPICIOUS or (basis == FLEET and block["accepted"]):
        row["suspect_blocks"][basis] = 0
        return 0.0, 0
    _follow_size(row, basis, standardised, change * block["to_target"])
    return strain, length


@inlined
def _follow_roughness(row: np.void, block: np.void, limits: np.void) -> None:
    if block["roughness"] > 0:
        # A large shift drags the steps along, and that part of them is no noise.
        roughness = max(0.0, block["roughness"] - _DRAGGED * abs(block["value"] - row["own_mean"]))
        sudden = roughness > 4 * max(row["roughness"], limits["own_unit"])
        row["roughness"] += (roughness - row["roughness"]) / (2 if sudden else 8)


@inlined
def _knows_own_normal(row: np.void) -> bool:
    return row["own_blocks"] >= min(max(row["own_goal"] / 4, _FEWEST_OWN_BLOCKS), _ENOUGH_OWN_BLOCKS)


@inlined
def _may_have_changed(row: np.void) -> bool:
    """Learning stops sooner than suspicion begins, or a step would widen the unit's normal until it fitted in."""
    stepped = abs(row["averages"][OWN, 1]) > _STEP and not row["side"][FLEET]
    return bool(stepped or row["suspect_blocks"][OWN])


@inlined
def _is_settled(row: np.void) -> bool:
    return bool(row["side"][FLEET] and _knows_own_normal(row) and not row["suspect_blocks"][OWN])


@inlined
def _is_conclusive(row: np.void, basis: int, strain: float) -> bool:
    lasts = row["suspect_blocks"][basis] >= _CONFIRMING_BLOCKS and row["size"][basis] * strain > 0
    return abs(strain) >= 1 and lasts


@inlined
def _judge(row: np.void, block: np.void, limits: np.void) -> tuple[float, float]:
    """Asks both questions of one block. Returns the onset for each basis, which counts only if its alarm began."""
    if row["noise_scale"] != np.float32(limits["noise_scale"]):
        _meet_model(row, limits)
    _follow_roughness(row, block, limits)
    row["with_peers"] += (block["with_peers"] - row["with_peers"]) / min(row["blocks"][FLEET] + 1, 16)

    own_strain = 0.0
    own_length = 0
    if _knows_own_normal(row):
        own_strain, own_length = _weigh(row, block, limits, OWN)
    fleet_strain, fleet_length = _weigh(row, block, limits, FLEET)
    leaves_fleet = _is_conclusive(row, FLEET, fleet_strain)
    if leaves_fleet:
        _begin_alarm(row, limits, FLEET, np.sign(fleet_strain), fleet_length)
    # A unit that leaves the fleet by leaving its own past has changed, and that is what the engineer should hear.
    if _is_conclusive(row, OWN, own_strain) or (leaves_fleet and own_strain * fleet_strain > 0):
        _begin_alarm(row, limits, OWN, np.sign(own_strain), own_length)

    if row["own_blocks"] < row["own_goal"] and not (_may_have_changed(row) or block["held"]):
        _learn(row, block["value"], limits)
    return row["quiet_at"][FLEET, fleet_length], row["quiet_at"][OWN, own_length]


@compiled(array(row_type(STATE_COLUMNS)), array(INPUT), array(LIMITS), array(ALARM), array("?"))
def follow(rows: np.ndarray, blocks: np.ndarray, table: np.ndarray, alarms: np.ndarray, suspicious: np.ndarray) -> int:
    """Folds ``blocks`` into ``rows``, under the limits in the one entry of ``table``.

    It fills ``suspicious``, shape (block,), and the start of ``alarms``, and returns the number of those. Their
    ``reason`` is the side: 1 or -1, or 0 for an end.
    """
    count = 0
    for at in range(len(blocks)):
        row = rows[blocks[at]["slot"]]
        sides_before = (row["side"][FLEET], row["side"][OWN])
        onsets = (0.0, 0.0) if np.isnan(blocks[at]["value"]) else _judge(row, blocks[at], table[0])
        blocks[at]["own_mean"] = row["own_mean"] if _knows_own_normal(row) else np.nan
        blocks[at]["settled"] = _is_settled(row)
        suspicious[at] = False
        for basis in (OWN, FLEET):
            suspicious[at] |= row["suspect_blocks"][basis] > 0 and _still_at_fault(row, basis)
            if row["side"][basis] != sides_before[basis]:
                alarms[count]["block"] = at
                alarms[count]["basis"] = basis
                alarms[count]["reason"] = row["side"][basis]
                alarms[count]["since"] = onsets[basis]
                alarms[count]["deviation"] = row["deviation"][basis]
                count += 1
    return count
