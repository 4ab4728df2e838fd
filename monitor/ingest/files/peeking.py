"""Completes the settings from the first rows of the files: which features hold text, and the units of measure."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from monitor.ingest.cells import label
from monitor.ingest.files.reader import FileReader
from monitor.ingest.files.sources import list_sources, spread_sample
from monitor.ingest.files.tables.chunks import Chunk, NothingWanted
from monitor.ingest.measures import split_cell, usual_measure
from monitor.ingest.modes import MOST_MODES
from monitor.ingest.numbers import MISSING, is_number
from monitor.settings import Settings

_CELLS = 2000  # of each column in each file


def as_in_files(settings: Settings, paths: Sequence[Path], may_find_text: bool = True) -> Settings:
    """A feature holds text if it has a few different words, and not one number. What the settings say stays."""
    unsure = set(settings.fields) - set(settings.text_fields)
    never_text = {*(target.name for target in settings.targets), *settings.records.active_when}
    words: dict[str, set[str]] = {}
    found: dict[str, dict[str, Any]] = {}
    sources = list_sources(paths, settings.files.unit)
    reader = FileReader(settings, alone=len(sources) == 1)
    for source in spread_sample(sources):
        with suppress(NothingWanted):
            for name, cells, measure in _columns(next(reader.chunks(source), None) if unsure else None, settings):
                if name not in unsure:
                    continue
                readings = [split_cell(cell) for cell in cells]
                if any(is_number(number) for number, _ in readings):
                    unsure.remove(name)
                    found[name] = {"measure": settings.field(name).measure or measure or usual_measure(readings)}
                else:
                    words.setdefault(name, set()).update({label(cell).lower() for cell in cells} - MISSING)
    for name in unsure - never_text if may_find_text else ():
        found[name] = {"text": 0 < len(words.get(name, ())) <= MOST_MODES}
    return settings.with_fields({name: keys for name, keys in found.items() if all(keys.values())})


def _columns(chunk: Chunk | None, settings: Settings) -> Iterator[tuple[str, list[Any], str]]:
    """Each field's name, some of its cells, and the unit of measure in its header."""
    if chunk is None:
        return
    step = len(chunk.lines) // _CELLS + 1
    for name in chunk.columns:
        yield name, chunk.cells(name)[::step], chunk.measures.get(name, "")
