"""The test for a stuck sensor: the target or a feature keeps one value far longer than healthy ones do.

It is the flat line test of QARTOD (the manuals for quality control of ocean data), with limits from the history.

>>> from monitor.ledger.blocks import BLOCK
>>> from monitor.state import default_rows
>>> blocks = np.zeros(6, BLOCK)
>>> values = np.array([[1.0], [2.0], [2.0], [2.0], [2.0], [2.0]], np.float32)
>>> alarms, _ = find_stuck(default_rows(columns_for(["y"]), 1), blocks, values, np.array([3.0]), calm_blocks=32)
>>> alarms["block"].tolist()
[4]
"""

from collections.abc import Sequence

import numpy as np

from monitor.detect.alarms import (
    ALARM,
    ALARM_COLUMNS,
    FLEET,
    OWN,
    STRONGEST_VOTE,
    note_changes,
    patience,
    raise_alarm,
    vote,
)
from monitor.ledger.blocks import BLOCK
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, scalar
from monitor.stats.runs import Runs
from monitor.stats.spread import of_typical_unit

_LEAST_RECORDS = 256  # loggers and gateways repeat a stale value now and then
_FEWEST_BLOCKS = 4
_TIMES_LONGEST = 3
_LAST_DIGIT = 2e-6  # a smaller relative change in the history is standing still too, since historians interpolate


def columns_for(fields: Sequence[str]) -> list[Column]:
    return [
        *ALARM_COLUMNS,
        Column("value", "f4", (len(fields),), np.nan, labels=fields),  # at the end of the last block
        Column("still_blocks", "u4", (len(fields),), labels=fields),
        Column("changed_at", "f8", (len(fields),), labels=fields),
    ]


STUCK = TableSchema(
    name="stuck",
    per_target=True,
    columns=lambda settings, target: columns_for(settings.target(target).fields),
    meaning=residual_meaning,
    version=2,
)


def find_stuck(
    rows: np.ndarray, blocks: np.ndarray, values: np.ndarray, limits: np.ndarray, calm_blocks: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ALARMs, and which blocks are suspected. ``limits`` are in blocks.

    ``values`` is (block, field). One that is NaN neither lengthens a spell nor ends it.
    """
    alarms = np.zeros(len(blocks), ALARM)
    suspected = np.empty(len(blocks), bool)
    # The rows' size depends on the fields, so the compiled loop gets a view of their first columns, and the rest.
    alarm_rows = np.ndarray(len(rows), row_type(ALARM_COLUMNS), rows, strides=rows.strides)
    by_field = (rows["value"], rows["still_blocks"], rows["changed_at"])
    count = _follow(alarm_rows, *by_field, blocks, values, limits, calm_blocks, alarms, suspected)
    return alarms[:count], suspected


@compiled(
    array(row_type(ALARM_COLUMNS)),
    array("f4", 2),
    array("u4", 2),
    array("f8", 2),
    array(BLOCK),
    array("f4", 2),
    array("f8"),
    scalar("f8"),
    array(ALARM),
    array("?"),
)
def _follow(
    rows: np.ndarray,
    last_values: np.ndarray,
    still_blocks: np.ndarray,
    changed_at: np.ndarray,
    blocks: np.ndarray,
    values: np.ndarray,
    limits: np.ndarray,
    calm_blocks: float,
    alarms: np.ndarray,
    suspected: np.ndarray,
) -> int:
    count = 0
    for at, block in enumerate(blocks):
        slot = block["slot"]
        ratio = 0.0
        since = block["time"]
        still_fields = np.uint64(0)
        row = rows[slot]
        for field, limit in enumerate(limits):
            if np.isnan(values[at, field]):
                continue
            still_blocks[slot, field] += 1
            if values[at, field] != last_values[slot, field]:
                last_values[slot, field] = values[at, field]
                still_blocks[slot, field] = 0
            elif still_blocks[slot, field] == 1:
                changed_at[slot, field] = block["time"]
            # The spell that raised the alarm counts to its end, whatever a later model's limit is.
            is_first_spell = row["side"][OWN] and changed_at[slot, field] == row["since"][OWN]
            if still_blocks[slot, field] >= limit / 2 or (is_first_spell and still_blocks[slot, field] > 1):
                still_fields |= np.uint64(1) << np.uint64(field)
            if still_blocks[slot, field] / limit > ratio:
                ratio = still_blocks[slot, field] / limit
                since = changed_at[slot, field]
        suspected[at] = still_fields != 0
        sides_before = (row["side"][FLEET], row["side"][OWN])
        if row["side"][OWN]:
            vote(row, OWN, -STRONGEST_VOTE if suspected[at] else 1.0, block["time"])
        elif ratio >= 1:
            raise_alarm(row, OWN, 1, block["time"], since, calm_blocks, False)
        if row["side"][OWN] != sides_before[OWN]:
            alarms[count]["fields"] = still_fields
            count = note_changes(row, sides_before, at, alarms, count)
    return count


class Stills:
    """Measures the limits on a history, whose blocks come unit by unit within each call of ``add``."""

    def __init__(self, fields: int) -> None:
        self._last = np.zeros((0, fields), np.float32)  # (unit, field), as are the next two
        self._spells = np.zeros((0, fields))
        self._longest = np.zeros((0, fields))
        self._repeats = np.zeros(fields)
        self._blocks = 0

    def add(self, slot: np.ndarray, values: np.ndarray) -> None:
        """``values`` is (block, field)."""
        more = ((0, max(slot.max() + 1 - len(self._last), 0)), (0, 0))
        self._last = np.pad(self._last, more, constant_values=np.nan)
        self._spells = np.pad(self._spells, more)
        self._longest = np.pad(self._longest, more, constant_values=-1)
        units = Runs(slot)
        repeats = np.isclose(values, units.previous(values, self._last[units.keys]), _LAST_DIGIT, 0)
        place = np.arange(len(slot))[:, None]
        first = units.spread(units.first)[:, None]
        moved_at = np.maximum.accumulate(np.where(repeats, first - 1, place), axis=0)
        spells = place - moved_at + (moved_at < first) * self._spells[slot]
        self._longest[units.keys] = np.maximum(self._longest[units.keys], np.maximum.reduceat(spells, units.first))
        self._spells[units.keys] = spells[units.last]
        self._last[units.keys] = values[units.last]
        self._repeats += repeats.sum(axis=0)
        self._blocks += len(slot)

    def limits(self, cadence: float, day_blocks: float = np.inf) -> np.ndarray:
        """(field,). A coarse sensor that often repeats its value may keep one for long in steady running.

        A unit that runs only by daylight has fewer ``day_blocks`` than its cadence tells.
        """
        moving = np.maximum(1 - self._repeats / self._blocks, 1e-9)
        least = min(patience(cadence, _LEAST_RECORDS), max(1.5 * day_blocks, _FEWEST_BLOCKS)) / moving**2
        return np.array([_limit(column[column >= 0], own) for column, own in zip(self._longest.T, least, strict=True)])


def _limit(longest: np.ndarray, least: float) -> float:
    """From each unit's ``longest`` spell. One that is within the others' limit is healthy, however few units had it."""
    limit = max(_TIMES_LONGEST * of_typical_unit(longest), least)
    for spell in np.sort(longest):
        if spell < limit:
            limit = max(limit, _TIMES_LONGEST * spell)
    return float(limit)
