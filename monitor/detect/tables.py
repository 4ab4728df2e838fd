"""The detector's unit state."""

from enum import IntEnum

import numpy as np

from monitor.detect.baseline import VOLATILITY_LAGS
from monitor.detect.traces import TRACE
from monitor.detect.windows import open_window_fields
from monitor.settings import Settings
from monitor.state import Column, DocumentSchema, TableSchema, Units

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

CYCLE = np.dtype([("start", "<f8"), ("scored", "<u4"), ("flagged", "<u4"), ("residual", "<f4")])


def _tally_columns(settings: Settings, target: str) -> list[Column]:
    """What changes with every record."""
    return [
        Column("scored", "i8"),
        Column("flagged", "i8"),
        Column("latest", "f8", (4,)),  # observed, expected, lower, upper
        Column("bucket", "i8"),
        Column("recent_scored", "u4", (RECENT_BUCKETS,)),
        Column("recent_flagged", "u4", (RECENT_BUCKETS,)),
        Column("epoch", "i8"),
        Column("epoch_start", "i8"),
        *(Column(*field) for field in open_window_fields(len(settings.target(target).inputs) + 1)),
    ]


def _evidence_columns(settings: Settings, target: str) -> list[Column]:
    """What changes when a window closes."""
    fields = [*settings.target(target).inputs, target]
    return [
        Column("windows", "i8"),
        Column("evidence", "f4", (len(Channel),)),
        Column("rising_since", "f8", (len(Channel),)),
        Column("reason", "i1"),  # indexes REASONS; 0 is no open verdict
        Column("channel", "i1"),
        Column("relapses", "i1"),
        Column("since", "f8"),
        Column("opened_window", "i8"),
        Column("references", "f4", (len(Channel),)),  # while a verdict is open, the lowest since it opened
        Column("calm_windows", "i8"),
        Column("deviation", "f8"),
        Column("deviation_windows", "i4"),
        Column("model", "i8"),  # the version behind the running values below
        Column("model_windows", "i8"),
        Column("window_end", "f8"),
        Column("level", "f4"),  # of the latest window
        Column("running", "f4", (4,)),  # level, volatility surprise, share outside, absolute error
        Column("slow_running", "f4", (4,)),  # the same over about a cycle
        Column("volatility", "f4", (VOLATILITY_LAGS,)),
        Column("history_cycle", "i8"),
        Column("history_length", "i8"),
        Column("history", CYCLE, (HISTORY_CYCLES,)),
        Column("frozen_windows", "u4", (len(fields),), labels=fields),
    ]


def residual_meaning(settings: Settings, target: str) -> object:
    """Residuals are comparable for as long as the same features predict the target, in the same conditions."""
    conditions = sorted((name, own.above, own.below) for name, own in settings.records.active_when.items())
    return [settings.target(target).features, conditions]


TALLY = TableSchema(name="tally", per_target=True, columns=_tally_columns, meaning=residual_meaning)
EVIDENCE = TableSchema(name="evidence", per_target=True, columns=_evidence_columns, meaning=residual_meaning)
# The records of units under suspicion.
KEPT = DocumentSchema(name="kept", per_target=True, type=np.ndarray, meaning=residual_meaning)


class TargetState:
    """One target's rows, for the length of a step."""

    def __init__(self, units: Units, target: str) -> None:
        self.tally = units.table(TALLY, target).rows
        self.evidence = units.table(EVIDENCE, target).rows
        self.trace = units.table(TRACE, target).rows["points"]
        self.kept = units.documents(KEPT, target)
