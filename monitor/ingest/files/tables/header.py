"""Finds the header among a table's first rows. It may have several rows, and notes above it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time
from itertools import chain, combinations
from typing import Any

from monitor.ingest.files.tables.chunks import Wanted
from monitor.ingest.files.tables.selection import Header
from monitor.ingest.measures import is_measure, split_cell, split_header
from monitor.ingest.numbers import MISSING, is_number
from monitor.text import canonical

HEADER_SEARCH_ROWS = 200

Row = tuple[int, Sequence[Any]]  # the line number and the cells

_CELLS_TO_TELL = 100  # of a row, whether it is a header
_ROWS_TO_TELL = 20  # of a column, what it holds
_MOST_EXTRA_ROWS = 5  # on each side of the names
_TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}\b|\d\d?[- ][A-Za-z]{3,9}[- ]\d\d|[\w ,.]{0,30}\b\d\d?:\d\d\b")
_NOTE = re.compile(r'([^\W\d][\w .]{0,40})[:=]\s*"?([^"]{1,200})"?')


@dataclass(frozen=True)
class Candidate:
    """The row that looks most like a header, and how much it does."""

    at: int
    names: list[str]
    found: int  # how many of the wanted names it has
    words: int  # how many of its cells are no numbers
    tidy: bool  # it has several names and no number, and most rows are as wide
    rows_as_wide: int


def text_of(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _is_time(cell: Any) -> bool:
    return isinstance(cell, date | time) or (isinstance(cell, str) and bool(_TIME.match(cell.strip())))


def _is_reading(cell: Any) -> bool:
    return is_number(split_cell(cell)[0])


def find_names(rows: list[Row], wanted: Wanted) -> Candidate:
    widths = Counter(len(cells) for _, cells in rows if any(map(text_of, cells)) and text_of(cells[0])[:1] != "#")
    usual_width = max(widths, key=widths.__getitem__, default=0)
    sought = set(map(canonical, chain(wanted.names, *wanted.spellings.values())))
    best = Candidate(0, [], 0, 0, False, 0)
    best_rank = (-1, False, False, False, False, 0)
    rows_of_data = 0
    for at, (_, cells) in enumerate(rows):
        first = [text for text in map(text_of, cells[:_CELLS_TO_TELL]) if text]
        words = [text for text in first if not is_number(text) and not _is_time(text)]
        is_wordy = len(words) > 1 and 2 * len(words) > len(first) and not any(map(_is_time, first))
        names = [text_of(cell) for cell in cells]
        found = (
            len(sought & {canonical(own) for name in names for own in (name, split_header(name)[0])}) if words else 0
        )
        is_wide = len(cells) >= usual_width
        tidy = len(cells) == usual_width and 1 < len(words) == len(first)
        is_no_comment = is_wordy and is_wide and not words[0].startswith("#")
        rank = (found, is_wordy, is_no_comment, is_wide, tidy, len(words))
        if rank > best_rank:
            best = Candidate(at, names, found, len(words), tidy, widths[len(cells)])
            best_rank = rank
        rows_of_data += is_wide and len(words) < len(first)
        if rows_of_data > _ROWS_TO_TELL and best.tidy and (best.found > 1 or not sought):
            break
    return best


def read_header(rows: list[Row], candidate: Candidate) -> tuple[Header, int]:
    """The whole header around the ``candidate``, and the index of the first row below it."""
    width = len(candidate.names)
    texts = [[text_of(cell) for cell in cells[:width]] + [""] * (width - len(cells)) for _, cells in rows]
    start = candidate.at
    while start and candidate.at - start < _MOST_EXTRA_ROWS and _is_extra(texts[start - 1], least_cells=2):
        start -= 1
    end = candidate.at + 1
    while end < len(rows) - 1 and end - candidate.at <= _MOST_EXTRA_ROWS and _is_extra(texts[end], least_cells=1):
        end += 1
    below = list(zip(*texts[end : end + _ROWS_TO_TELL], strict=True))
    numeric = [at for at, column in enumerate(below) if any(map(_is_reading, column))]
    if not numeric:  # a table of texts has no telling where its header ends
        start, end = candidate.at, candidate.at + 1

    def is_of_measures(row: list[str]) -> bool:
        cells = [row[at] for at in numeric if row[at]]
        return 2 * sum(map(is_measure, cells)) > len(cells) and row is not texts[candidate.at]

    block = texts[start:end]
    in_brackets = [
        next(filter(None, (split_header(own)[1] for own in column)), "") for column in zip(*block, strict=True)
    ]
    measures = next(filter(is_of_measures, block), in_brackets)
    name_rows = [own for own in block if own is texts[candidate.at] or not (is_of_measures(own) or own[0][:1] == "#")]
    names = _names(name_rows, texts[candidate.at] if candidate.found else None, numeric)
    names[0] = names[0].lstrip("# \t") if candidate.names[0].startswith("# ") else names[0]
    notes = _notes(rows[: candidate.at])
    for row in name_rows:
        if len(numeric) > 1 and len({row[at] for at in numeric}) == 1 and row[numeric[0]]:
            notes.setdefault("above", row[numeric[0]])
    clocks = _clocks(names, [at for at, column in enumerate(below) if any(map(_is_time, column))])
    measures = [own.strip("()[] ") if is_measure(own) else "" for own in measures]
    return Header(
        names, measures, clocks, notes, {tuple(row) for row in texts[max(start - _MOST_EXTRA_ROWS, 0) : end]}
    ), end


def _is_extra(cells: list[str], least_cells: int) -> bool:
    """Whether a row beside the names may belong to the header too."""
    filled = [text for text in cells if text and text != "-"][:_CELLS_TO_TELL]
    is_data = any(_is_reading(text) or _is_time(text) or text.lower() in MISSING for text in filled)
    return len(filled) >= least_cells and not is_data


def _names(rows: list[list[str]], known: list[str] | None, numeric: list[int]) -> list[str]:
    """Of several rows of names, the ``known`` one, or else the fullest and then the shortest.

    If it takes two rows to tell the columns apart, as with a unit above each sensor, they are joined by a slash.
    """
    names = list(known or max(rows, key=lambda row: (len(set(row) - {""}), -len("".join(row)))))
    if len({names[at] for at in numeric} - {""}) == len(numeric):
        return names
    for upper, lower in combinations(map(_unmerged, rows), 2):
        joined = {at: f"{upper[at]}/{lower[at]}" for at in numeric}
        if len(set(joined.values())) == len(numeric) and all(
            len({row[at] for at in numeric}) > 1 for row in (upper, lower)
        ):
            lowest = [next(filter(None, column[::-1]), "") for column in zip(*rows, strict=True)]
            return [joined.get(at, name) for at, name in enumerate(lowest)]
    return names


def _unmerged(row: list[str]) -> list[str]:
    """A merged cell leaves the ones to its right empty."""
    filled: list[str] = []
    for text in row:
        filled.append(text or "".join(filled[-1:]))
    return filled


def _clocks(names: list[str], times: list[int]) -> list[int]:
    """The columns of ``times`` if each is the time of the sensors to its right. Those then get their tags' names."""
    if len(times) < 2 or any(at + 1 in times or at + 1 == len(names) for at in times):
        return []
    if len({re.sub(r"[._ ]\d+$", "", names[at]) for at in times}) == 1:
        return times
    tags = [re.sub(r"(?i)[\W_]*value$", "", names[at + 1]) for at in times]
    if not all(canonical(tag) in canonical(names[at]) for tag, at in zip(tags, times, strict=True)):
        return []
    for tag, at in zip(tags, times, strict=True):
        names[at + 1] = tag or re.sub(r"(?i)[\W_]+time(stamp)?$", "", names[at])
        names[at] = ""
    return times


def _notes(rows: list[Row]) -> dict[str, str]:
    """What lines such as `# Turbine: WTG01` or `system_id="25A"` say, by their keys."""
    notes = {}
    for _, cells in rows:
        texts = [text for text in map(text_of, cells[:_CELLS_TO_TELL]) if text]
        pair = [f"{texts[0].rstrip(':=')}: {texts[1]}"] if len(texts) == 2 else []
        for text in (*pair, *texts):
            if match := _NOTE.fullmatch(text.lstrip("# \t")[:300]):
                notes[match[1].strip()] = match[2].strip()
    return notes
