"""Measures a unit span by span while a verdict is open: how far it is off, and how far the typical unit is.

The tests say that something is wrong. These measures say how much, and whether it grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from monitor.detect.alarms import FLEET, OWN
from monitor.detect.baseline import Baseline
from monitor.detect.series import LEVEL
from monitor.detect.verdicts import Change
from monitor.fleet.ticks import Peers
from monitor.fleet.typical import Typical, typical_during
from monitor.ledger.blocks import BLOCK
from monitor.ledger.meaning import residual_meaning
from monitor.state import Column, TableSchema, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

_COLUMNS = [
    Column("blocks", "i4"),
    Column("start", "f8"),
    Column("end", "f8"),
    # Means so far. Those of two entries have one for each basis.
    Column("errors", "f4", (2,)),
    Column("scores", "f4", (2,)),
    Column("scale", "f4"),
    Column("expected", "f4"),
    Column("step", "f4"),
    # The lowest and the highest block.
    Column("extreme_errors", "f4", (2,)),
    Column("extreme_readings", "f4", (2,)),
]
OPEN_SPAN = TableSchema(name="open_span", per_target=True, columns=_COLUMNS, meaning=residual_meaning)
_ROW = row_type(_COLUMNS)


@dataclass(frozen=True)
class Span:
    """Some blocks of one target, in its own units. Pairs have an entry for each basis, or the lowest and highest."""

    target: str
    start: float
    end: float
    blocks: int
    errors: Sequence[float]
    scores: Sequence[float]  # the errors in noise scales
    scale: float
    expected: float  # from which the first of the errors is
    step: float = 0.0  # a typical one from record to record
    extreme_errors: Sequence[float] = (0.0, 0.0)  # from the unit's own normal
    extreme_readings: Sequence[float] = (np.nan, np.nan)
    fleet: Typical = field(default_factory=Typical)
    is_misled: bool = False  # most units were far off in a target that rests on one of the same shared sensors
    basis: str | None = None  # if it is only about that verdict
    record: int = -1  # at which it was over, among those being folded


def measure_spans(
    rows: np.ndarray,
    target: str,
    blocks: np.ndarray,
    normals: np.ndarray,
    is_anomalous: np.ndarray,
    baseline: Baseline,
    peers: Peers,
) -> list[Span]:
    """Adds BLOCKs to ``rows`` of OPEN_SPAN, and returns the spans that they end.

    ``normals`` and ``is_anomalous`` have an entry for each block: its unit's own normal, and whether a verdict is open.
    """
    ended = np.empty(len(blocks), _ROW)
    ended_at = np.empty(len(blocks), np.int64)
    centre = baseline.series[LEVEL.name].centre
    count = _measure(rows, blocks, normals, is_anomalous, centre, baseline.span, ended, ended_at)
    return [
        replace(as_span(row, target, float(block["time"]), baseline, peers), record=int(block["record"]))
        for row, block in zip(ended[:count], blocks[ended_at[:count]], strict=True)
    ]


def as_span(row: np.void, target: str, now: float, baseline: Baseline, peers: Peers) -> Span:
    """From a row of OPEN_SPAN. The fleet's ticks are those that were over by ``now``."""
    length = baseline.span
    fleet = typical_during(peers, row["start"] // length * length, length, now, baseline.fleet_size)
    columns: dict[str, Any] = {column.name: row[column.name].tolist() for column in _COLUMNS}
    return Span(target, **columns, fleet=fleet)


def opening_span(
    change: Change, block: np.void, normal: float, fleet_now: float, baseline: Baseline, peers: Peers
) -> Span:
    """The blocks that have opened a verdict, the last of which is ``block``. ``normal`` is its unit's own.

    Its own span is not over, so the fleet is that of the span before, or ``fleet_now`` if it has moved farther since.
    """
    length = baseline.span
    fleet = typical_during(peers, (change.time // length - 1) * length, length, change.time, baseline.fleet_size)
    noise_scale = baseline.series[LEVEL.name].noise_scale
    if abs(fleet_now) > abs(fleet.level):
        error = fleet_now * noise_scale
        fleet = Typical(fleet_now, abs(fleet_now) / 2, error, abs(error) / 2)
    scale = float(block["scale"]) if block["scale"] > 0 else noise_scale
    return Span(
        target=change.key.target,
        start=change.since if change.onset is None else change.onset,
        end=change.time,
        blocks=max(change.blocks, 1),
        errors=(change.deviation, change.deviation),
        scores=(change.deviation / scale, change.deviation / scale),
        scale=scale,
        expected=float(block["expected"]) + baseline.series[LEVEL.name].centre + normal * (change.basis == "own"),
        fleet=fleet,
        basis=change.basis,
        record=change.record,
    )


@inlined
def _stretch_to(extremes: np.ndarray, value: float, is_first: bool) -> None:
    extremes[0] = value if is_first else min(extremes[0], value)
    extremes[1] = value if is_first else max(extremes[1], value)


@inlined
def _add(row: np.void, block: np.void, from_fleet: float, from_own: float) -> None:
    row["blocks"] += 1
    is_first = row["blocks"] == 1
    share = 1 / row["blocks"]
    if is_first:
        row["start"] = block["time"]
    row["end"] = block["time"]
    for basis, error in ((FLEET, from_fleet), (OWN, from_own)):
        row["errors"][basis] += share * (error - row["errors"][basis])
        row["scores"][basis] += share * (error / block["scale"] - row["scores"][basis])
    row["scale"] += share * (block["scale"] - row["scale"])
    row["expected"] += share * (block["expected"] + block["level"] - from_fleet - row["expected"])
    step = 0.0 if np.isnan(block["roughness"]) else block["roughness"] * block["scale"]
    row["step"] += share * (step - row["step"])
    _stretch_to(row["extreme_errors"], from_own, is_first)
    _stretch_to(row["extreme_readings"], block["expected"] + block["level"], is_first)


@compiled(array(_ROW), array(BLOCK), array("f8"), array("?"), scalar("f8"), scalar("f8"), array(_ROW), array("i8"))
def _measure(
    rows: np.ndarray,
    blocks: np.ndarray,
    normals: np.ndarray,
    is_anomalous: np.ndarray,
    centre: float,
    length: float,
    ended: np.ndarray,
    ended_at: np.ndarray,
) -> int:
    count = 0
    for at, block in enumerate(blocks):
        row = rows[block["slot"]]
        if not is_anomalous[at]:
            row["blocks"] = 0
            continue
        if row["blocks"] and block["time"] // length != row["start"] // length:
            ended[count] = row
            ended_at[count] = at
            count += 1
            row["blocks"] = 0
        if not np.isnan(block["level"]):
            _add(row, block, block["level"] - centre, block["level"] - centre - normals[at])
    return count
