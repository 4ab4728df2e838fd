"""What format 2's detector knew, in the terms of format 3's.

It had no periods. For a series it stored how far a healthy unit's running average strays, at each of eleven lengths.
Those spreads give limits that are about as strict as they were, until the next fit measures some.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from monitor.detect.alarms import OWN
from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.ledger.chart import ROW, Chart
from monitor.stats.tails import CHANCES
from monitor.store.layout import FoundTable
from monitor.text import DAY

Document = dict[str, Any]
Columns = dict[str, np.ndarray]

LENGTH_RECORDS = BLOCK_RECORDS * np.array([7 / 3, *(7 * 4 ** np.arange(10))])

# As in format 3.
_LENGTHS = np.array([4, 16, 64, 256])
_WINDOWS = 32
_HORIZON = 48
_FEWEST_PERIODS = 3
_MOST_SETTLED = 256

_PERIOD_BLOCKS = 512  # taken for a usual period, unless a day has fewer
_GAUSSIAN_DOWN_TO = 1e-3  # as a chance; beyond it, a tail was taken as exponential with the next rate
_MARGIN = 1.15  # on the averages' limits, which no history has checked
_TAIL_RATE = 2.2
_CALM_BLOCKS = 150  # that end an alarm, where that was not stored


def model(stored: Document) -> Document:
    baseline = stored["baseline"]
    if not baseline:
        return stored
    evidence = dict(baseline["evidence"])
    for name in evidence.keys() & {"level", "noise"}:
        evidence[name] = _series(evidence[name], baseline["cadence"], is_level=name == "level")
    return stored | {"baseline": baseline | {"evidence": evidence}}


def _series(old: Columns, cadence: float, is_level: bool) -> Columns:
    """The tables of spreads have shape (alone or with peers, length), and are in ``fleet_unit`` or ``own_unit``."""
    usual_blocks = float(np.clip(DAY / cadence / BLOCK_RECORDS, 1, _PERIOD_BLOCKS))

    def spread(basis: str, blocks: np.ndarray | float, with_peers: int = 1) -> np.ndarray:
        table = old[f"{basis}_unit"] * old[f"{basis}_spread"][with_peers]
        return np.hypot(
            np.interp(np.log(blocks * BLOCK_RECORDS), np.log(LENGTH_RECORDS), table),
            old["new_cycle_spread"] * (basis == "own"),
        )

    period_sd = spread("own", usual_blocks)
    spreads = _MARGIN * np.array([spread("fleet", _LENGTHS), spread("own", _LENGTHS), spread("own", _LENGTHS)])
    counts = np.arange(1, _WINDOWS + 1)
    blocks, mean = old["normals"][:, :2].T
    weight = np.maximum(blocks / usual_blocks, 1) * (blocks > 0)
    norms = {
        "period_sd": period_sd,
        "usual_blocks": np.array(usual_blocks),
        "half_blocks": np.array(usual_blocks / 4),
        "mean_blocks": np.array(usual_blocks),
        "fleet_centre": np.array(0.0),
        "unit_sd": np.maximum(old["fleet_unit"] * old["lasting_spread"], spread("fleet", _WINDOWS * usual_blocks)),
        "known_weight": np.array(np.median(weight[blocks > 0]) if blocks.any() else np.inf),
        "typical": 1.5 * spreads,
        "average_limits": spreads[..., None] * _factor(CHANCES * np.minimum(_LENGTHS / usual_blocks, 1)[:, None]),
        "window_spreads": spread("own", counts * usual_blocks) * np.sqrt(counts) / period_sd,
        "window_limits": _factor(CHANCES / _HORIZON),
        "normals": np.column_stack([_FEWEST_PERIODS * (blocks > 0), weight, mean]),
    }
    scatter = old["own_unit"]
    kept = {name: old[name] for name in old.keys() & {"centre", "least_shift", "smallest_step"}}
    derived = {
        "noise_scale": old["noise_scale"] if is_level else 1.0,
        "model_error": old["noise_scale"] * old["fleet_unit"] * is_level,
        "scatter": scatter,
        "usual_roughness": max(old.get("usual_roughness", 0.0) / 0.6, 1.5 * scatter),
        "alone": max(spread("own", usual_blocks, with_peers=0) / period_sd, 1),
    }
    return {name: np.asarray(value, float) for name, value in (norms | kept | derived).items()}


def _factor(chance: np.ndarray) -> np.ndarray:
    """A limit, in spreads."""
    return np.maximum(
        -ndtri(chance / 2), -ndtri(_GAUSSIAN_DOWN_TO / 2) + np.log(_GAUSSIAN_DOWN_TO / chance) / _TAIL_RATE
    )


def shift_table(table: FoundTable) -> FoundTable:
    """Keeps each unit's normal and its alarms. Evidence short of an alarm starts anew.

    Format 1's state comes this way too, and has only some of the columns.
    """
    old = table.columns
    side = old["side"]
    is_on = side != 0

    def column(name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        return old.get(name, np.zeros((len(side), *shape)))

    reference = np.zeros(side.shape)
    reference[:, OWN] = column("own_mean")
    size = column("size", (2,)) * column("own_unit")[:, None]
    weight = np.clip(old["own_blocks"] / _PERIOD_BLOCKS, 1, _MOST_SETTLED)
    knows_normal = is_on[:, OWN] | (old["own_blocks"] >= np.maximum(old["own_goal"] / 4, 1))
    columns = {
        "side": side,
        "reference": reference,
        "suspect_blocks": old["suspect_blocks"] * is_on,
        "size": np.where(size != 0, size, side),
        "deviation": old["deviation"],
        "calm_needed": np.where(column("calm_needed", (2,)) > 0, column("calm_needed", (2,)), _CALM_BLOCKS),
        "contradiction_needed": np.full(side.shape, _FEWEST_PERIODS),
        "settled_mean": reference[:, OWN],
        "settled_weight": weight * knows_normal,
        "noise_scale": column("noise_scale"),
        "model_error": column("model_error"),
    }
    carried = {name: column for name, column in old.items() if name.startswith("accepted_")}
    return replace(table, columns=columns | carried, labels={})


def charts(tally: Columns, normals: np.ndarray) -> dict[int, Chart]:
    """By slot, from the ring of cycles in the table of counts. Its errors were from the units' own ``normals``."""
    found = {}
    for slot in np.flatnonzero(tally["history_scored"].any(axis=1)).tolist():
        scored = tally["history_scored"][slot]
        used = np.flatnonzero(scored)
        rows = np.full(len(used), np.nan, ROW)
        rows["time"] = tally["history_start"][slot, used]
        rows["blocks"] = scored[used] / BLOCK_RECORDS
        rows["error"] = tally["history_residual"][slot, used] / scored[used] + normals[slot]
        found[slot] = Chart(np.sort(rows, order="time"))
    return found
