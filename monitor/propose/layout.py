"""Works out from the first rows of some files which columns give the unit, the cycle, the time and the readings."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.columns import join_time
from monitor.ingest.files.sources import Source
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.modes import MOST_MODES
from monitor.ingest.numbers import MISSING, AmbiguousValue, infer_decimal, parse_number
from monitor.ingest.times import TimeParser, infer_date_order
from monitor.propose import naming
from monitor.propose.naming import is_named_as, words
from monitor.settings import Files
from monitor.text import canonical

_ROWS = 20_000  # in all; enough to see many units report at the same time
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


@dataclass
class _Glimpse:
    """The first rows of the files, with None where a file lacks a column."""

    cells: dict[str, list[Any]] = field(default_factory=dict)
    file: list[int] = field(default_factory=list)  # each row's

    def present(self, name: str, most: int) -> list[Any]:
        """An even choice of the cells that are not empty."""
        cells = [cell for cell in self.cells[name] if cell is not None and cell == cell and cell != ""]
        return [cell for cell in cells[:: len(cells) // most + 1] if label(cell).lower() not in MISSING]

    def distinct(self, *names: str | None) -> int:
        """The number of different rows, going by these columns and the file."""
        return len(set(zip(self.file, *(self.cells[name] for name in names if name), strict=True)))


def find_layout(sources: Sequence[Source], options: Files, known: Known) -> Layout:
    glimpse = _glimpse(sources, options)
    numeric = [name for name in glimpse.cells if _are_numbers(glimpse.present(name, _CELLS_TO_TELL_NUMBERS))]
    time = list(known.time) or _time_columns(glimpse, numeric)
    labels = [name for name in glimpse.cells if name not in time and _may_be_label(glimpse, name, name in numeric)]
    signal = known.signal
    value = known.value
    if signal is None:
        signal, value = _reading_columns(glimpse, labels, [name for name in numeric if name not in (*time, *labels)])
    labels = [name for name in labels if name not in (signal, value)]
    cycle = next((name for name in labels if name != known.unit and is_named_as("cycle", name)), None)
    unit = known.unit or _unit_column(glimpse, [name for name in labels if name != cycle], numeric, time, signal, cycle)
    if cycle and glimpse.distinct(unit, cycle) * _FEWEST_ROWS_PER_LABEL > len(glimpse.file):
        cycle = None  # with one row a flight, it is only a counter

    dates = glimpse.cells[time[0]] if time else []
    date_order = infer_date_order(dates)
    two_readings = any(re.match(r"\d\d?[/-]\d\d?[/-]", label(cell)) for cell in dates[:50])
    others = [name for name in glimpse.cells if name not in (unit, cycle, signal, value, *time)]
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
    )


def _glimpse(sources: Sequence[Source], options: Files) -> _Glimpse:
    glimpse = _Glimpse()
    spellings: dict[str, str] = {}
    for number, source in enumerate(sources):
        chunk = next((chunk for chunk in read_chunks(source, None, options) if len(chunk.lines)), None)
        if chunk is None:
            raise InputError(f"{source} has no records.")
        rows = min(len(chunk.lines), _ROWS // len(sources))
        glimpse.file += [number] * rows
        for name in chunk.columns:
            # Another file may spell a name in another way. Two names of one file stay apart.
            first = name if number == 0 or name in glimpse.cells else spellings.get(canonical(name), name)
            spellings.setdefault(canonical(name), first)
            glimpse.cells.setdefault(first, [None] * (len(glimpse.file) - rows)).extend(chunk.cells(name)[:rows])
        for cells in glimpse.cells.values():
            cells += [None] * (len(glimpse.file) - len(cells))
    return glimpse


def _are_numbers(cells: list[Any]) -> bool:
    """True for a column without cells too, since its sensor may start later."""
    decimal = infer_decimal(cells) or "."
    readable = 0
    for cell in cells:
        try:
            parse_number(cell, decimal)
        except ValueError:
            continue
        readable += 1
    return readable >= _NEARLY_ALL * len(cells)


def _are_times(cells: list[Any]) -> bool:
    parser = TimeParser()
    readable = 0
    for cell in cells:
        try:
            parser.parse(cell)
        except AmbiguousValue:
            pass
        except ValueError:
            continue
        readable += 1
    return readable >= max(1, _NEARLY_ALL * len(cells))


def _time_columns(glimpse: _Glimpse, numeric: list[str]) -> list[str]:
    """One column, or a date and a time of day, perhaps with the zone's offset."""
    texts = {name: glimpse.present(name, 200) for name in glimpse.cells if name not in numeric}

    def starts_like(name: str, pattern: str) -> bool:
        """A column that is nearly all "NA" may have no cell among the few that were drawn."""
        return bool(texts[name] and re.fullmatch(pattern, label(texts[name][0]), re.IGNORECASE))

    offsets = [name for name in texts if starts_like(name, r"[+-]\d\d:\d\d")]
    times = [name for name in texts if name not in offsets and _are_times(texts[name])]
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


def _runs_like_a_clock(glimpse: _Glimpse, name: str) -> bool:
    """A duration or a temperature named `t` goes up and down. Shuffled rows do too, but their times are dates."""
    cells = glimpse.present(name, _ROWS)
    decimal = infer_decimal(cells[:200]) or "."
    numbers = np.array([_number_or_nan(cell, decimal) for cell in cells])
    steps = np.diff(numbers[np.isfinite(numbers)])
    rising = np.mean(steps[steps != 0] > 0) if steps.any() else 0.5
    since_1973 = len(steps) > 0 and np.nanmedian(numbers) > 1e8
    return bool(since_1973 or max(rising, 1 - rising) >= _NEARLY_ALL)


def _number_or_nan(cell: Any, decimal: str) -> float:
    try:
        return parse_number(cell, decimal)
    except ValueError:
        return np.nan


def _may_be_label(glimpse: _Glimpse, name: str, numeric: bool) -> bool:
    """It is always there, and repeats. A number must also be whole, and named as a label."""
    if numeric and not any(is_named_as(kind, name) for kind in ("unit", "cycle", "signal")):
        return False
    counts = Counter(map(label, glimpse.cells[name]))
    rows = len(glimpse.file)
    whole = not numeric or not any(re.search(r"[.,]\d*[1-9]", text) for text in counts)
    return whole and counts[""] <= 0.02 * rows and len(counts) <= max(1, rows / _FEWEST_ROWS_PER_LABEL)


def _may_be_status(glimpse: _Glimpse, name: str, numeric: bool) -> bool:
    if naming.has_word(name, naming.LABEL) or (numeric and not naming.has_word(name, naming.STATUS)):
        return False
    present = glimpse.present(name, _ROWS + 1)
    return 2 * len(present) > len(glimpse.file) and len(set(present)) <= MOST_MODES


def _reading_columns(glimpse: _Glimpse, labels: list[str], numeric: list[str]) -> tuple[str | None, str | None]:
    """The columns of a table with one reading a row: the sensor's name, and its value."""
    values = [name for name in glimpse.cells if is_named_as("value", name)] or numeric
    # Besides the value there may be a quality code or the like, but not many sensors.
    if len(values) != 1 or len(set(numeric) - set(values)) > 2:
        return None, None
    named = [name for name in labels if is_named_as("signal", name)]
    named.sort(key=lambda name: words(name) == ["name"])  # alone, that may as well be the unit's
    return (named[0], values[0]) if named else (None, None)


def _unit_column(
    glimpse: _Glimpse, labels: list[str], numeric: list[str], time: list[str], signal: str | None, cycle: str | None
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
