"""Works out how the files are to be read, and which of them to survey."""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from monitor.errors import InputError
from monitor.ingest.cells import label
from monitor.ingest.files.contents import lone_owners
from monitor.ingest.files.sources import Source, evenly_chosen, list_sources, spread_sample
from monitor.ingest.files.tables import read_chunks
from monitor.ingest.files.tables.chunks import Wanted
from monitor.ingest.files.tables.workbook import ALL_SHEETS, SHEET
from monitor.ingest.measures import split_cell, usual_measure
from monitor.propose import unit_names
from monitor.propose.glimpse import Glimpse, take_glimpse
from monitor.propose.layout import Known, Layout, find_layout
from monitor.settings import FieldSettings, Files, Records, Settings, Target
from monitor.settings.patterns import FIELD, UNIT, split_name

MOST_FIELDS = 400

_MOST_JOINED_UNITS = 8
_CELLS_FOR_MEASURE = 300  # of one signal
_MOST_JOINED_FILES = 500  # of one unit


@dataclass(frozen=True)
class Reading:
    files: Files
    layout: Layout
    sources: list[Source]  # all
    sets: list[list[Source]]  # those to survey; the files of one set are joined
    shared: list[Source]  # those that serve every unit
    width: int  # the columns of the widest file

    @property
    def unit_is_known(self) -> bool:
        return bool(self.layout.unit or UNIT in (self.layout.names or "") or self.files.unit or self.files.unit_note)


def file_options() -> Files:
    """There is no configuration yet, so only variables can give these."""
    variables = {key: os.environ.get(f"MONITOR_FILES__{key.upper()}") for key in Files.model_fields}
    try:
        return Files(**{key: value for key, value in variables.items() if value})
    except ValueError as error:
        raise InputError(str(error)) from None


def plan_reading(paths: Sequence[Path], files: Files, known: Known, look_for_unit: bool = True) -> Reading:
    sources = list_sources(paths, files.unit)
    glimpse = take_glimpse(spread_sample(sources), files)
    layout = find_layout(glimpse, known)
    if any(SHEET in notes for notes in glimpse.notes.values()):
        files = files.model_copy(update={"sheet": ALL_SHEETS})
    names = glimpse.distinct_texts(layout.signal) if layout.signal else layout.numeric
    has_unit = bool(layout.unit or files.unit or files.unit_note)
    pattern = unit_names.names_pattern(names, has_unit)
    if not (has_unit or pattern or layout.signal) and (by_sensor := unit_names.sensor_pattern(sources, names)):
        pattern = UNIT
        files = files.model_copy(update={"unit": by_sensor})
        sources = list_sources(paths, files.unit)
    if pattern and (layout.signal or UNIT in pattern):
        if not layout.signal:
            glimpse = take_glimpse(spread_sample(sources), files, pattern, layout.time)
            layout = find_layout(glimpse, known, has_unit=True)
        layout = replace(layout, names=pattern)
    reading = _with_sets(files, layout, sources, glimpse)
    if reading.unit_is_known or not look_for_unit:
        return reading
    found = _with_unit_of_files(files, layout, sources, glimpse)
    return reading if found == files else plan_reading(paths, found, known, look_for_unit=False)


def _with_unit_of_files(files: Files, layout: Layout, sources: list[Source], glimpse: Glimpse) -> Files:
    seen = {
        source: unit_names.Seen(frozenset(columns).intersection(layout.numeric), glimpse.notes[source])
        for source, columns in glimpse.columns.items()
    }
    pattern = unit_names.path_pattern(sources, seen, layout.dated)
    key = unit_names.unit_note(seen)
    if key and pattern and UNIT in pattern:
        # A path has the name that people use. It will do, unless it tells the files apart in another way.
        by_path = {source.path: source.unit for source in list_sources([own.path for own in seen], pattern)}
        pairs = {(by_path[source.path], own.notes.get(key)) for source, own in seen.items()}
        names, values = (set(column) for column in zip(*pairs, strict=True))
        is_blank = len(values) == 1 and "/" in pattern
        key = None if is_blank or ("/" in pattern and len(pairs) == len(names) == len(values)) else key
    return files.model_copy(update={"unit_note": key} if key else {"unit": pattern})


def _with_sets(files: Files, layout: Layout, sources: list[Source], glimpse: Glimpse) -> Reading:
    """Where files each have some of a unit's sensors, a set is all the files of one unit. Otherwise it is one file."""
    sensors = {source: set(columns) & {*layout.numeric, *layout.modes} for source, columns in glimpse.columns.items()}
    width = max(len(set(columns)) for columns in glimpse.columns.values())

    def owner(source: Source) -> str | None:
        if layout.unit:
            return None if source not in sensors or layout.unit in glimpse.columns[source] else source.unit
        return None if source in glimpse.with_units else source.unit

    by_owner: dict[str | None, set[str]] = defaultdict(set)
    for source, own in sensors.items():
        by_owner[owner(source)] |= own
    lone = [] if layout.signal or not layout.time else lone_owners(by_owner)
    shared = [source for source in sources if owner(source) in lone] if len(lone) <= 2 else []
    others = [source for source in sources if source not in shared]
    pairs = [(one, other) for one in sensors for other in sensors if owner(one) == owner(other) and one not in shared]
    if not (layout.time and any(sensors[one] and sensors[one].isdisjoint(sensors[other]) for one, other in pairs)):
        return Reading(files, layout, sources, [[source] for source in evenly_chosen(others)], shared, width)
    sets = defaultdict(list)
    for source in others:
        sets[owner(source)].append(source)
    chosen = evenly_chosen(list(sets.values()), _MOST_JOINED_UNITS)
    return Reading(files, layout, sources, [own[:_MOST_JOINED_FILES] for own in chosen], shared, width)


def settings_to_survey(reading: Reading, sources: Sequence[Source], most_rows: int) -> Settings:
    """Those under which ingest/ gives every field of the ``sources``, as it will later give the chosen ones."""
    layout = reading.layout
    measures: dict[str, str | None] = {name: layout.measures.get(name) for name in (*layout.numeric, *layout.modes)}
    if layout.signal:
        measures = _signals(reading, sources, most_rows)
    names = list(measures)[:MOST_FIELDS]
    if not names:
        raise InputError(f"{sources[0]} has no column of numbers.")
    records = Records(
        unit=layout.unit,
        time=layout.time,
        cycle=layout.cycle,
        signal=layout.signal,
        value=layout.value,
        names=layout.names,
        elapsed=layout.elapsed,
        epoch_unit="digits" if layout.epoch_unit else None,
        timezone=layout.timezone or "UTC",
    )
    sections = {name: FieldSettings(measure=measures[name], text=name in layout.modes) for name in names}
    # No model could have this target. It only makes all of them fields.
    everything = Target.model_construct(name=names[-1], features=names[:-1])
    return Settings.model_construct(records=records, files=reading.files, field_sections=sections, targets=[everything])


def _signals(reading: Reading, sources: Sequence[Source], most_rows: int) -> dict[str, str | None]:
    """Of tables with one reading a row: each field, with the unit of measure that its cells have."""
    signal = reading.layout.signal or ""
    value = reading.layout.value or ""
    cells: dict[str, list[object]] = defaultdict(list)
    for source in sources:
        rows = 0
        for chunk in read_chunks(source, Wanted([signal, value]), reading.files):
            for tag, cell in zip(chunk.cells(signal), chunk.cells(value), strict=True):
                if len(cells[tag]) < _CELLS_FOR_MEASURE:
                    cells[tag].append(cell)
            rows += len(chunk.lines)
            if rows >= most_rows:
                break
    measures = {}
    for tag, readings in cells.items():
        parts = split_name(reading.layout.names or FIELD, label(tag))
        if name := parts.field if parts else label(tag):
            measures[name] = usual_measure(list(map(split_cell, readings)))
    return measures
