"""What format 1's detector knew, in the terms of format 2's.

That detector summed records into windows of 32. For each statistic of a window, its model has a *Spread*: the standard
deviation of the part that lasts, and the long-run variance of the rest. Those give a spread at any length.
"""

from typing import Any

import numpy as np

from monitor.detect.alarms import OWN, Reason
from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.store.format2 import LENGTH_RECORDS

Document = dict[str, Any]
Columns = dict[str, np.ndarray]

_WINDOW = 32
_WINDOWS_TO_JUDGE = 8
_KINDS = ["stuck", "outside", "level", "noise"]  # in the order of version 1 of the table "verdicts"
# The kind that takes over from each channel: frozen, outside, high, low, noisy, quiet and flagged.
_KIND_OF_CHANNEL = np.array([0, 1, 2, 2, 3, 3, 3])
_BLOCK_VARIANCE = 0.5  # that a block of four independent residuals has beyond a window, in noise scales squared
_LOG_ROUGHNESS_VARIANCE = 0.15  # of a single block
# Of the root mean square step between Gaussian residuals: what is added to the roughness, and their usual sum. The
# first is twice what a fit chooses, because nothing tells how often this sensor repeats its value.
_SMALLEST_STEP = 0.28
_USUAL_STEP = 0.79
_LOG_SLOPE = 1 - _SMALLEST_STEP / _USUAL_STEP  # how much of a change in the step shows in that sum
_SETTLED_BLOCKS = 1024  # that a unit's known bias is taken to rest on


def baseline(stored: Document, model: Document) -> Document:
    """A Baseline, from that of a stored ``model``."""
    habits = stored["habits"]
    evidence = {
        "stuck": {"limits": stored["frozen_limit"] * _WINDOW / BLOCK_RECORDS},
        "level": _level(stored, model["training_error"]),
    }
    if stored["volatility"]:
        evidence["noise"] = _noise(stored)
    return {
        "units": sorted(habits["rows"], key=habits["rows"].get),
        "fleet_size": model["provenance"]["units"],
        "cadence": stored["cadence"],
        "largest_common_level": 10 * stored["levels"][1]["level_sd"] if stored["peers_move_together"] else 0.0,
        "evidence": evidence,
    }


def _at_each_length(spread: Document) -> np.ndarray:
    return np.sqrt(spread["level_sd"] ** 2 + spread["variance"] * _WINDOW / LENGTH_RECORDS)


def _spreads(
    centre: float, unit: float, fleet: np.ndarray, own: np.ndarray, scale: float, means: np.ndarray
) -> Columns:
    """``fleet`` and ``own`` are not yet standardised. ``means`` has NaN for a unit whose normal is not known."""
    normals = np.tile([_SETTLED_BLOCKS, 0, unit**2, 0], (len(means), 1))
    normals[:, 1] = means
    return {
        "centre": np.array(centre),
        "fleet_unit": np.array(unit),
        "fleet_spread": fleet / unit,
        "lasting_spread": np.array(0.0),
        "own_unit": np.array(unit),
        "own_spread": own / unit,
        "new_cycle_spread": np.array(0.0),
        "noise_scale": np.array(scale),
        "normals": np.where(np.isnan(means)[:, None], 0, normals),
    }


def _level(stored: Document, noise_scale: float) -> Columns:
    """The three Spreads are for a new unit, for a unit less its known bias, and for that less its peers' level."""
    stranger, known, with_peers = map(_at_each_length, stored["levels"])
    windows = stored["levels"][0]["healthy"]
    unit = float(np.sqrt(np.nansum(windows**2) / max(len(windows), 1) + _BLOCK_VARIANCE))
    biases = stored["habits"]["biases"][:-1].mean(axis=1)
    fleet = np.array([stranger, stranger])
    spreads = _spreads(stored["centre"], unit, fleet, np.array([known, with_peers]), noise_scale, biases)
    return spreads | {"least_shift": np.array(0.0), "usual_roughness": np.array(0.0)}


def _noise(stored: Document) -> Columns:
    """The volatility was the logarithm of a squared step, which is twice that of a step."""
    step = np.exp(stored["volatility"]["arfima"]["mean"] / 2)
    # A surprise was measured from a forecast that could be this far above the mean. A limit is about five spreads.
    leeway = max(stored["volatility_range"][1] - stored["volatility"]["arfima"]["mean"], 0) / 5
    spread = _LOG_SLOPE * (_at_each_length(stored["surprise"]) + leeway) / 2
    spread = np.sqrt(spread**2 + _LOG_ROUGHNESS_VARIANCE * BLOCK_RECORDS / LENGTH_RECORDS)
    table = np.array([spread, spread])
    unknown = np.full(len(stored["habits"]["rows"]), np.nan)
    spreads = _spreads(np.log(_USUAL_STEP * step), float(spread[0]), table, table, 1.0, unknown)
    return spreads | {"smallest_step": np.array(_SMALLEST_STEP * step)}


def open_verdict_tables(roster: np.ndarray, tally: np.ndarray, evidence: np.ndarray) -> dict[str, Columns]:
    """The detector's tables, with an alarm on for each open verdict. Evidence short of a verdict starts anew.

    Format 1 did not tell a change from a difference. Its verdicts count as changes from a past like the fleet's, so
    that they stay as urgent as they were, and so that the fault is not learned as the unit's normal.
    """
    reason = evidence["reason"]
    is_open = reason > 0
    kind = np.where(np.isin(reason, (Reason.HIGH, Reason.LOW)), 2, _KIND_OF_CHANNEL[evidence["channel"]])

    def as_own(column: np.ndarray) -> np.ndarray:
        return np.stack([np.zeros_like(column), column * is_open], axis=-1)

    def shift_table(name: str, rising: Reason) -> Columns:
        on = is_open & (kind == _KINDS.index(name))
        return {
            "side": as_own(np.where(reason == rising, 1, -1) * on),
            "deviation": as_own(evidence["deviation"] * on),
            "suspect_blocks": as_own(on * _WINDOW // BLOCK_RECORDS),
            "own_blocks": on * _SETTLED_BLOCKS,
            "own_goal": on * _SETTLED_BLOCKS,
            "own_variance": on * _BLOCK_VARIANCE,
        }

    def calm_left(name: str) -> np.ndarray:
        return np.where(is_open & (kind == _KINDS.index(name)), np.inf, 0)

    alarms = np.zeros((len(reason), len(_KINDS), 2), np.int8)
    alarms[np.arange(len(reason)), kind, OWN] = reason
    return {
        "verdicts": {
            "reason": as_own(reason),
            "since": as_own(evidence["since"]),
            "opened": as_own(evidence["since"]),  # the time at which it opened was not stored
            "deviation": as_own(evidence["deviation"]),
            "alarms": alarms,
            "judged": evidence["windows"] >= _WINDOWS_TO_JUDGE,
        },
        "level": shift_table("level", Reason.HIGH),
        "noise": shift_table("noise", Reason.NOISY) | {"noise_scale": np.ones(len(reason))},
        "stuck": {
            "value": tally["last_values"],
            "still_blocks": evidence["frozen_windows"] * (_WINDOW // BLOCK_RECORDS),
            "changed_at": roster["last_time"],
            "calm_left": calm_left("stuck"),
        },
        "outside": {
            "basis": np.full(len(reason), OWN),
            "was_inside": tally["scored"] > 0,
            "calm_left": calm_left("outside"),
        },
    }
