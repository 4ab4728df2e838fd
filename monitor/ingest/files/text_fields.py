"""Finds the features that hold text, such as a status, where the configuration does not say so."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from monitor.ingest.cells import label
from monitor.ingest.files.reader import FileReader
from monitor.ingest.files.sources import evenly_chosen, list_sources
from monitor.ingest.modes import MOST_MODES
from monitor.ingest.numbers import MISSING, is_number
from monitor.settings import Settings


def with_text_found(settings: Settings, paths: Sequence[Path]) -> Settings:
    """A feature holds text if the first rows of the files have a few different words in it, and not one number."""
    numeric = {*(target.name for target in settings.targets), *settings.records.active_when}
    words: dict[str, set[str]] = {name: set() for name in settings.fields if name not in numeric}
    reader = FileReader(settings)
    for source in evenly_chosen(list_sources(paths)):
        if not words:
            break
        for chunk in islice(reader.chunks(source), 1):
            for name in words.keys() & chunk.columns:
                words[name] |= {text for text in map(label, set(chunk.cells(name))) if text.lower() not in MISSING}
                if len(words[name]) > MOST_MODES or any(map(is_number, words[name])):
                    del words[name]
    return settings.with_text_fields(name for name, own in words.items() if own)
