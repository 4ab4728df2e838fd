"""Tells whether some work has been done before: a digest covers its data, its settings, and the code that did it."""

import hashlib
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from monitor.ingest.batch import Batch
from monitor.maintenance import Log
from monitor.settings import Settings

_LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "arch")


class Digest:
    def __init__(self) -> None:
        self._hash = hashlib.sha256(_code())

    def add(self, *parts: object) -> "Digest":
        """Arrays of numbers, and anything whose ``repr`` tells all of it."""
        for part in parts:
            data = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode(errors="backslashreplace")
            self._hash.update(len(data).to_bytes(8))
            self._hash.update(data)
        return self

    @property
    def text(self) -> str:
        return self._hash.hexdigest()[:32]


@cache
def _code() -> bytes:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py")))
    return hashlib.sha256(b"".join([*sources, *(version(name).encode() for name in _LIBRARIES)])).digest()


def what_a_fit_reads(settings: Settings, name: str) -> list[object]:
    """Of the settings, for the target of that name. The others act through the records that it is given."""
    target = settings.target(name)
    return [
        target,
        target.turns,
        target.text_features,
        settings.model,
        settings.verdicts,
        settings.training.sample_records,
    ]


def digest_of_run(settings: Settings, log: Log, batches: Iterable[Batch]) -> str:
    """Of all that decides any model or verdict from these records."""
    sections = {name: keys for name, keys in settings.without_rules().items() if name not in ("kafka", "http", "log")}
    digest = Digest().add(sections, settings.assembles, log.entries)
    for batch in batches:
        digest.add(batch.unit.tolist(), batch.group.tolist(), batch.time, batch.cycle, batch.values)
    return digest.text
