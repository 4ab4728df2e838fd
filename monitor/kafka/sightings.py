"""Finds units that live in two partitions. Each partition announces the units that it has heard lately."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from monitor.engine.step import Engine

# A unit that sends once a day, through one producer or the other, is still caught.
SIGHTING_SECONDS = 86_400
_MOST_UNITS = 60_000  # what fits in one message

CURE = (
    "Such a unit is judged in parts, which finds its faults late or twice. Key the messages by unit, send each unit "
    "to one topic, and give all producers the same partitioner: Java's default is murmur2, and clients built on "
    "librdkafka need partitioner=murmur2_random to match it."
)


@dataclass(frozen=True)
class Sightings:
    hashes: np.ndarray  # of the units' names, ascending


def sightings_of(engine: Engine, heard_after: float) -> Sightings:
    hashes = [np.empty(0, np.int64)]
    for units in engine.groups.values():
        roster = units.roster[: len(units)]
        hashes.append(roster["hash"][roster["heard_at"] > heard_after])
    return Sightings(np.unique(np.concatenate(hashes))[:_MOST_UNITS])


def split_units(partitions: Iterable[Sightings]) -> np.ndarray:
    """The hashes of the units that more than one partition has heard."""
    heard = np.concatenate([np.empty(0, np.int64), *(own.hashes for own in partitions)])
    hashes, counts = np.unique(heard, return_counts=True)
    return hashes[counts > 1]


def name_among(engine: Engine, hashes: np.ndarray) -> str | None:
    """The name of one of these units, if the engine has any."""
    for units in engine.groups.values():
        slots = np.flatnonzero(np.isin(units.roster["hash"][: len(units)], hashes))
        if len(slots):
            return units.names[slots[0]]
    return None
