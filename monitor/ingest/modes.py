"""Text fields with few values, such as a status. Records hold only numbers, so each *mode* travels as a code.

The code is a hash of the text, so every process agrees on it without any list. The way back is what this process has
read itself, which is enough to name the mode of a record that it has just scored.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from monitor.ingest.cells import label
from monitor.ingest.numbers import MISSING
from monitor.text import stable_hash

MOST_MODES = 32  # of one field
_CODES = 2**24 - 1  # float32, in which samples are kept, holds each exactly
_MOST_NAMES = 10_000
_LONGEST_NAME = 60

_names: dict[float, str] = {}


def mode_code(value: Any) -> float:
    """NaN for a missing value. Letter case does not count, and 2, 2.0 and "2.0" are one mode."""
    text = label(value)
    with suppress(ValueError):
        text = label(float(text))
    if text.lower() in MISSING - {"none"}:  # "None" is a usual name for a mode
        return math.nan
    code = float(1 + stable_hash(text.casefold()) % _CODES)
    if len(_names) < _MOST_NAMES:
        _names.setdefault(code, text)
    return code


def mode_name(code: float) -> str | None:
    return _names.get(code)


def shown_mode(code: float) -> str:
    name = mode_name(code)
    return repr(name[:_LONGEST_NAME]) if name else "in another mode"


def known_modes() -> dict[float, str]:
    """For ``learn_modes`` in another process."""
    return dict(_names)


def learn_modes(names: Mapping[float, str]) -> None:
    _names.update(names)
