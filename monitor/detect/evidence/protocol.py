"""What a kind of evidence is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from monitor.detect.blocks import BLOCK_RECORDS
from monitor.state import TableSchema

BASES = ("fleet", "own")
FLEET = 0  # does the unit differ from the fleet?
OWN = 1  # has it changed from its own past?

# What healthy units look like to one kind of evidence. It is stored with the model, so it is plain arrays by name.
Healthy = dict[str, np.ndarray]


class Reason(IntEnum):
    """Why a unit is off. The numbers are stored."""

    NONE = 0
    HIGH = 1
    LOW = 2
    NOISY = 3
    STUCK = 4
    OUTSIDE = 5

    def __str__(self) -> str:
        return self.name.lower()


ALARM = np.dtype(
    [
        ("block", "i8"),  # the index of the block at which it began or ended
        ("basis", "i8"),
        ("reason", "i8"),  # Reason.NONE when it ends
        ("since", "f8"),  # the time at which the fault seems to have begun
        ("deviation", "f8"),  # observed less expected, in the target's units
        ("fields", "u8"),  # a bit for each field, as in History.values, that the alarm itself points at
        ("unfamiliar", "?"),  # it rests mostly on records in unfamiliar conditions
    ]
)

# One series in one closed period.
SUMMARY = np.dtype(
    [
        ("mean", "<f4"),
        ("blocks", "<f4"),  # that had a value
        ("counted", "<f4"),  # the same, with a block in unfamiliar conditions as less than one
        ("normal", "<f4"),  # the unit's before this period, or NaN; the fleet's during an alarm against the fleet
        ("reach", "<f4"),  # how far from that a healthy period of this length gets
        ("healthy", "<f4"),  # 1 if it had no alarm, and no drift
        ("extremes", "<f4", (3, 4)),  # of the averages in averages.py; NaN where one was not measured
    ]
)


@dataclass(frozen=True)
class History:
    """The healthy records of a fit, as blocks. A block's ``slot`` indexes ``units``."""

    units: list[str]
    blocks: np.ndarray  # BLOCKs by models that had not seen the block's cycle
    served: np.ndarray  # the same BLOCKs by the model that will serve
    values: np.ndarray  # (block, field): the last record's features, then its target
    piece: np.ndarray  # (block,): the same for neighbouring blocks of a unit, between which the sample has no gap
    alone: float  # how many times further a unit wanders when its peers' common level is not taken off
    cadence: float  # the usual seconds between a unit's records


class Tolerance(NamedTuple):
    """How many false alarms are put up with."""

    per_record: float  # the chance that a healthy unit's record starts one, of any kind and on any target
    share: float  # the part of that which falls to the evidence at hand

    def part(self, share: float) -> "Tolerance":
        return Tolerance(self.per_record, self.share * share)


@dataclass(frozen=True)
class Situation:
    """What an update needs to know besides the blocks."""

    model: int  # tells one Baseline from another
    predecessor: int  # the same for the one that it was retrained from
    tolerance: Tolerance
    memo: dict[Any, np.ndarray]  # lasts as long as the Baseline
    calm_blocks: float  # the least calm that ends an alarm
    values: np.ndarray  # (block, field), as in History
    common: np.ndarray  # (block,): the level that its peers shared at that time; NaN where there is none
    largest_common: float  # that ordinary weather gives
    peers_outside: np.ndarray  # (block,): most units at that time were far from the training data
    fleet_shift: float  # how far most of the fleet has moved from the model, in noise scales
    drifting: bool  # the model no longer fits the fleet, so evidence that rests on it alone starts no alarm
    known_as: Callable[[np.ndarray], np.ndarray]  # gives each slot's index in History.units, or -1
    accepted: np.ndarray  # (block,): its unit may differ from the fleet, since it was accepted or repaired
    explained: np.ndarray  # (block,): a kind that comes earlier in the register already suspects it
    changing: np.ndarray  # (block,): an earlier kind suspects it of more than an old difference from the fleet

    def remembered(self, limits: Callable[[Healthy, Tolerance], np.ndarray], healthy: Healthy) -> np.ndarray:
        key = (limits.__qualname__, self.tolerance)
        if key not in self.memo:
            self.memo[key] = limits(healthy, self.tolerance)
        return self.memo[key]


class Update(NamedTuple):
    alarms: np.ndarray  # the ALARMs that began or ended, in the order of their blocks
    suspicious: np.ndarray  # (block,): the evidence is well on its way to an alarm, or still bears one out
    # Only a kind that learns what is normal for each unit gives the rest.
    own_normal: np.ndarray | None = None  # (block,)
    settled: np.ndarray | None = None  # (block,): the unit differs from the fleet, but not from its own past
    summaries: np.ndarray | None = None  # for each block that begins a period, a SUMMARY of the one before

    @property
    def changing(self) -> np.ndarray:
        return self.suspicious if self.settled is None else self.suspicious & ~self.settled


class Evidence(Protocol):
    """One way in which a sensor can be off. It raises alarms, which detect/verdicts.py merges into verdicts.

    Attributes:
        schema: Its state, with a fixed size for each unit and target. The name also labels its part of a model.
        share: Its part of the tolerated false verdicts.
    """

    schema: TableSchema
    share: float

    def measure(self, history: History) -> Healthy:
        """Learns what it can from the sample, once in each fit. Limits that rest on periods are added afterwards."""

    def update(self, rows: np.ndarray, blocks: np.ndarray, healthy: Healthy, situation: Situation) -> Update:
        """Folds ``blocks``, which come unit by unit and in order, into ``rows``, which are indexed by slot.

        It runs on the event loop, so it does no I/O and has no interpreted loop over blocks. Its results must not
        depend on how blocks are cut into calls, nor on other units' rows. Each basis has at most one alarm on.
        """


def patience(cadence: float, records: int) -> float:
    """A fixed wait in blocks, for faults that healthy data can give no limit for.

    It is the longer of so many ``records`` and so many seconds, but at most a day, and at least four blocks.
    """
    seconds = min(records * max(cadence, 1.0), 86400)
    return max(seconds / cadence / BLOCK_RECORDS, 4)
