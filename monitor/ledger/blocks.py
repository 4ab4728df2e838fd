"""Sums up each four records of a unit as one block, which is the step that every test moves by.

Four is the fewest records of which the highest and the lowest can be dropped, so that a glitch counts for nothing. A
block is a count of records and not a span of time, so it means the same at any rate and survives a bad clock.

Limits hold for the rate of the history. Records that come far more often are first averaged to that rate. Whether the
history had such means or single readings is not known, so at any other rate the noise is not judged.
"""

from dataclasses import dataclass

import numpy as np

from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

BLOCK_RECORDS = 4

OPEN_BLOCK_COLUMNS = [
    Column("records", "i8"),  # active, complete records so far
    # The residual of the record before the open block, and of each record in it.
    Column("errors", "f4", (BLOCK_RECORDS + 1,), default=np.nan),
    Column("follows", "u1", (BLOCK_RECORDS,)),  # 1 for a record that came straight after the one before it
    Column("last_time", "f8"),
    Column("scale", "f4"),  # this and the next are means so far in the open block
    Column("expected", "f4"),
    Column("leap_records", "i4"),  # since the residual leapt, while it has stayed away; otherwise 0
    Column("leap_from", "f4"),  # the residual before that
    Column("leap_time", "f8"),
    Column("log_pace", "f4"),  # a running mean: of how many times more often than in the history records come
    Column("steps", "i4"),  # that it rests on
    Column("waiting", "i4"),  # records that are being averaged
    Column("waiting_sum", "f4"),  # of their residuals
]
OPEN_BLOCK = TableSchema(name="open_block", per_target=True, columns=OPEN_BLOCK_COLUMNS, meaning=residual_meaning)

BLOCK = np.dtype(
    [
        ("slot", "i8"),
        ("record", "i8"),  # the index of its last record
        ("time", "f8"),  # this and the next two are the last record's
        ("cycle", "i8"),
        ("widening", "f4"),
        ("onset", "f8"),  # the time of a recent leap, or else ``time``: where to date a change that this block shows
        ("expected", "f4"),  # the mean prediction
        ("scale", "f4"),  # the mean noise scale
        ("level", "f4"),  # the mean of the middle two residuals; NaN unless all four records were scored
        ("roughness", "f4"),  # a typical step between residuals, in noise scales; NaN if few records were neighbours
        ("error", "f4"),  # the mean absolute residual
        ("pace", "f4"),  # the rate of records over the history's, or 1 if they are alike
        ("outside", "f4"),  # the share of its records that were not scored
    ],
    align=True,
)

_LONGEST_STEP = 3  # in usual times between records; beyond it, two records are no neighbours
_OTHER_PACE = 2.5
_PACE_STEPS = 32
_LEAP = 6  # noise scales: four times a typical step
_LEAP_RECORDS = 3 * BLOCK_RECORDS  # it takes up to so many for a leap to raise an alarm
_LARGEST_RESIDUAL = 1e6  # noise scales; it keeps sums within float32


@dataclass(frozen=True)
class Residuals:
    """One target's active, complete records, unit by unit and in their order. Each array has shape (record,)."""

    slot: np.ndarray
    time: np.ndarray
    cycle: np.ndarray
    expected: np.ndarray  # with the unit's slopes, but not its offset; NaN where a record was not scored
    scale: np.ndarray
    residual: np.ndarray  # observed less expected
    widening: np.ndarray  # of its interval, for unfamiliar conditions: 1 or more


def close_blocks(rows: np.ndarray, records: Residuals, cadence: float) -> np.ndarray:
    """Adds the records to their units' open blocks, and returns the BLOCKs that they fill.

    ``rows`` has OPEN_BLOCK_COLUMNS, and ``cadence`` is the usual number of seconds between a unit's records.
    """
    blocks = np.empty(len(records.slot), BLOCK)
    count = _close_blocks(
        rows,
        records.slot,
        records.time,
        records.cycle,
        records.expected,
        records.scale,
        records.residual,
        records.widening,
        cadence,
        blocks,
    )
    return blocks[:count]


@inlined
def _middle_two(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The second and the third smallest of four numbers."""
    first = max(min(a, b), min(c, d))
    second = min(max(a, b), max(c, d))
    return min(first, second), max(first, second)


@inlined
def _step(row: np.void, place: int) -> float:
    step = abs(row["errors"][place + 1] - row["errors"][place])
    return step if row["follows"][place] else np.inf


@inlined
def _pace(row: np.void, gap: float, cadence: float) -> float:
    """As in BLOCK, after a step of that ``gap``. A pause between cycles counts for little."""
    if gap > 0 and row["records"] and (gap != cadence or row["log_pace"] or row["steps"] < _PACE_STEPS):
        row["steps"] = min(row["steps"] + 1, _PACE_STEPS)
        log_pace = np.log(min(max(cadence / gap, 1 / _OTHER_PACE**3), 1e4))
        row["log_pace"] += (log_pace - row["log_pace"]) / row["steps"]
    is_other = row["steps"] >= BLOCK_RECORDS and abs(row["log_pace"]) > np.log(_OTHER_PACE)
    return float(np.exp(row["log_pace"])) if is_other else 1.0


@inlined
def _follow_leap(row: np.void, before: float, residual: float, scale: float, time: float) -> None:
    if 0 < row["leap_records"] < _LEAP_RECORDS:
        has_stayed = abs(residual - row["leap_from"]) > scale * _LEAP / 2
        row["leap_records"] = row["leap_records"] + 1 if has_stayed else 0
    else:
        row["leap_records"] = abs(residual - before) > scale * _LEAP
        row["leap_from"] = before
        row["leap_time"] = time


@inlined
def _summarise(row: np.void, block: np.void) -> None:
    residuals = row["errors"]
    unscored = 0
    error = 0.0
    for place in range(1, BLOCK_RECORDS + 1):
        unscored += np.isnan(residuals[place])
        error += abs(residuals[place])
    block["outside"] = unscored / BLOCK_RECORDS
    block["error"] = error / BLOCK_RECORDS
    block["level"] = np.nan
    block["roughness"] = np.nan
    if unscored:
        return
    lower, upper = _middle_two(residuals[1], residuals[2], residuals[3], residuals[4])
    block["level"] = (lower + upper) / 2
    # A glitch makes two large steps, so the second smallest of the four is the largest that it leaves alone.
    second, third = _middle_two(_step(row, 0), _step(row, 1), _step(row, 2), _step(row, 3))
    if third < np.inf:
        block["roughness"] = second / block["scale"]


@compiled(
    array(row_type(OPEN_BLOCK_COLUMNS)),
    array("i8"),
    array("f8"),
    array("i8"),
    array("f8"),
    array("f8"),
    array("f8"),
    array("f8"),
    scalar("f8"),
    array(BLOCK),
)
def _close_blocks(
    rows: np.ndarray,
    slot: np.ndarray,
    time: np.ndarray,
    cycle: np.ndarray,
    expected: np.ndarray,
    scale: np.ndarray,
    residual: np.ndarray,
    widening: np.ndarray,
    cadence: float,
    blocks: np.ndarray,
) -> int:
    count = 0
    for record in range(len(slot)):
        row = rows[slot[record]]
        place = row["records"] % BLOCK_RECORDS
        error = residual[record]
        if abs(error) > _LARGEST_RESIDUAL * scale[record]:
            error = np.sign(error) * _LARGEST_RESIDUAL * scale[record]
        gap = time[record] - row["last_time"]
        row["last_time"] = time[record]
        pace = _pace(row, gap, cadence)
        row["waiting"] += 1
        row["waiting_sum"] += error
        if row["waiting"] < pace - 0.5:
            continue
        error = row["waiting_sum"] / row["waiting"] if row["waiting"] > 1 else error
        row["waiting"] = row["waiting_sum"] = 0
        row["errors"][place + 1] = error
        row["scale"] = (row["scale"] * place + scale[record]) / (place + 1) if place else scale[record]
        row["expected"] = (row["expected"] * place + expected[record]) / (place + 1) if place else expected[record]
        step = row["errors"][place + 1] - row["errors"][place]
        # Repeated and out-of-order records say nothing about noise.
        repeated = gap == 0 and step == 0
        row["follows"][place] = 0 <= gap <= _LONGEST_STEP * cadence and pace == 1 and not (repeated or np.isnan(step))
        _follow_leap(row, row["errors"][place], error, scale[record], time[record])
        row["records"] += 1
        if place == BLOCK_RECORDS - 1:
            block = blocks[count]
            block["slot"] = slot[record]
            block["record"] = record
            block["time"] = time[record]
            block["onset"] = row["leap_time"] if row["leap_records"] else time[record]
            block["cycle"] = cycle[record]
            block["expected"] = row["expected"]
            block["scale"] = row["scale"]
            block["widening"] = widening[record]
            block["pace"] = pace
            _summarise(row, block)
            row["errors"][0] = row["errors"][BLOCK_RECORDS]
            count += 1
    return count
