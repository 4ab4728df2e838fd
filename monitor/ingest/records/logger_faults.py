"""Finds records that a logger has made up: copies of the last one, straight lines through a gap, and rows of zeros.

They are told by all fields at once, so no sensor is to blame. Coarse sensors and some historians give such rows all
the time, and so they count only in a unit whose records have lately been fresh.
"""

from enum import IntEnum

import numpy as np

from monitor.settings import Settings
from monitor.state import Column, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined


class LoggerFault(IntEnum):
    NONE = 0
    REPEATS = 1
    STRAIGHT = 2
    ZEROS = 3
    CLOCK = 4  # see engine/clock_shifts.py


_IN_A_ROW = 3  # records; fewer repeats or straight ones come by chance
_FEWEST_FIELDS = 3  # that are zero together, or that repeat while the site's sensors go on
_LATELY = 8  # records
_FRESH = 0.9  # the least share of those
_BENDING = 16  # resolutions by which a field usually bends, for its straightness to mean something
_FLOAT32 = 1e-6  # its rounding, relative to a reading
_HABIT = 3  # spells of zeros within about _HABIT_RECORDS, from which they are a machine that is switched off
_HABIT_RECORDS = 4096

_SPELL_COLUMNS = [
    Column("kind", "i4"),  # the LoggerFault that the latest records look like
    Column("in_a_row", "i4"),
    Column("may_be_fault", "i4"),  # the records before them were fresh
    Column("fresh", "f4"),  # the share of the latest records, faults apart, that looked like none
    Column("zero_spells", "f4"),
]
SPELL = TableSchema(name="logger_spell", columns=_SPELL_COLUMNS)
_LAST, _STEP, _BEND, _RESOLUTION = range(4)  # a bend is the change of the step, and this is its running mean


def _history_columns(settings: Settings, target: str) -> list[Column]:
    return [Column("fields", "f4", (len(settings.fields), 4), np.nan, labels=settings.fields)]


FIELD_HISTORY = TableSchema(name="field_history", columns=_history_columns)


def find_logger_faults(units: Units, slot: np.ndarray, values: np.ndarray, is_shared: np.ndarray) -> np.ndarray:
    """Each record's LoggerFault. ``values`` is (record, field), and ``is_shared`` masks the fields of the site."""
    faults = np.zeros(len(slot), np.int8)
    _follow(units.table(SPELL).rows, units.table(FIELD_HISTORY).rows["fields"], slot, values, is_shared, faults)
    return faults


@inlined
def _kind(history: np.ndarray, readings: np.ndarray, is_shared: np.ndarray) -> int:
    """What one record looks like. ``history`` is (field, entry)."""
    present = 0
    nonzero = 0
    own_nonzero = 0
    moved = 0
    own_moved = 0
    bent = 0
    lively = 0
    lively_moved = 0
    for field in range(len(readings)):
        reading = np.float32(readings[field])
        if np.isnan(reading):
            continue
        step = reading - history[field, _LAST]
        rounding = 2.5 * history[field, _RESOLUTION] + _FLOAT32 * abs(reading)
        present += 1
        nonzero += reading != 0
        own_nonzero += reading != 0 and not is_shared[field]
        moved += step != 0
        own_moved += step != 0 and not is_shared[field]
        bent += step != 0 and not abs(step - history[field, _STEP]) <= rounding
        is_lively = reading != 0 and history[field, _BEND] > _BENDING * history[field, _RESOLUTION]
        lively += is_lively
        lively_moved += is_lively and step != 0
        if own_moved and bent and nonzero:  # as in nearly every record, after one field
            return LoggerFault.NONE.value
    if not nonzero:
        return LoggerFault.ZEROS.value if present >= _FEWEST_FIELDS else LoggerFault.NONE.value
    if (not moved and nonzero > 1) or (not own_moved and own_nonzero >= _FEWEST_FIELDS):
        return LoggerFault.REPEATS.value
    return LoggerFault.STRAIGHT.value if not bent and lively > 1 and lively_moved else LoggerFault.NONE.value


@inlined
def _remember(history: np.ndarray, readings: np.ndarray, learns: bool) -> None:
    for field in range(len(readings)):
        step = np.float32(readings[field]) - history[field, _LAST]
        bend = abs(step - history[field, _STEP])
        history[field, _LAST] = readings[field]
        history[field, _STEP] = step
        if learns and bend > _FLOAT32 * abs(readings[field]):
            usual = history[field, _BEND]
            history[field, _BEND] = bend if np.isnan(usual) else usual + (bend - usual) / (4 * _LATELY)
            history[field, _RESOLUTION] = np.fmin(history[field, _RESOLUTION], bend)


@inlined
def _is_fault(spell: np.void) -> bool:
    is_long_enough = spell["kind"] == LoggerFault.ZEROS.value or spell["in_a_row"] >= _IN_A_ROW
    return bool(spell["may_be_fault"] and is_long_enough)


@inlined
def _end_spell(spell: np.void) -> None:
    """Each fresh record is a spell of its own."""
    if not spell["kind"]:
        spell["fresh"] += (1 - spell["fresh"]) / _LATELY
    elif not _is_fault(spell):
        spell["fresh"] *= (1 - 0.5 / _LATELY) ** spell["in_a_row"]
    spell["in_a_row"] = 0


@compiled(array(row_type(_SPELL_COLUMNS)), array("f4", 3), array("i8"), array("f8", 2), array("?"), array("i1"))
def _follow(
    spells: np.ndarray,
    histories: np.ndarray,
    slot: np.ndarray,
    values: np.ndarray,
    is_shared: np.ndarray,
    faults: np.ndarray,
) -> None:
    for record in range(len(slot)):
        spell = spells[slot[record]]
        history = histories[slot[record]]
        kind = _kind(history, values[record], is_shared)
        are_zeros = kind == LoggerFault.ZEROS.value
        # A line may be too flat to tell from repeats in places, so the one goes on the other's spell.
        goes_on = kind != 0 and spell["kind"] != 0 and are_zeros == (spell["kind"] == LoggerFault.ZEROS.value)
        if not goes_on:
            _end_spell(spell)
            spell["may_be_fault"] = spell["fresh"] > _FRESH and not (are_zeros and spell["zero_spells"] > _HABIT - 0.5)
        spell["kind"] = kind
        spell["in_a_row"] += 1
        if are_zeros and spell["in_a_row"] == _LATELY:
            spell["zero_spells"] += 1
        spell["zero_spells"] *= 1 - 1 / _HABIT_RECORDS
        faults[record] = kind * _is_fault(spell)
        _remember(history, values[record], learns=kind == 0)
