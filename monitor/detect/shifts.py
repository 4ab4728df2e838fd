"""Follows one series of each unit, block by block. Here its alarms begin and end. Start at ``follow``, at the end.

                 A change from its OWN past            A difference from the FLEET
    begins       by the sudden test, at any block      by the sudden test, while the unit has no normal
                 by the trend test, at a period's end  by odd.py, from then on
    ends         when the votes say "as its normal"    when they say "as the fleet"; the normal is then learned anew

A period with an alarm about the own past stays out of the ledger, and so out of the normal.
"""

import numpy as np

from monitor.detect.alarms import (
    ALARM,
    ALARM_COLUMNS,
    FLEET,
    OWN,
    SUSPICIOUS,
    add_to_size,
    await_calm,
    end_alarm,
    health_of,
    is_borne_out,
    note_changes,
    raise_alarm,
    vote,
)
from monitor.detect.baseline import LIMITS, PERIOD
from monitor.detect.odd import ADOPTION_COLUMNS, may_differ, oddness
from monitor.detect.sudden import (
    LENGTHS,
    SHAPE,
    SUDDEN_COLUMNS,
    TO_NORMAL,
    TO_PERIOD,
    add_to_averages,
    add_to_steady_mean,
    noisiness,
    strongest,
    without_glitch,
)
from monitor.detect.trend import trend
from monitor.fleet.ticks import less_weather
from monitor.ledger.entries import LEDGER_COLUMNS, add_block, add_entry, drop_entries, period_weight
from monitor.ledger.normal import CLIP, NORMAL_COLUMNS, add_sample, learn_gain, learn_period
from monitor.state import Column, row_type
from monitor.stats.compiled import array, compiled, inlined
from monitor.text import DAY

SERIES_COLUMNS = [
    *LEDGER_COLUMNS,
    *NORMAL_COLUMNS,
    *ADOPTION_COLUMNS,
    *SUDDEN_COLUMNS,
    *ALARM_COLUMNS,
    Column("faulty", "u1"),  # the open period has had an alarm about the own past
    Column("wander", "f4", default=1),  # multiplies the limits of a unit that wanders more than the typical one
    Column("stray", "f4", default=1),  # and this the sudden limits of one that differs from the fleet
    # What the trend test and odd.py last found, for the watch list. One entry for each basis.
    Column("trend_ratio", "f4", (2,)),
    Column("trend_since", "f8", (2,)),
    Column("trend_size", "f4", (2,)),
    # The model that all this refers to: see succession.py.
    Column("baseline", "i8"),
    Column("lineage", "i8"),
    Column("carried", "f8"),
    Column("model_error", "f4"),
]

INPUT = np.dtype(
    [
        ("slot", "i8"),
        ("time", "f8"),
        ("onset", "f8"),  # as in BLOCK
        ("value", "f8"),  # 0 is the fleet's normal; NaN is passed over
        ("load", "f8"),  # as in normal.py
        ("precision", "f8"),  # as in entries.py
        ("widening", "f8"),
        ("roughness", "f8"),  # of the noise in the value, at a precision of 1; 0 or NaN if not known
        ("fleet", "f8"),  # how far most of the fleet is off, likewise
        ("fleet_day", "f8"),  # the units' median on the day of the period that this block ends, or NaN
        ("fleet_least", "f8"),  # how far nearly all of them were off on that day, or 0
        ("begins", "?"),  # a period
        ("may_differ", "?"),  # it is not compared with the fleet
    ],
    align=True,
)
# How a unit stands after a block.
STANDING = np.dtype(
    [
        ("intercept", "f8"),  # its normal is this, plus the gain times the load; NaN while it is not known
        ("gain", "f8"),
        ("adopted", "?"),
        ("changing", "?"),  # it is suspected of a change from its own past, or bears out such an alarm
        ("suspected", "?"),  # the same on either basis
    ],
    align=True,
)

_SETTLED_PERIODS = 3  # that make a normal, and the fewest that end a slow alarm
_YOUNG_PERIODS = 9  # after a repair, within which that normal may still prove wrong
_FIRST_BLOCKS = 16  # of a period, before which its mean says nothing
# Of a usual period. A flight's end shows only when the next begins, so the trend is tested here too.
_NEARLY_OVER = 0.75
_STRAY_MARGIN = 1.1
_UNFAMILIAR = 1.5  # the widening from which a sentence mentions it
_SPREADING_SECONDS = 4 * DAY  # within which a change of the fleet has reached most units, and their uploads have come


@inlined
def _reference(row: np.void, basis: int) -> float:
    return float(row["normal"]) if basis == OWN else 0.0


@inlined
def _drop_fleet_suspicion(row: np.void) -> None:
    """A unit is suspected while it has sized blocks and no alarm."""
    if not row["side"][FLEET]:
        row["sized_blocks"][FLEET] = 0


@inlined
def _open_period(row: np.void, fleet_day: float, fleet_least: float, limits: np.void) -> tuple[float, float]:
    """Its mean, less what the fleet explains, and its weight."""
    weight = period_weight(row["blocks"], row["counted"], limits["usual_blocks"], limits["half_blocks"])
    if np.isnan(fleet_day):
        weight /= limits["alone"] ** 2
    normal = row["normal"] if row["normal_weight"] else 0.0
    deviation = (row["mean"] - normal) * row["precision"]
    followed = max(deviation * np.sign(fleet_least), (row["mean"] - normal) * np.sign(fleet_least))  # at either scale
    if abs(fleet_day) > limits["drift"] and followed < abs(fleet_least):
        # It alone has not followed, so a fault of its own may hide behind the fleet's move.
        deviation = followed * np.sign(fleet_least) - fleet_least
    else:
        deviation = less_weather(deviation, fleet_day, row["fleet_mean"], limits["weather"])
    return normal + deviation / row["precision"], weight


@inlined
def _recover(row: np.void, basis: int, time: float) -> None:
    """After an alarm has ended. What is left of the fault must not raise another."""
    row["averages"][:] = 0
    row["trend_ratio"][:] = 0
    row["blocks"] = 0
    if basis == FLEET:  # the normal was that of the fault, and to have left it is no change
        if row["side"][OWN]:
            end_alarm(row, OWN, time)
        row["normal"] = row["normal_weight"] = row["gain"] = row["entries"] = 0
        row["stray"] = 1
    row["samples"] = 0


@inlined
def _raise_slow_alarm(row: np.void, basis: int, periods: float, time: float, limits: np.void) -> None:
    """From what is on the watch list. Half as many healthy periods as it took to find will end it."""
    size = row["trend_size"][basis]
    calm_needed = max(periods / 2, _SETTLED_PERIODS) - 0.5
    raise_alarm(row, basis, np.sign(size), time, row["trend_since"][basis], calm_needed, True)
    row["sized_blocks"][basis] = 0
    add_to_size(row, basis, size, int(periods * limits["usual_blocks"]) + 1, False)
    row["samples"] = 0


@inlined
def _test_trend(row: np.void, mean: float, weight: float, time: float, limits: np.void) -> None:
    """Enters the open period in the ledger. If that raises an alarm, the periods since the onset are taken out."""
    add_entry(row, mean, weight)
    least = (limits["least"][0], limits["least"][1])
    ratio, periods, size = trend(row, limits["period_sd"] * row["wander"], limits["trend"] * row["wander"], least)
    row["trend_ratio"][OWN] = ratio
    row["trend_since"][OWN] = row["starts"][max(periods - 1, 0)]
    row["trend_size"][OWN] = size
    if abs(ratio) >= 1:
        drop_entries(row, periods)
        _raise_slow_alarm(row, OWN, periods, time, limits)
        row["faulty"] = True


@inlined
def _test_oddness(row: np.void, mean: float, weight: float, block: np.void, limits: np.void) -> None:
    row["trend_ratio"][FLEET] = 0
    if block["may_differ"] or row["side"].any() or row["sized_blocks"][OWN]:
        return
    # The normal errs as the mean of its periods does. Half their number allows for most of their wander.
    period_limit = limits["trend"][row["entries"] // 2] / row["precision"]
    ratio, level = oddness(row, mean, weight, limits["offset"], period_limit, limits["usual_weight"])
    if may_differ(row, level) or abs(level) < limits["least"][int(level < 0)]:
        return
    row["trend_ratio"][FLEET] = ratio
    row["trend_since"][FLEET] = row["starts"][row["entries"] - 1] if row["entries"] else row["start"]
    row["trend_size"][FLEET] = level
    if abs(ratio) >= 1:
        _raise_slow_alarm(row, FLEET, 1.0, block["time"], limits)
        row["adopted"] = False


@inlined
def _describe_period(
    row: np.void, block: np.void, mean: float, weight: float, limits: np.void, period: np.void
) -> None:
    period["unit"] = block["slot"]
    period["time"] = row["start"]
    period["blocks"] = row["blocks"]
    period["counted"] = row["counted"]
    period["precision"] = row["precision"]
    period["mean"] = row["mean"]
    period["fleet_mean"] = row["fleet_mean"]
    period["fleet_day"] = block["fleet_day"]
    period["fleet_peak"] = row["fleet_peak"]
    period["error"] = mean
    period["normal"] = row["normal"] if row["normal_weight"] else np.nan
    period["reach"] = CLIP * limits["period_sd"] * row["wander"] / np.sqrt(weight) / row["precision"]
    if row["side"][FLEET] and not row["side"][OWN]:  # its own normal is no healthy one
        period["normal"] = 0
        period["reach"] = np.hypot(period["reach"], limits["offset"])
    for length, blocks in enumerate(LENGTHS):  # an average that has not had its length shows nothing of its reach
        period["peaks"][TO_NORMAL, length] = row["peaks"][TO_NORMAL, length] if row["averaged"] >= blocks else np.nan
        period["peaks"][TO_PERIOD, length] = row["peaks"][TO_PERIOD, length] if row["blocks"] >= blocks else np.nan


@inlined
def _close_period(row: np.void, block: np.void, limits: np.void, period: np.void) -> None:
    time = block["time"]
    mean, weight = _open_period(row, block["fleet_day"], block["fleet_least"], limits)
    _describe_period(row, block, mean, weight, limits, period)
    had_alarm = (row["side"][FLEET] != 0, row["side"][OWN] != 0)
    if not row["faulty"]:
        _test_trend(row, mean, weight, time, limits)
    if not row["faulty"]:
        _test_oddness(row, mean, weight, block, limits)
        if not row["normal_weight"]:  # the averages have been from the fleet's normal, and will be from this one
            row["normal"] = mean
            row["averages"][:] = 0
            _drop_fleet_suspicion(row)
        learn_period(row, mean, weight, limits["period_sd"] * row["wander"] / row["precision"])
    period["healthy"] = not (row["faulty"] or row["side"].any() or abs(row["fleet_mean"]) > limits["drift"])

    # A difference that has lasted for periods takes periods to end.
    is_settled = row["normal_weight"] >= _SETTLED_PERIODS and not row["faulty"]
    if row["side"][FLEET] and not row["slow"][FLEET] and is_settled:
        await_calm(row, FLEET, _SETTLED_PERIODS - 0.5, True)
    for basis in (OWN, FLEET):
        if had_alarm[basis] and row["side"][basis] and row["slow"][basis]:
            deviation = mean - _reference(row, basis)
            if vote(row, basis, min(weight, 1.0) * min(max(health_of(row, basis, deviation), -1.0), 1.0), time):
                _recover(row, basis, time)
            elif is_borne_out(row, basis):
                add_to_size(row, basis, deviation, row["blocks"], False)


@inlined
def _begin_period(row: np.void) -> None:
    row["blocks"] = 0
    row["faulty"] = row["side"][OWN] != 0
    row["peaks"][:] = 0
    row["fleet_peak"] = 0
    row["averages"][TO_PERIOD] = 0


@inlined
def _beyond(deviation: float, slack: float) -> float:
    return deviation - min(max(deviation, -slack), slack)


@inlined
def _suspect(row: np.void, basis: int, ratio: float, deviation: float, block: np.void, limits: np.void) -> bool:
    """Follows the size of a suspicion. Returns whether the sudden test is past its limit, and has been near it."""
    if abs(ratio) < SUSPICIOUS:
        row["sized_blocks"][basis] = 0
        return False
    add_to_size(row, basis, deviation, 1, block["widening"] > _UNFAMILIAR)
    is_confirmed = row["sized_blocks"][basis] >= limits["confirming_blocks"] and row["size"][basis] * ratio > 0
    return bool(abs(ratio) >= 1 and is_confirmed)


@inlined
def _raise_sudden_alarm(row: np.void, basis: int, reference: int, length: int, time: float, limits: np.void) -> None:
    calm_needed = max(limits["calm_blocks"], 2 * LENGTHS[length])
    raise_alarm(row, basis, np.sign(row["size"][basis]), time, row["onsets"][reference, length], calm_needed, False)
    row["samples"] = 0
    if basis == FLEET:
        row["adopted"] = False
        return
    row["faulty"] = True
    if not row["normal_weight"]:  # what it read before the change is all that is known of its normal
        row["normal_weight"] = 1
        row["averages"][:] = 0


@inlined
def _vote_by_block(row: np.void, basis: int, value: float, block: np.void) -> None:
    """A move of the fleet is taken off, unless it would end an alarm that is older than the move."""
    fleet = row["fleet_averages"][1] / block["precision"]
    is_recent = block["time"] - row["raised"][basis] < _SPREADING_SECONDS
    deviation = value - _reference(row, basis) - fleet * (is_recent or fleet * row["side"][basis] < 0)
    row["with_fleet"][basis] = health_of(row, basis, fleet) < 0
    if vote(row, basis, health_of(row, basis, deviation), block["time"]):
        _recover(row, basis, block["time"])
    elif is_borne_out(row, basis):
        add_to_size(row, basis, deviation, 1, block["widening"] > _UNFAMILIAR)


@inlined
def _had_false_start(row: np.void, block: np.void) -> bool:
    """Whether a change only takes a unit back to the fleet, from a normal that it has learned just after a repair.

    The first hours after work are often odd, as while a machine warms up, or show only one load.
    """
    from_fleet = row["size"][OWN] + row["normal"] + row["gain"] * (block["load"] - row["usual_load"])
    is_young = row["adopted"] and row["normal_weight"] < _YOUNG_PERIODS
    return bool(is_young and abs(from_fleet) < abs(row["size"][OWN]) / 2)


@inlined
def _test_block(row: np.void, block: np.void, value: float, widening: float, limits: np.void, room: np.ndarray) -> None:
    """The sudden test. ``room`` has the shape (2, *SHAPE), for the statistics and their limits."""
    has_normal = row["normal_weight"] > 0
    precision = block["precision"] / widening
    # A large difference from the fleet varies with the conditions, by more than a gain accounts for.
    slack = abs(row["normal"]) / 2 * (row["side"][FLEET] != 0 or (row["adopted"] and not has_normal))
    is_back_with_fleet = abs(value) < abs(row["normal"]) / 4
    from_normal = _beyond(value - row["normal"], slack * (not is_back_with_fleet)) if has_normal else value
    from_period = _beyond(value - row["steady_mean"], slack)
    is_like_fleet = abs(row["steady_mean"]) * precision < limits["sudden"][TO_PERIOD, 0] and not row["side"][FLEET]
    statistics = room[0]
    add_to_averages(
        row,
        from_normal * precision,
        from_period * precision,
        block["fleet"] / widening,
        has_normal or is_like_fleet,
        limits["scatter"],
        statistics,
    )
    own_limits = room[1]
    for length in range(len(LENGTHS)):
        for reference in (TO_NORMAL, TO_PERIOD):
            own_limits[reference, length] = limits["sudden"][reference, length] * row["wander"] * row["stray"]
        if not has_normal:
            with_offset = own_limits[TO_NORMAL, length] ** 2 + (limits["new_offset"] * precision) ** 2
            own_limits[TO_NORMAL, length] = max(np.sqrt(with_offset), limits["offset"] * precision)
    fineness = max(block["precision"], 1.0) / widening
    least = (limits["least"][0] * fineness, limits["least"][1] * fineness)
    shift, shift_length = strongest(row, TO_NORMAL, statistics, own_limits, least, block["onset"])
    jump, jump_length = strongest(row, TO_PERIOD, statistics, own_limits, least, block["onset"])

    for basis in (OWN, FLEET):
        if shift * row["stray"] * row["side"][basis] >= 1 and shift_length <= 1:
            row["calm"][basis] = 0  # a fault that comes and goes is still there
    if shift * row["side"][OWN] <= -1 and row["slow"][OWN]:  # a faint old alarm must not hide a gross fault
        end_alarm(row, OWN, block["time"])
        _recover(row, OWN, block["time"])
        return
    differs = False
    if not (has_normal or row["side"][FLEET]):
        is_excused = block["may_differ"] or may_differ(row, value)
        differs = _suspect(row, FLEET, 0.0 if is_excused else shift, value, block, limits)
    is_new_difference = row["side"][FLEET] and row["raised"][FLEET] >= row["starts"][0]
    if is_new_difference and 0 < row["normal_weight"] < _SETTLED_PERIODS:
        # A difference from the fleet varies with the conditions. Up to the end of its next period, that is measured.
        row["stray"] *= max(_STRAY_MARGIN * max(abs(shift), abs(jump)), 1.0)
    elif not row["side"][OWN]:
        by_shift = has_normal and abs(shift) >= abs(jump)
        ratio = shift if by_shift else jump
        has_changed = _suspect(row, OWN, ratio, value - row["normal"], block, limits)
        if has_changed and _had_false_start(row, block):
            row["sized_blocks"][OWN] = 0
            _recover(row, FLEET, block["time"])
            return
        # A unit that leaves the fleet by leaving its own past has changed, and that is what the engineer should hear.
        if has_changed or (differs and row["sized_blocks"][OWN] and row["size"][OWN] * shift > 0):
            reference = TO_NORMAL if by_shift else TO_PERIOD
            _raise_sudden_alarm(row, OWN, reference, shift_length if by_shift else jump_length, block["time"], limits)
            _drop_fleet_suspicion(row)
            return
    if differs:
        _raise_sudden_alarm(row, FLEET, TO_NORMAL, shift_length, block["time"], limits)


@inlined
def _learn_block(row: np.void, raw_value: float, block: np.void, limits: np.void) -> None:
    """A unit's first normal is the mean so far. One that differs from the fleet gets a gain in its first periods."""
    is_young = row["normal_weight"] < _SETTLED_PERIODS
    if is_young or row["side"].any():  # an acceptance needs the samples too
        add_sample(row, block["load"], raw_value)
    if row["side"][OWN] or row["sized_blocks"][OWN]:
        return
    if not row["normal_weight"]:
        row["normal"] = row["steady_mean"]
    knows_more = row["samples"] >= LENGTHS[-1] or not row["normal_weight"]  # than the gain that it has
    # A repaired unit should read as it did, or as the fleet does. A gain from its first few days would only mislead.
    is_accepted = row["adopted"] and np.isnan(row["past_level"])
    if is_young and knows_more and (row["side"][FLEET] or is_accepted):
        learn_gain(row, limits["noise_scale"] / block["precision"])


@inlined
def _follow_block(row: np.void, block: np.void, limits: np.void, room: np.ndarray) -> None:
    by_load = row["gain"] * (block["load"] - row["usual_load"])
    value = without_glitch(row, block["value"] - by_load)
    deviation = (block["value"] - by_load - row["normal"]) * block["precision"]
    widening = block["widening"] * noisiness(row, block["roughness"], deviation, limits["usual_roughness"])
    row["steady_blocks"] *= row["blocks"] > 0
    add_to_steady_mean(row, value, widening**-2, limits["scatter"] * row["wander"])
    add_block(row, block["time"], value, block["precision"], widening, block["fleet"])
    for basis in (OWN, FLEET):
        if row["side"][basis] and not row["slow"][basis]:
            _vote_by_block(row, basis, value, block)
    if not row["blocks"]:  # it has just recovered
        return
    _test_block(row, block, value, widening, limits, room)
    if not row["blocks"]:  # it begins its normal anew
        return
    is_glitch = abs(block["value"] - by_load - value) > abs(value) + CLIP * limits["scatter"] / block["precision"]
    _learn_block(row, value + by_load if is_glitch else block["value"], block, limits)

    progress = row["blocks"] / limits["usual_blocks"]
    if row["blocks"] % _FIRST_BLOCKS == 0:
        mean, weight = _open_period(row, np.nan, 0.0, limits)
        _test_oddness(row, mean, weight * min(progress, 1.0) ** 2, block, limits)
    if row["blocks"] == max(np.ceil(_NEARLY_OVER * limits["usual_blocks"]), _FIRST_BLOCKS) and not row["faulty"]:
        mean, weight = _open_period(row, np.nan, 0.0, limits)
        _test_trend(row, mean, weight, block["time"], limits)
        if not row["faulty"]:
            drop_entries(row, 1)


@inlined
def _describe_standing(row: np.void, standing: np.void) -> None:
    is_known = row["normal_weight"] > 0 or row["blocks"] >= _FIRST_BLOCKS
    standing["intercept"] = row["normal"] - row["gain"] * row["usual_load"] if is_known else np.nan
    standing["gain"] = row["gain"]
    standing["adopted"] = is_known and row["adopted"] != 0
    for basis in (OWN, FLEET):
        is_near = row["sized_blocks"][basis] > 0 or abs(row["trend_ratio"][basis]) >= SUSPICIOUS
        is_suspected = is_borne_out(row, basis) if row["side"][basis] else is_near
        if basis == OWN:
            standing["changing"] = is_suspected or (row["side"][FLEET] != 0 and not is_known)
        standing["suspected"] = standing["changing"] or is_suspected


@compiled(array(row_type(SERIES_COLUMNS)), array("i8"), array(STANDING))
def describe_standings(rows: np.ndarray, slots: np.ndarray, standings: np.ndarray) -> None:
    for at, slot in enumerate(slots):
        _describe_standing(rows[slot], standings[at])


@compiled(array(row_type(SERIES_COLUMNS)), array(INPUT), array(LIMITS), array(STANDING), array(ALARM), array(PERIOD))
def follow(
    rows: np.ndarray,
    blocks: np.ndarray,
    table: np.ndarray,
    standings: np.ndarray,
    alarms: np.ndarray,
    periods: np.ndarray,
) -> tuple[int, int]:
    """Folds ``blocks`` into ``rows``, under the limits in the one entry of ``table``.

    It fills ``standings``, shape (block,), and the starts of ``alarms`` and ``periods``, whose counts it returns.
    """
    limits = table[0]
    room = np.empty((2, *SHAPE))
    alarm_count = 0
    period_count = 0
    for at, block in enumerate(blocks):
        row = rows[block["slot"]]
        sides_before = (row["side"][FLEET], row["side"][OWN])
        if block["begins"]:
            if row["blocks"]:
                _close_period(row, block, limits, periods[period_count])
                period_count += 1
            _begin_period(row)
        if not np.isnan(block["value"]):
            _follow_block(row, block, limits, room)
        _describe_standing(row, standings[at])
        alarm_count = note_changes(row, sides_before, at, alarms, alarm_count)
    return alarm_count, period_count
