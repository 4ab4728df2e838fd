"""Finds the slots of a step's units within the limits, and tells which units make room for new ones."""

from collections.abc import Mapping

import numpy as np

from monitor.ingest.batch import Batch, Refusal
from monitor.settings import Settings
from monitor.state import Units

_SILENT_SECONDS = 3600
_SHARE_AT_ONCE = 0.1  # of the units, since removing any copies all the others

# As benchmarks/sizing.py measures them.
_UNIT_BYTES = 2000
_PAIR_BYTES = 10_000  # of a unit and a target
_RESERVE_BYTES = 900e6  # the program, its buffers, a scrape and a fit


def units_that_fit(settings: Settings, memory: float) -> int:
    """In an instance that has so many bytes."""
    return int(max(memory - _RESERVE_BYTES, memory / 4) // (_UNIT_BYTES + _PAIR_BYTES * len(settings.targets)))


def find_slots(units: Units, names: np.ndarray, room: int) -> tuple[np.ndarray, list[int]]:
    """Adds new units in the order of their arrival. Returns the slots, or -1, and where each new one first stands."""
    slot = units.find(names).astype(np.int64)
    unknown = np.flatnonzero(slot < 0)
    if not len(unknown):
        return slot, []
    backwards = unknown[::-1]  # so that a unit's first row overwrites its later ones
    first_rows = sorted(dict(zip(names[backwards], backwards.tolist(), strict=True)).values())[: max(room, 0)]
    units.make_room(len(first_rows))
    for row in first_rows:
        units.add(names[row])
    slot[unknown] = units.find(names[unknown])
    return slot, first_rows


def unknown_units(groups: Mapping[str, Units], batch: Batch) -> set[tuple[str, str]]:
    """Their groups and names."""
    pairs = set(zip(batch.group, batch.unit, strict=True))
    return {(group, name) for group, name in pairs if group not in groups or name not in groups[group].slots}


def dispensable(units: Units, batch: Batch, wanted: int, now: float) -> np.ndarray:
    """The slots of names that came a few times and then no more, the oldest first.

    They must have missed their turn. Otherwise a fleet beyond the limit would push out its own units for ever.
    """
    roster = units.roster[: len(units)]
    has_missed = (units.records - roster["heard"] > len(units)) | (now - roster["heard_at"] > _SILENT_SECONDS)
    slots = np.setdiff1d(np.flatnonzero(has_missed & ~units.proven), units.find(batch.unit))
    return slots[np.argsort(roster["heard"][slots], kind="stable")][: max(wanted, int(_SHARE_AT_ONCE * len(units)))]


def refusals(batch: Batch, rows: np.ndarray, kind: str, detail: str) -> list[Refusal]:
    places = zip(batch.position[rows].tolist(), batch.element[rows].tolist(), strict=True)
    return [Refusal(position, element, f"too_many_{kind}", detail) for position, element in places]
