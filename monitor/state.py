"""The state of one group's units, as arrays with a row (a slot) for each unit.

The row types are stored in the state topic. A change to one needs a new codec.FORMAT and a migration.
"""

from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat

import numpy as np

from monitor.detect.baseline import VOLATILITY_LAGS
from monitor.detect.windows import open_window_fields
from monitor.settings import Settings
from monitor.text import stable_hash

RECENT_BUCKETS = 8
HISTORY_CYCLES = 16


class Channel(IntEnum):
    """The kinds of evidence. Where several are conclusive, the first gives the reason."""

    FROZEN = 0
    OUTSIDE = 1
    HIGH = 2
    LOW = 3
    NOISY = 4
    QUIET = 5
    FLAGGED = 6


REASONS = [None, "high", "low", "noisy", "stuck", "outside"]

ROSTER = np.dtype(
    [
        ("hash", "<i8"),
        ("records", "<i8"),
        ("cycles", "<i8"),
        ("labels", "<i8", (2,)),  # of the last two cycles, newest first
        ("last_time", "<f8"),
        ("last_step", "<f8"),
        ("operating_ms", "<i8"),
        ("heard", "<i8"),  # the group's record count at the unit's last record
        ("heard_at", "<f8"),  # the driver's clock then
    ]
)
POINT = np.dtype([("time", "<f8"), ("observed", "<f4"), ("expected", "<f4"), ("lower", "<f4"), ("upper", "<f4")])
CYCLE = np.dtype([("start", "<f8"), ("scored", "<u4"), ("flagged", "<u4"), ("residual", "<f4")])


def tally_type(n_fields: int) -> np.dtype:
    """What changes with every record."""
    return np.dtype(
        [
            ("scored", "<i8"),
            ("flagged", "<i8"),
            ("latest", "<f8", (4,)),  # observed, expected, lower, upper
            ("bucket", "<i8"),
            ("recent_scored", "<u4", (RECENT_BUCKETS,)),
            ("recent_flagged", "<u4", (RECENT_BUCKETS,)),
            ("epoch", "<i8"),
            ("epoch_start", "<i8"),
            *open_window_fields(n_fields),
        ]
    )


def evidence_type(n_fields: int) -> np.dtype:
    """What changes when a window closes."""
    return np.dtype(
        [
            ("windows", "<i8"),
            ("evidence", "<f4", (len(Channel),)),
            ("rising_since", "<f8", (len(Channel),)),
            ("reason", "<i1"),  # indexes REASONS; 0 is no open verdict
            ("channel", "<i1"),
            ("relapses", "<i1"),
            ("since", "<f8"),
            ("opened_window", "<i8"),
            ("references", "<f4", (len(Channel),)),  # while a verdict is open, the lowest since it opened
            ("calm_windows", "<i8"),
            ("deviation", "<f8"),
            ("deviation_windows", "<i4"),
            ("model", "<i8"),  # the version behind the running values below
            ("model_windows", "<i8"),
            ("window_end", "<f8"),
            ("level", "<f4"),  # of the latest window
            ("running", "<f4", (4,)),  # level, volatility surprise, share outside, absolute error
            ("slow_running", "<f4", (4,)),  # the same over about a cycle
            ("volatility", "<f4", (VOLATILITY_LAGS,)),
            ("history_cycle", "<i8"),
            ("history_length", "<i8"),
            ("history", CYCLE, (HISTORY_CYCLES,)),
            ("frozen_windows", "<u4", (n_fields,)),
        ]
    )


@dataclass(frozen=True)
class TraceSize:
    """The plots show a random choice of ``points`` records. ``least_rate`` above 0 favours the recent ones."""

    points: int = 160
    least_rate: float = 1 / 16


def _grown(rows: np.ndarray, capacity: int) -> np.ndarray:
    bigger = np.zeros((capacity, *rows.shape[1:]), rows.dtype)
    bigger[: len(rows)] = rows
    return bigger


class TargetState:
    def __init__(self, n_fields: int, trace: TraceSize) -> None:
        self.tally = np.zeros(0, tally_type(n_fields))
        self.evidence = np.zeros(0, evidence_type(n_fields))
        self.trace = np.zeros((0, trace.points), POINT)  # not stored
        self.kept: dict[int, np.ndarray] = {}  # records of units under suspicion
        self.evidence_changed = np.zeros(0, bool)
        self.kept_changed: set[int] = set()


class Units:
    def __init__(self, settings: Settings, trace: TraceSize) -> None:
        self.names: list[str] = []
        self.slots: dict[str, int] = {}
        self.roster = np.zeros(0, ROSTER)
        self.changed = np.zeros(0, bool)
        self.targets = {target.name: TargetState(len(target.fields), trace) for target in settings.targets}
        self.records = 0

    def __len__(self) -> int:
        return len(self.names)

    def find(self, names: np.ndarray) -> np.ndarray:
        """Slots, or -1."""
        return np.fromiter(map(self.slots.get, names, repeat(-1)), np.int32, len(names))

    def add(self, name: str) -> int:
        slot = self.slots[name] = len(self.names)
        self.names.append(name)
        if slot == len(self.roster):
            capacity = slot + max(16, slot // 2)
            self.roster, self.changed = _grown(self.roster, capacity), _grown(self.changed, capacity)
            for state in self.targets.values():
                state.tally, state.evidence = _grown(state.tally, capacity), _grown(state.evidence, capacity)
                state.trace, state.evidence_changed = (
                    _grown(state.trace, capacity),
                    _grown(state.evidence_changed, capacity),
                )
        self.roster["hash"][slot] = stable_hash(name)
        return slot

    def remove(self, slots: np.ndarray) -> None:
        staying = np.delete(np.arange(len(self)), slots)
        moved = {old: new for new, old in enumerate(staying.tolist())}
        self.names = [self.names[slot] for slot in staying]
        self.slots = {name: slot for slot, name in enumerate(self.names)}
        self.roster, self.changed = self.roster[staying], self.changed[staying]
        for state in self.targets.values():
            state.tally, state.evidence = state.tally[staying], state.evidence[staying]
            state.trace, state.evidence_changed = state.trace[staying], state.evidence_changed[staying]
            state.kept = {moved[slot]: records for slot, records in state.kept.items() if slot in moved}
            state.kept_changed = {moved[slot] for slot in state.kept_changed if slot in moved}
