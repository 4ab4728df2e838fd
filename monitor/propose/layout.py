"""Works out from the first rows of some files which columns give the unit, the cycle, the time and the readings."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any
from zoneinfo import available_timezones

import numpy as np

from monitor.ingest.cells import label
from monitor.ingest.columns import join_time
from monitor.ingest.digits import DigitTally
from monitor.ingest.measures import is_measure, split_cell, usual_measure
from monitor.ingest.modes import MOST_MODES
from monitor.ingest.numbers import AmbiguousValue, infer_decimal, is_number, number_or_nan
from monitor.ingest.times import DIGITS, TimeParser, infer_date_order, zone_abbreviation
from monitor.ingest.zones import likeliest_zone
from monitor.propose import naming
from monitor.propose.glimpse import ROWS, Glimpse
from monitor.propose.naming import is_named_as, words
from monitor.text import A_YEAR, canonical

_ROWS_FOR_CLOCKS = 1000
_MOST_STATUS_WORDS = 8
_MOST_OTHER_NUMBERS = 3
_TELLING = 0.3  # of the variance: a label that tells so much of the values is the name of their sensor
_CELLS_TO_TELL_NUMBERS = 300
# Real files have stray cells, so "all" means this share of them.
_NEARLY_ALL = 0.9
_FEWEST_ROWS_PER_LABEL = 3


@dataclass(frozen=True)
class Known:
    """What the caller knows about the columns already. The rest is worked out."""

    unit: str | None = None
    time: Sequence[str] = ()
    signal: str | None = None
    value: str | None = None


@dataclass(frozen=True)
class Layout:
    unit: str | None
    cycle: str | None
    time: list[str]
    signal: str | None
    value: str | None
    date_order: str | None  # as the dates show it
    date_order_unknown: bool
    numeric: list[str]  # the other columns that may hold numbers
    text: list[str]
    modes: list[str]  # columns with a few different texts, or whose name says that they are a status
    unnamed: list[str]  # columns whose names are empty or stand twice
    measures: dict[str, str]  # the units of measure, from the headers or the cells
    timezone: str | None  # the likeliest
    epoch_unit: str | None
    elapsed: str | None
    dated: bool  # the times are calendar times
    repeats: float  # the rows of one unit that have the same time
    names: str | None = None  # records.names


def find_layout(glimpse: Glimpse, known: Known, has_unit: bool = False) -> Layout:
    """``has_unit`` says that the columns' names have given it."""
    numeric = [name for name in glimpse.cells if _are_numbers(glimpse.present(name, _CELLS_TO_TELL_NUMBERS))]
    time = list(known.time) or _time_columns(glimpse, numeric)
    labels = [name for name in glimpse.cells if name not in time and _may_be_label(glimpse, name, name in numeric)]

    signal = known.signal
    value = known.value
    if signal is None and not has_unit:
        signal, value = _reading_columns(glimpse, labels, [name for name in numeric if name not in (*time, *labels)])
    labels = [name for name in labels if name not in (signal, value)]
    cycle = next((name for name in labels if name != known.unit and is_named_as("cycle", name)), None)
    unit = known.unit
    if not (unit or has_unit):
        unit = _unit_column(glimpse, [name for name in labels if name != cycle], numeric, time, signal, cycle)
    if cycle and glimpse.distinct(unit, cycle) * _FEWEST_ROWS_PER_LABEL > len(glimpse.file):
        cycle = None  # with one row a flight, it is only a counter

    dates = glimpse.cells[time[0]] if time else []
    date_order = infer_date_order(dates)
    two_readings = any(re.match(r"\d\d?[/-]\d\d?[/-]", label(cell)) for cell in dates[:50])
    timezone = _timezone(glimpse, time)
    epoch_unit = _epoch_unit(glimpse, time)
    seconds = _seconds(glimpse, time, TimeParser(timezone or "UTC", "day_first", epoch_unit))
    elapsed = _counter(glimpse, [name for name in numeric if name not in time], seconds) if time else None
    others = [name for name in glimpse.cells if name not in (unit, cycle, signal, value, elapsed, *time)]
    modes = [] if signal else [name for name in others if _may_be_status(glimpse, name, name in numeric)]
    return Layout(
        unit=unit,
        cycle=cycle,
        time=time,
        signal=signal,
        value=value,
        date_order=date_order,
        date_order_unknown=date_order is None and two_readings,
        numeric=[name for name in others if name in numeric and name not in modes],
        text=[name for name in others if name not in numeric and name not in modes],
        modes=modes,
        unnamed=sorted(glimpse.unnamed),
        measures=_measures_in_cells(glimpse, numeric) | glimpse.measures,
        timezone=timezone,
        epoch_unit=epoch_unit,
        elapsed=elapsed,
        dated=bool((seconds > A_YEAR).any()),
        repeats=len(glimpse.file) / glimpse.distinct(*time, unit, signal, cycle) if time else 1.0,
    )


def _are_numbers(cells: list[Any]) -> bool:
    """A few words may stand for no reading, however often. True without cells too, since a sensor may start later."""
    readings = [split_cell(cell) for cell in cells]
    measure = usual_measure(readings)
    texts = [
        number if own and (own == measure or is_measure(own)) else cell
        for cell, (number, own) in zip(cells, readings, strict=True)
    ]
    decimal = infer_decimal(texts) or "."
    words = [text for text in texts if math.isnan(number_or_nan(text, decimal))]
    if len(words) <= (1 - _NEARLY_ALL) * len(cells):
        return True
    numbers = {number_or_nan(text, decimal) for text in set(texts) - set(words)}
    are_no_codes = len(numbers) > 2 * _MOST_STATUS_WORDS or any(number % 1 for number in numbers)
    return len(set(words)) <= _MOST_STATUS_WORDS and are_no_codes


def _measures_in_cells(glimpse: Glimpse, numeric: list[str]) -> dict[str, str]:
    readings = {name: list(map(split_cell, glimpse.present(name, _CELLS_TO_TELL_NUMBERS))) for name in numeric}
    return {name: measure for name in numeric if (measure := usual_measure(readings[name]))}


def _timezone(glimpse: Glimpse, time: list[str]) -> str | None:
    """The likeliest, going by a line above the header or by an abbreviation in the times."""
    notes = [text for own in glimpse.notes.values() for key, text in own.items() if canonical(key) == "timezone"]
    for text in notes[:1]:
        if text != "UTC" and text in available_timezones():
            return text
    found = (zone_abbreviation(cell) for name in time for cell in glimpse.present(name, 200))
    return next(map(likeliest_zone, filter(None, found)), None)


def _epoch_unit(glimpse: Glimpse, time: list[str]) -> str | None:
    """Set where the times are dates without separators, since one file of them may be too short to show that."""
    cells = [label(cell) for cell in glimpse.present(time[0], ROWS)] if len(time) == 1 else []
    numbers = np.array([float(cell) for cell in cells if cell.isdecimal()])
    try:
        return DIGITS if DigitTally().epoch_unit(numbers) == DIGITS else None
    except AmbiguousValue:
        return DIGITS


def _seconds(glimpse: Glimpse, time: list[str], parser: TimeParser) -> np.ndarray:
    """Of the first rows, with NaN where there is no time."""
    rows = islice(zip(*(glimpse.cells[name] for name in time), strict=True), _ROWS_FOR_CLOCKS)
    return np.array([parser.parse_or_nan(join_time(row) if len(row) > 1 else row[0]) for row in rows])


def _counter(glimpse: Glimpse, numeric: list[str], seconds: np.ndarray) -> str | None:
    """Where some rows have no time: a column of seconds that keeps pace with it in the others."""
    if not np.isnan(seconds).any():
        return None
    for name in numeric:
        elapsed = np.array([number_or_nan(cell) for cell in glimpse.cells[name][: len(seconds)]])
        steps = np.diff(seconds)
        moving = steps > 0
        if (
            moving.any()
            and np.mean(np.abs(np.diff(elapsed) - steps)[moving] < 1) >= _NEARLY_ALL
            and naming.has_word(name, naming.CLOCK)
        ):
            return name
    return None


def _are_times(cells: list[Any]) -> bool:
    """Before a clock is set, a recorder may write one word in its place."""
    unreadable = []
    for cell in cells:
        try:
            TimeParser().parse(cell)
        except AmbiguousValue:
            pass
        except ValueError:
            unreadable.append(cell)
    few = len(unreadable) <= (1 - _NEARLY_ALL) * len(cells) or len(set(unreadable)) <= min(2, len(set(cells)) / 4)
    return len(unreadable) < len(cells) and few


def _time_columns(glimpse: Glimpse, numeric: list[str]) -> list[str]:
    """One column, or a date and a time of day, perhaps with the zone's offset."""
    texts = {name: glimpse.present(name, 200) for name in glimpse.cells if name not in numeric}

    def starts_like(name: str, pattern: str) -> bool:
        """A column that is nearly all "NA" may have no cell among the few that were drawn."""
        return bool(texts[name] and re.fullmatch(pattern, label(texts[name][0]), re.IGNORECASE))

    offsets = [name for name in texts if starts_like(name, r"[+-]\d\d:\d\d")]
    # Any number can be read as a time, so it takes the name to say that it is one.
    worded = [name for name in texts if is_named_as("time", name) or not any(map(is_number, texts[name]))]
    times = [name for name in worded if name not in offsets and _are_times(texts[name])]
    times.sort(key=lambda name: -len(set(texts[name])))
    clocks = [name for name in times if starts_like(name, r"\d\d?:\d\d(:[\d.,]+)?( ?[ap]m)?")]
    dates = [name for name in times if name not in clocks]
    if dates and clocks:
        parts = [dates[0], clocks[0], *offsets[:1]]
        rows = list(zip(*(glimpse.cells[name] for name in parts), strict=True))
        joined = [join_time(row) for row in rows[:: len(rows) // 200 + 1]]
        if _are_times(list(filter(None, joined))):
            return parts
    counts = [name for name in numeric if is_named_as("time", name) and _runs_like_a_clock(glimpse, name)]
    # A date that stays the same throughout a file is a label, such as the day of the export.
    moving = [name for name in (*dates, *counts, *clocks) if glimpse.distinct(name) > glimpse.distinct()]
    return moving[:1]


def _runs_like_a_clock(glimpse: Glimpse, name: str) -> bool:
    """A duration or a temperature named `t` goes up and down. Shuffled rows do too, but their times are dates."""
    cells = glimpse.present(name, ROWS)
    decimal = infer_decimal(cells[:200]) or "."
    numbers = np.array([number_or_nan(cell, decimal) for cell in cells])
    steps = np.diff(numbers[np.isfinite(numbers)])
    rising = np.mean(steps[steps != 0] > 0) if steps.any() else 0.5
    since_1973 = len(steps) > 0 and np.nanmedian(numbers) > 1e8
    return bool(since_1973 or max(rising, 1 - rising) >= _NEARLY_ALL)


def _may_be_label(glimpse: Glimpse, name: str, numeric: bool) -> bool:
    """It is always there, and repeats. A number must also be whole, and named as a label."""
    if numeric and not any(is_named_as(kind, name) for kind in ("unit", "cycle", "signal")):
        return False
    counts = Counter(map(label, glimpse.cells[name]))
    rows = glimpse.rows_with(name)
    empty = counts[""] - (len(glimpse.file) - rows)
    whole = not numeric or not any(re.search(r"[.,]\d*[1-9]", text) for text in counts)
    return whole and empty <= 0.02 * rows and 0 < len(counts.keys() - {""}) <= max(1, rows / _FEWEST_ROWS_PER_LABEL)


def _may_be_status(glimpse: Glimpse, name: str, numeric: bool) -> bool:
    if naming.is_about(name, naming.LABEL) or (numeric and not naming.has_word(name, naming.STATUS)):
        return False
    present = glimpse.present(name, ROWS)
    return 2 * len(present) > glimpse.rows_with(name) and len(set(present)) <= MOST_MODES


def _reading_columns(glimpse: Glimpse, labels: list[str], numeric: list[str]) -> tuple[str | None, str | None]:
    """The columns of a table with one reading a row: the sensor's name, and its value.

    Such a table has one column of many values, and a label that tells of what size they are.
    """
    levels = {name: len(set(glimpse.cells[name])) for name in numeric}
    # Besides the value there may be a quality code, a running number or the like, but no second sensor.
    values = [name for name in glimpse.cells if is_named_as("value", name)]
    values = [name for name in values if any(is_number(split_cell(cell)[0]) for cell in glimpse.present(name, 200))]
    values = values or [
        name for name in numeric if 4 * levels[name] > max(levels.values()) and not _runs_like_a_clock(glimpse, name)
    ]
    if len(values) != 1 or len(set(numeric) - set(values)) > _MOST_OTHER_NUMBERS:
        return None, None
    numbers = np.array([number_or_nan(split_cell(cell)[0], None) for cell in glimpse.cells[values[0]]])
    if np.isnan(numbers).all():
        return None, None
    ranks = np.argsort(np.argsort(numbers[~np.isnan(numbers)])).astype(float)

    def told_by(name: str) -> float:
        """The share of the variance of the values' ranks."""
        texts = np.array(list(map(label, glimpse.cells[name])))[~np.isnan(numbers)]
        _, kind = np.unique(texts, return_inverse=True)
        return float((np.bincount(kind, ranks) / np.bincount(kind))[kind].var() / max(ranks.var(), 1e-9))

    told = {name: told_by(name) for name in labels if name != values[0] and not is_named_as("cycle", name)}
    named = [name for name in told if is_named_as("signal", name) and words(name) != ["name"]]
    by_shape = [
        name
        for name in told
        if told[name] > _TELLING
        and not (is_named_as("unit", name) and name not in named and words(name) not in (["name"], ["id"]))
    ]
    candidates = by_shape or named or [name for name in told if words(name) == ["name"]]
    return (max(candidates, key=told.__getitem__), values[0]) if candidates else (None, None)


def _unit_column(
    glimpse: Glimpse, labels: list[str], numeric: list[str], time: list[str], signal: str | None, cycle: str | None
) -> str | None:
    named = [name for name in labels if is_named_as("unit", name)]
    named.sort(key=lambda name: (name in numeric, len(set(glimpse.cells[name])) == 1))
    if time:
        # Several units repeat the same times, and the unit is what tells their rows apart.
        moments = glimpse.distinct(*time, signal, cycle)
        gains = {name: glimpse.distinct(*time, signal, cycle, name) / moments for name in (*named, *labels)}
        most = max(gains.values(), default=1)
        if most > 1.5:
            return next(name for name, gain in gains.items() if gain >= _NEARLY_ALL * most)
    return named[0] if named else None
