"""`records.keep_when`: which rows are records at all."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from monitor.ingest.cells import label
from monitor.ingest.columns import Column, Memo
from monitor.settings import Settings


class Keeper:
    """Values are compared as text, so that 192, 192.0 and "192" are equal, in a file as in a message."""

    def __init__(self, settings: Settings) -> None:
        self._tests = {name: _test(match.equals) for name, match in settings.records.keep_when.items()}

    def kept(self, columns: Mapping[str, Column], rows: int) -> np.ndarray:
        """A mask. The condition on a field that is not among the columns is passed over."""
        kept = np.ones(rows, bool)
        for name, test in self._tests.items():
            if name in columns:
                kept &= test.column(columns[name], bool)
        return kept


def _test(accepted: list[Any]) -> Memo:
    texts = {label(value) for value in accepted}
    for value in accepted:
        if isinstance(value, bool):
            texts |= {str(value), str(value).lower(), str(value).upper()}
        elif isinstance(value, int):
            texts.add(f"{value}.0")
    return Memo(lambda value: label(value) in texts)
