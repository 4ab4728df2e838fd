"""Finds a shift in a series of blocks, against the fleet and against the unit's own past.

Level and noise evidence both rest on this. averages.py looks within a period, windows.py across periods, and alarms.py
follows what they find. limits.py measures the limits. Start reading at ``follow``, at the end.
"""

from typing import Any

import numpy as np

from monitor.detect.evidence.alarms import (
    ALARM_COLUMNS,
    SIZE_MEMORY,
    begin_alarm,
    block_ends_alarm,
    count_period,
    end_alarm,
    follow_size,
    period_ends_alarm,
    still_at_fault,
)
from monitor.detect.evidence.averages import (
    AVERAGE_COLUMNS,
    LENGTHS,
    SHAPE,
    TO_FLEET,
    TO_NORMAL,
    TO_PERIOD,
    average_in,
    restart_averages,
    without_glitch,
)
from monitor.detect.evidence.protocol import ALARM, FLEET, OWN, SUMMARY
from monitor.detect.evidence.swings import SWING_COLUMNS, allowed_swing, follow_swing
from monitor.detect.evidence.windows import (
    CLIP,
    PAST_COLUMNS,
    WINDOWS,
    clipped,
    compare_windows,
    drop_latest,
    enter,
    has_normal,
)
from monitor.state import Column, row_type
from monitor.stats.compiled import array, compiled, inlined

STATE_COLUMNS = [
    *AVERAGE_COLUMNS,
    *PAST_COLUMNS,
    *ALARM_COLUMNS,
    *SWING_COLUMNS,
    # The open period. A block counts as less than one in unfamiliar conditions.
    Column("start", "f8"),
    Column("blocks", "i4"),
    Column("counted", "f4"),
    Column("mean", "f4"),
    Column("calm_counted", "f4"),  # this and the next leave out the suspicious blocks
    Column("calm_mean", "f4"),
    Column("to_target", "f4"),  # the mean of the blocks'
    Column("spoilt", "u1"),  # it had an alarm about its own past, or was held
    Column("strained", "u1", (2,)),  # for each basis: a short average bore its alarm out
    # The window of periods that differs most, for each basis.
    Column("trend_strain", "f4", (2,)),
    Column("trend_since", "f8", (2,)),
    Column("trend_deviation", "f4", (2,)),
    # Which model the levels refer to: see series.py.
    Column("model", "i8"),
    Column("noise_scale", "f4"),
    Column("model_error", "f4"),
    Column("roughness", "f4"),  # a running mean
]

INPUT = np.dtype(
    [
        ("slot", "i8"),
        ("time", "f8"),
        ("onset", "f8"),  # as in BLOCK
        ("value", "f8"),  # 0 is the fleet's normal; NaN is passed over
        ("to_target", "f8"),  # turns the value into the target's units
        ("roughness", "f8"),  # of the noise in the value; 0 or NaN if not known
        ("widening", "f8"),  # how many times less sure the value is than usual
        ("own_level", "f8"),  # filled in: the unit's own normal after this block, or NaN while that is not known
        ("unfamiliar", "?"),
        ("begins", "?"),  # a period
        ("held", "?"),  # it starts no alarm, and teaches nothing
        ("accepted", "?"),  # it is not compared with the fleet
        ("settled", "?"),  # filled in: the unit differs from the fleet, but not from its own past
    ],
    align=True,
)

LIMITS = np.dtype(
    [
        ("averages", "f8", SHAPE),
        ("windows", "f8", (WINDOWS,)),  # in standard errors of independent periods
        ("least", "f8", (2,)),  # the smallest rise and fall that matter, in the target's units
        ("period_sd", "f8"),  # of a healthy period of the usual length, around its unit's normal
        ("usual_blocks", "f8"),
        ("half_blocks", "f8"),  # the length at which a period's mean varies as much by noise as by its own offset
        ("fleet_centre", "f8"),
        ("fleet_limit", "f8"),  # for a unit's lasting offset
        ("known_weight", "f8"),  # the history of the units behind that limit; one with less gets a wider margin
        ("rare_jump", "f8"),  # of the second shortest average; few healthy periods reach it
        ("usual_roughness", "f8"),  # the running roughness that healthy units reach
        ("calm_blocks", "f8"),
    ]
)

SUSPICIOUS = 0.7  # of a limit

_CONFIRMING_BLOCKS = 3  # that are suspicious before an alarm begins, so that its size is known
_LOOKS = 8  # at the windows during a period of the usual length
_FIRST_NORMAL_BLOCKS = 32  # of its first period, which stand in for a unit's normal
_DRAGGED = 0.5  # the roughness that a shift itself may cause, as a share of it: see _widening


@inlined
def period_weight(blocks: Any, counted: Any, usual_blocks: float, half_blocks: float) -> Any:
    """The inverse of a period's variance, which is 1 for one of the usual length in familiar conditions."""
    return counted / (blocks + half_blocks) * (usual_blocks + half_blocks) / usual_blocks


@inlined
def _weight(row: np.void, limits: np.void) -> float:
    return float(period_weight(row["blocks"], row["counted"], limits["usual_blocks"], limits["half_blocks"]))


@inlined
def _least(row: np.void, to_target: float, limits: np.void, widening: float) -> tuple[float, float]:
    """The smallest rise and fall that matter, in the terms of the averages: noise scales, over the ``widening``.

    Where the noise is finer than usual, the same shift is more noise scales.
    """
    size = min(to_target, row["noise_scale"]) * widening
    return limits["least"][0] / size, limits["least"][1] / size


@inlined
def _beyond(difference: float, slack: float) -> float:
    return difference - min(max(difference, -slack), slack)


@inlined
def _without_swing(row: np.void) -> float:
    """The open period's mean, moved toward the normal by what a repair allows: see swings.py."""
    slack = allowed_swing(row)
    return row["normal"] + _beyond(row["mean"] - row["normal"], slack) if slack else float(row["mean"])


# Across periods


@inlined
def _note_trend(row: np.void, basis: int, strain: float, change: float, since: float) -> None:
    row["trend_strain"][basis] = strain
    row["trend_since"][basis] = since
    row["trend_deviation"][basis] = change * row["to_target"]


@inlined
def _begin_slow_alarm(row: np.void, basis: int, change: float, periods: int, limits: np.void) -> None:
    """Single blocks say too little about a fault that took periods to find, so only periods can end it."""
    begin_alarm(row, basis, np.sign(change), np.inf, periods / 2)
    row["reference"][basis] = row["normal"] if basis == OWN else limits["fleet_centre"]
    row["suspect_blocks"][basis] = min(periods * limits["usual_blocks"], SIZE_MEMORY)
    row["size"][basis] = change
    row["deviation"][basis] = change * row["to_target"]
    row["unfamiliar"][basis] = 0


@inlined
def _ask_own_periods(row: np.void, weight: float, limits: np.void, room: np.ndarray) -> None:
    """Has the unit left its normal, counting the open period with this ``weight``?"""
    changes = room[0]
    errors = room[1]
    unclipped = _without_swing(row)
    mean = clipped(unclipped, _weight(row, limits), row["normal"], limits["period_sd"])
    least = _least(row, row["to_target"], limits, 1.0)
    strongest = 0
    strain = 0.0
    for window in range(compare_windows(row, mean, weight, changes, errors)):
        limit = limits["windows"][window] * errors[window] * limits["period_sd"]
        own_strain = changes[window] / limit
        if abs(changes[window]) >= least[int(own_strain < 0)] and abs(own_strain) > abs(strain):
            strongest = window
            strain = own_strain
    change = changes[strongest] if strain else 0.0
    _note_trend(row, OWN, strain, change, row["starts"][strongest - 1] if strongest else row["start"])
    if abs(strain) >= 1:
        drop_latest(row, strongest)
        # Clipping may have hidden most of the size.
        was_clipped = (unclipped - mean) * change > 0
        _begin_slow_alarm(row, OWN, change, strongest + 1, limits)
        if was_clipped and abs(change) > 0.9 * CLIP * limits["period_sd"]:
            row["size"][OWN] = row["mean"] - row["normal"]
            row["deviation"][OWN] = row["size"][OWN] * row["to_target"]
        row["spoilt"] = 1


@inlined
def _ask_fleet_periods(row: np.void, weight: float, limits: np.void) -> None:
    """Is the unit farther from the fleet than a healthy one's lasting offset? ``weight`` is the open period's.

    Its normal must say so, and its listed periods too. Until a new unit has a normal, its open period counts as well.
    """
    count = row["listed"]
    total = row["mean"] * weight + (row["means"][:count] * row["weights"][:count]).sum()
    weight += row["weights"][:count].sum()
    if weight <= 0:
        return
    change = total / weight - limits["fleet_centre"]
    if row["settled_weight"] > 0:
        lasting = row["normal"] - limits["fleet_centre"]
        change = min(max(change, min(lasting, 0.0)), max(lasting, 0.0))
        weight = row["normal_weight"]
    less_known = max(1 / weight - 1 / limits["known_weight"], 0.0)
    error = limits["windows"][max(count - 1, 0)] * limits["period_sd"] * np.sqrt(less_known)
    least = _least(row, row["to_target"], limits, 1.0)
    strain = change / max(np.hypot(limits["fleet_limit"], error), least[int(change < 0)])
    _note_trend(row, FLEET, strain, change, row["starts"][count - 1] if count else row["start"])
    if abs(strain) >= 1:
        _begin_slow_alarm(row, FLEET, change, max(count, 1), limits)


@inlined
def _recover(row: np.void, basis: int) -> None:
    """What is left of the fault must not start another alarm."""
    end_alarm(row, basis)
    row["trend_strain"][basis] = 0
    if not row["side"][FLEET]:
        restart_averages(row, TO_FLEET)
    if basis == OWN:
        restart_averages(row, TO_NORMAL)
        restart_averages(row, TO_PERIOD)
        row["mean"] = row["reference"][OWN]
    elif row["settled_weight"] == 0:
        drop_latest(row, row["listed"])


@inlined
def _close_period(row: np.void, block: np.void, limits: np.void, room: np.ndarray, summary: np.void) -> None:
    weight = _weight(row, limits)
    summary["mean"] = row["mean"]
    summary["blocks"] = row["blocks"]
    summary["counted"] = row["counted"]
    summary["normal"] = row["normal"] if row["normal_weight"] > 0 else np.nan
    summary["reach"] = CLIP * limits["period_sd"] / np.sqrt(weight)
    if row["side"][FLEET] and not row["side"][OWN]:  # its own normal is no healthy one
        summary["normal"] = limits["fleet_centre"]
        summary["reach"] = np.hypot(summary["reach"], limits["fleet_limit"])
    for length in range(len(LENGTHS)):
        # An average that has not yet had its length shows nothing of how far it can go.
        is_grown = row["averaged"] >= LENGTHS[length]
        measured = (is_grown, is_grown and row["normal_weight"] > 0, row["blocks"] >= LENGTHS[length])
        for reference in range(SHAPE[0]):
            summary["extremes"][reference, length] = (
                row["extremes"][reference, length] if measured[reference] else np.nan
            )

    had_alarm = (row["side"][FLEET] != 0, row["side"][OWN] != 0)
    if not (row["spoilt"] or had_alarm[OWN]):
        _ask_own_periods(row, weight, limits, room)
    if not (row["spoilt"] or row["side"][OWN]):
        follow_swing(row, row["mean"], summary["reach"])
        enter(row, _without_swing(row), weight, row["start"], limits["period_sd"])
        if not (had_alarm[FLEET] or block["accepted"]):
            _ask_fleet_periods(row, 0.0, limits)
    summary["healthy"] = not (row["spoilt"] or row["side"][FLEET] or row["side"][OWN])
    for basis in (OWN, FLEET):
        count_period(row, basis)
        if row["strained"][basis]:
            row["contradiction"][basis] = 0
        elif had_alarm[basis] and not block["held"] and period_ends_alarm(row, basis, summary["mean"], weight):
            _recover(row, basis)


@inlined
def _open_period(row: np.void) -> None:
    row["blocks"] = 0
    row["counted"] = 0
    row["calm_counted"] = 0
    row["spoilt"] = row["side"][OWN] != 0
    row["strained"][:] = 0
    row["extremes"][:] = 0
    restart_averages(row, TO_PERIOD)


# Within a period


@inlined
def _widening(row: np.void, block: np.void, limits: np.void) -> float:
    """A noisy sensor throws its blocks about, but has not shifted."""
    if block["roughness"] > 0:
        # A reading that has fallen to nothing misses by as much as the expected value varies, and that is no noise.
        roughness = max(0.0, block["roughness"] - _DRAGGED * abs(block["value"] - row["normal"]))
        is_sudden = roughness > 4 * max(row["roughness"], limits["usual_roughness"])
        row["roughness"] += (roughness - row["roughness"]) / (2 if is_sudden else 8)
    return block["widening"] * max(1.0, row["roughness"] / limits["usual_roughness"])


@inlined
def _add_to_period(row: np.void, block: np.void, value: float, counts: float) -> None:
    if not row["blocks"]:
        row["start"] = block["time"]
    row["blocks"] += 1
    row["counted"] += counts
    row["mean"] += (value - row["mean"]) * min(counts / row["counted"], 1.0)
    row["to_target"] += (block["to_target"] - row["to_target"]) / row["blocks"]
    row["averaged"] = min(row["averaged"] + 1, LENGTHS[-1])


@inlined
def _follow_alarm(row: np.void, block: np.void, basis: int, value: float, strain: float, length: int) -> None:
    # Longer averages stay high after a recovery, so only the shortest shows that the fault is still there.
    if strain * row["side"][basis] >= 1 and length == 0:
        row["strained"][basis] = 1
        row["calm"][basis] = 0
    if block_ends_alarm(row, basis, value):
        _recover(row, basis)
    elif still_at_fault(row, basis):
        follow_size(row, basis, value - row["reference"][basis], block["to_target"], block["unfamiliar"])


@inlined
def _is_conclusive(row: np.void, block: np.void, basis: int, value: float, strain: float, reference: float) -> bool:
    """Follows the size of a suspicion, and tells whether it has become an alarm."""
    if abs(strain) < SUSPICIOUS:
        row["suspect_blocks"][basis] = 0
        return False
    row["reference"][basis] = reference
    follow_size(row, basis, value - reference, block["to_target"], block["unfamiliar"])
    return abs(strain) >= 1 and row["suspect_blocks"][basis] >= _CONFIRMING_BLOCKS and row["size"][basis] * strain > 0


@inlined
def _from_period(row: np.void, value: float, limits: np.void) -> float:
    """It is no fault when a period that began oddly, such as with a steep climb, returns to the unit's normal."""
    if row["calm_counted"] == 0:
        return 0.0
    oddness = row["calm_mean"] - row["normal"]
    began_oddly = abs(oddness) < limits["averages"][TO_PERIOD, 0] < np.inf and not row["side"][FLEET]
    if began_oddly and (value - row["calm_mean"]) * oddness < 0:
        return value - row["normal"] if (value - row["normal"]) * oddness < 0 else 0.0
    return value - row["calm_mean"]


@inlined
def _is_jumping(row: np.void, strain: float, limits: np.void) -> bool:
    """Whether the level is leaving that of the period so far, whose mean must then not follow it.

    The limits were measured with a mean that always follows, so this must seldom be true of a healthy unit.
    """
    return bool(abs(strain) >= 1 or abs(row["running"][TO_PERIOD, 1]) > limits["rare_jump"])


@inlined
def _judge_block(row: np.void, block: np.void, limits: np.void, onsets: np.ndarray) -> None:
    """Sets the entry of ``onsets`` for a basis whose alarm begins."""
    value = without_glitch(row, block["value"])
    widening = _widening(row, block, limits)
    _add_to_period(row, block, value, widening**-2)
    if block["held"]:
        row["spoilt"] = 1
        for reference in range(SHAPE[0]):
            restart_averages(row, reference)
        return

    time = block["onset"]
    from_fleet = 0.0 if block["accepted"] else value
    # The error of a unit that differs from the fleet may vanish or double with the load, and that is no new fault.
    slack = abs(row["size"][FLEET]) if row["side"][FLEET] and not row["side"][OWN] else allowed_swing(row)
    from_normal = _beyond(value - row["normal"], slack)
    from_normal *= np.sqrt(row["normal_weight"] / (row["normal_weight"] + 1))  # for that normal's own error
    from_period = _beyond(_from_period(row, value, limits), slack)
    least = _least(row, block["to_target"], limits, widening)
    fleet_strain, fleet_length = average_in(row, TO_FLEET, from_fleet / widening, time, limits["averages"], least)
    own_strain, own_length = average_in(row, TO_NORMAL, from_normal / widening, time, limits["averages"], least)
    jump_strain, jump_length = average_in(row, TO_PERIOD, from_period / widening, time, limits["averages"], least)

    leaves_fleet = False
    if row["side"][FLEET]:
        _follow_alarm(row, block, FLEET, value, fleet_strain, fleet_length)
    elif _is_conclusive(row, block, FLEET, value, fleet_strain, 0.0):
        leaves_fleet = True
        begin_alarm(row, FLEET, np.sign(fleet_strain), max(limits["calm_blocks"], 2 * LENGTHS[fleet_length]), 0)
        onsets[FLEET] = row["rising_since"][TO_FLEET, fleet_length]
    if row["side"][OWN]:
        _follow_alarm(row, block, OWN, value, own_strain, own_length)
        return

    jumps = abs(jump_strain) > abs(own_strain) and row["calm_counted"] > 0
    strain = jump_strain if jumps else own_strain
    length = jump_length if jumps else own_length
    conclusive = _is_conclusive(row, block, OWN, value, strain, row["calm_mean"] if jumps else row["normal"])
    # A unit that leaves the fleet by leaving its own past has changed, and that is what the engineer should hear.
    if conclusive or (leaves_fleet and row["suspect_blocks"][OWN] and strain * fleet_strain > 0):
        begin_alarm(row, OWN, np.sign(strain), max(limits["calm_blocks"], 2 * LENGTHS[length]), 0)
        onsets[OWN] = row["rising_since"][TO_PERIOD if jumps else TO_NORMAL, length]
        row["spoilt"] = 1
        if row["normal_weight"] == 0:
            enter(row, row["reference"][OWN], 1.0, row["start"], np.inf)
    elif row["calm_counted"] < _FIRST_NORMAL_BLOCKS or not _is_jumping(row, jump_strain, limits):
        row["calm_counted"] += widening**-2
        row["calm_mean"] += (value - row["calm_mean"]) * min(widening**-2 / row["calm_counted"], 1.0)


@inlined
def _own_level(row: np.void) -> float:
    if row["side"][OWN] or row["suspect_blocks"][OWN]:
        return row["reference"][OWN]
    if row["normal_weight"] > 0:
        return row["normal"]
    return row["calm_mean"] if row["calm_counted"] >= _FIRST_NORMAL_BLOCKS else np.nan


@inlined
def _is_suspicious(row: np.void, basis: int) -> bool:
    if row["side"][basis]:
        return still_at_fault(row, basis)
    return bool(row["suspect_blocks"][basis] or abs(row["trend_strain"][basis]) >= SUSPICIOUS)


@inlined
def _step(row: np.void, block: np.void, limits: np.void, room: np.ndarray, onsets: np.ndarray) -> None:
    _judge_block(row, block, limits, onsets)
    if row["blocks"] % max(int(limits["usual_blocks"]) // _LOOKS, 1) or row["spoilt"] or row["side"][OWN]:
        return
    # A period may yet turn out otherwise, so its beginning counts for little.
    weight = min(row["blocks"] / limits["usual_blocks"], 1.0) ** 2 * _weight(row, limits)
    if has_normal(row):
        _ask_own_periods(row, weight, limits, room)
    elif not (row["side"][FLEET] or row["suspect_blocks"][OWN] or block["accepted"]):
        _ask_fleet_periods(row, weight, limits)


@compiled(array(row_type(STATE_COLUMNS)), array(INPUT), array(LIMITS), array(ALARM), array("?"), array(SUMMARY))
def follow(
    rows: np.ndarray,
    blocks: np.ndarray,
    table: np.ndarray,
    alarms: np.ndarray,
    suspicious: np.ndarray,
    summaries: np.ndarray,
) -> int:
    """Folds ``blocks`` into ``rows``, under the limits in the one entry of ``table``.

    It fills ``suspicious``, shape (block,), and ``summaries``, which has an entry for each block that begins a period:
    of the period before it. It fills the start of ``alarms``, and returns the number of those. Their ``reason`` is the
    side: 1 or -1, or 0 for an end.
    """
    limits = table[0]
    room = np.empty((2, WINDOWS))
    onsets = np.empty(2)
    count = 0
    periods = 0
    for at in range(len(blocks)):
        block = blocks[at]
        row = rows[block["slot"]]
        sides_before = (row["side"][FLEET], row["side"][OWN])
        onsets[FLEET] = np.nan
        onsets[OWN] = np.nan
        if block["begins"]:
            if row["blocks"]:
                _close_period(row, block, limits, room, summaries[periods])
            _open_period(row)
            periods += 1
        if not np.isnan(block["value"]):
            _step(row, block, limits, room, onsets)
        block["own_level"] = _own_level(row)
        block["settled"] = row["side"][FLEET] != 0 and not _is_suspicious(row, OWN) and not np.isnan(block["own_level"])
        suspicious[at] = _is_suspicious(row, OWN) or _is_suspicious(row, FLEET)
        for basis in (OWN, FLEET):
            if row["side"][basis] != sides_before[basis]:
                alarms[count]["block"] = at
                alarms[count]["basis"] = basis
                alarms[count]["reason"] = row["side"][basis]
                since = row["trend_since"][basis] if np.isnan(onsets[basis]) else onsets[basis]
                alarms[count]["since"] = min(since, block["time"])
                alarms[count]["deviation"] = row["deviation"][basis]
                alarms[count]["unfamiliar"] = row["unfamiliar"][basis] > 0.5
                count += 1
    return count
