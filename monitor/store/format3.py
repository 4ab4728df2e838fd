"""What format 3's detector knew, in the terms of today's.

It had the same periods, and the same averages within them, so its limits and each unit's normal carry over. But it
counted in noise scales, and had a third average, against the fleet. Formats 1 and 2 come this way too, and lack some
of the columns.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from monitor.detect.alarms import OWN
from monitor.detect.baseline import PERIOD
from monitor.ledger.chart import ROW
from monitor.ledger.entries import MOST_ENTRIES
from monitor.store.layout import FoundTable, conformed

Document = dict[str, Any]
Columns = dict[str, np.ndarray]

_TO_FLEET, _TO_NORMAL, _TO_PERIOD = range(3)
_LEAST_NOISE = (math.log(1.8), math.log(3.0))
_CALM_BLOCKS = (32, 450)  # the range of what a stuck or an outside alarm may still need
_ACCEPTED_WEIGHT = 3  # periods that an accepted difference is taken to rest on


def model(stored: Document) -> Document:
    old = stored["baseline"]
    if not old:
        return stored
    evidence = old["evidence"]
    level = evidence["level"]
    periods = _periods(old["periods"]) if len(old.get("periods", ())) else np.zeros(0, PERIOD)
    series = {"level": _norms(level, float(level["noise_scale"]), old["largest_common_level"])}
    if "noise" in evidence:
        series["noise"] = _norms(evidence["noise"], 1.0, 0.0) | {"least": _LEAST_NOISE}
    baseline = old | {
        "series": series,
        "still_limits": evidence["stuck"]["limits"].astype(float),
        "smallest_step": float(evidence["noise"]["smallest_step"]) if "noise" in evidence else 1.0,
        "model_error": float(level["scatter"] * level["noise_scale"]),
        "steady_scale": old.get("fixed_scale") is not None,
        "periods": periods,
        "period_blocks": float(level["mean_blocks"]),
    }
    return stored | {"baseline": baseline}


def _norms(old: Columns, scale: float, weather: float) -> Document:
    """``scale`` turns noise scales into the series' own units."""
    _, weights, means = old["normals"].T
    averages = old["average_limits"]
    usual_reach = min(old["typical"][_TO_FLEET, :3].min(), old.get("scatter", np.inf) + old["unit_sd"])
    scaled = {
        name: float(scale * old.get(name, np.inf))
        for name in ("centre", "scatter", "period_sd", "unit_sd", "usual_roughness")
    }
    return scaled | {
        "normals": scale * means,
        "normal_weights": weights.copy(),
        "wanders": np.ones(len(means)),
        "carried": np.zeros(len(means)),
        "noise_scale": scale,
        "least": (float(scale * old.get("least_shift", 0.0)),) * 2,
        "usual_blocks": float(old["usual_blocks"]),
        "half_blocks": float(old["half_blocks"]),
        "usual_weight": float(old["known_weight"]),
        "offsets_measured": not np.array_equal(averages[_TO_FLEET], averages[_TO_NORMAL]),
        "weather": scale * weather,
        "alone": float(old.get("alone", 1.0)) if weather else 1.0,
        "drift": float(scale * max(0.35 * usual_reach, weather)),
        "sudden": scale * averages[[_TO_NORMAL, _TO_PERIOD]],
        "trend_spreads": old["window_spreads"],
    }


def _periods(old: np.ndarray) -> np.ndarray:
    """One row held both series. What the fleet shared had been taken off their means."""
    parts = []
    for number, (name, scale) in enumerate((("level", old["scale"]), ("noise", np.ones(len(old))))):
        summary = old[name]
        periods = conformed(summary, PERIOD)
        periods["unit"] = old["unit"]
        periods["time"] = old["time"]
        periods["series"] = number
        periods["precision"] = 1
        periods["fleet_day"] = periods["fleet_peak"] = np.nan
        for column in ("mean", "normal", "reach"):
            periods[column] *= scale
        periods["error"] = periods["mean"]
        periods["peaks"] = summary["extremes"][:, [_TO_NORMAL, _TO_PERIOD]] * scale[:, None, None]
        parts.append(periods[summary["blocks"] > 0])
    return np.concatenate(parts)


def contribution(stored: Document) -> Document:
    periods = stored.get("periods")
    return stored | {"periods": periods and periods | {"rows": _periods(periods["rows"])}}


def chart(stored: Document) -> Document:
    return {"rows": conformed(stored["rows"], ROW)}


def with_adoption(level: FoundTable, others: dict[str, Columns]) -> FoundTable:
    """Adds to the level's table what the same target's ``others``, by name, knew of acceptances and repairs."""
    accepted = {f"accepted_{name}": column for name, column in others.get("acceptance", {}).items()}
    fault_level = {name: column for name, column in others.get("verdicts", {}).items() if name == "fault_level"}
    return replace(level, columns=level.columns | accepted | fault_level)


def series_table(table: FoundTable) -> FoundTable:
    """Keeps each unit's normal, its latest periods and its alarms. The averages start anew."""
    old = table.columns
    side = old["side"]
    is_level = table.label.name == "level"
    scale = old["noise_scale"].astype(float) if is_level else np.ones(len(side))

    def column(name: str, *shape: int, otherwise: float = 0.0) -> np.ndarray:
        return old.get(name, np.full((len(side), *shape), otherwise))

    weights = column("weights", MOST_ENTRIES) * (np.arange(MOST_ENTRIES) < column("listed")[:, None])
    weight = old["settled_weight"] + weights.sum(axis=1)
    total = old["settled_weight"] * old["settled_mean"] + (weights * column("means", MOST_ENTRIES)).sum(axis=1)
    has_changed = side[:, OWN] != 0
    normal = np.where(weight > 0, total / np.maximum(weight, 1e-9), column("mean"))
    normal = scale * np.where(has_changed, old["reference"][:, OWN], normal)
    weight = np.maximum(weight, has_changed)

    # An accepted difference had been taken off the residuals, and what was learned on top of it is left behind.
    is_accepted = column("accepted_accepted") > 0
    load = column("accepted_expected")
    normal = np.where(is_accepted, column("accepted_offset") + column("accepted_gain") * load, normal)
    weight = np.where(is_accepted, _ACCEPTED_WEIGHT, weight)
    fault_level = column("fault_level", otherwise=np.nan)
    is_slow = np.isinf(old["calm_needed"])
    columns = {
        "normal": normal,
        "normal_weight": weight,
        "gain": column("accepted_gain"),
        "usual_load": load,
        "adopted": is_accepted | ~np.isnan(fault_level),
        "fault_level": scale * np.nan_to_num(fault_level),
        "start": column("start"),
        "blocks": column("blocks") * ~is_accepted,
        "counted": column("counted"),
        "precision": np.ones(len(side)),
        "mean": scale * column("mean"),
        "steady_mean": scale * column("calm_mean"),
        "steady_blocks": column("calm_counted"),
        "faulty": has_changed | (column("spoilt") > 0),
        "entries": column("listed") * ~is_accepted,
        "starts": column("starts", MOST_ENTRIES),
        "means": scale[:, None] * column("means", MOST_ENTRIES),
        "precisions": np.ones(weights.shape),
        "weights": weights,
        "normals": np.broadcast_to(normal[:, None], weights.shape),
        "normal_weights": np.maximum(weight[:, None] - np.cumsum(weights, axis=1), 0),
        "side": side,
        "slow": is_slow,
        "relapses": column("relapses", 2),
        "calm_needed": np.where(is_slow, old["contradiction_needed"] - 0.5, old["calm_needed"]),
        "sized_blocks": old["suspect_blocks"] * (side != 0),
        "size": old["deviation"] if is_level else old["size"],
    }
    return replace(table, columns=columns, labels={})


def wait_table(table: FoundTable) -> FoundTable:
    """For "stuck" and "outside", which counted down the blocks until their alarms ended."""
    old = table.columns
    units = np.arange(len(old["calm_left"]))
    side = np.zeros((len(units), 2))
    side[units, old.get("basis", OWN)] = old["calm_left"] > 0
    columns = {name: column for name, column in old.items() if name not in ("since", "changed_at")}
    columns |= {"side": side, "calm_needed": side * np.clip(old["calm_left"], *_CALM_BLOCKS)[:, None]}
    if "since" in old:
        columns["left_at"] = old["since"]
    if "changed_at" in old:
        columns["changed_at"] = np.broadcast_to(old["changed_at"][:, None], old["value"].shape)
    return replace(table, columns=columns)
