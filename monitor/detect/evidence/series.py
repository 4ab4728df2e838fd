"""What level and noise evidence share: from a series of block values to alarms, by way of shifts.py."""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.protocol import ALARM, OWN, SUMMARY, Healthy, Reason, Situation, Update
from monitor.detect.evidence.windows import FEWEST_PERIODS, MOST_SETTLED, enter, sum_up

FAR_WORSE = 1.4  # what a model said of the units is dropped if its error is so many times its successor's

_OWN_LEVELS = ("means", "settled_mean", "mean", "calm_mean", "previous", "old_normal")  # the columns that hold levels
_DIFFERENCES = ("running", "size", "reference", "roughness", "away", "swing")  # and differences between them
_UNFAMILIAR = 1.5  # the widening from which a sentence mentions it


def inputs_for(blocks: np.ndarray, values: np.ndarray, situation: Situation) -> np.ndarray:
    """shifts.INPUTs with the usual entries. ``values`` has shape (block,), and is 0 at the fleet's normal."""
    inputs = np.zeros(len(blocks), shifts.INPUT)
    for name in ("slot", "time", "onset", "widening", "begins"):
        inputs[name] = blocks[name]
    inputs["value"] = values
    inputs["to_target"] = 1
    inputs["unfamiliar"] = blocks["widening"] > _UNFAMILIAR
    inputs["held"] = situation.drifting
    inputs["accepted"] = situation.accepted
    return inputs


def follow_series(
    rows: np.ndarray,
    inputs: np.ndarray,
    healthy: Healthy,
    limits: np.ndarray,
    situation: Situation,
    reasons: tuple[Reason, Reason],
) -> Update:
    """``reasons`` are those for a rise and for a fall."""
    strangers = np.unique(inputs["slot"][rows["model"][inputs["slot"]] != situation.model])
    for slot, index in zip(strangers.tolist(), situation.known_as(strangers).tolist(), strict=True):
        _meet_model(rows[slot], healthy, index, situation)
    limits = limits.copy()
    limits["calm_blocks"] = situation.calm_blocks
    alarms = np.zeros(2 * len(inputs), ALARM)
    suspicious = np.empty(len(inputs), bool)
    summaries = np.zeros(np.count_nonzero(inputs["begins"]), SUMMARY)
    alarms = alarms[: shifts.follow(rows, inputs, limits, alarms, suspicious, summaries)]
    if len(alarms):
        alarms["reason"] = np.array([Reason.NONE, *reasons])[alarms["reason"]]
    return Update(alarms, suspicious, inputs["own_level"] + healthy["centre"], inputs["settled"], summaries)


def _meet_model(row: np.void, healthy: Healthy, index: int, situation: Situation) -> None:
    """Puts a unit's past in the terms of a model that is new to it. ``index`` is the unit's in the model, or -1.

    A normal that the unit has is not replaced by the model's, which may have learned a slow fault. It only moves by as
    much as the predictions have.
    """
    error = float(healthy["model_error"])
    if row["noise_scale"] > 0:
        for name in (*_OWN_LEVELS, *_DIFFERENCES):
            row[name] *= row["noise_scale"] / healthy["noise_scale"]
        if row["model"] == situation.predecessor and index >= 0 and "moved" in healthy:
            for name in _OWN_LEVELS:
                row[name] += healthy["moved"][index]
            row["reference"][OWN] += healthy["moved"][index]
        # What a far worse model said of the unit is mostly that model's error.
        if row["model_error"] > FAR_WORSE * error > 0 and not row["side"][OWN]:
            for name in ("listed", "settled_weight", "running", "blocks", "counted", "calm_counted", "trend_strain"):
                row[name] = 0
    elif row["side"][OWN]:
        # Release 0.1 stored a fault's size only in the target's units. Too small a size would soon end the alarm.
        row["size"][OWN] = row["side"][OWN] * max(abs(row["deviation"][OWN]) / healthy["noise_scale"], 1.0)
    row["model"] = situation.model
    row["noise_scale"] = healthy["noise_scale"]
    row["model_error"] = error
    periods, weight, mean = healthy["normals"][index] if index >= 0 else (0, 0, 0)
    if periods and not (row["listed"] or row["settled_weight"] or row["blocks"]):
        if periods >= FEWEST_PERIODS:
            row["settled_mean"] = mean
            row["settled_weight"] = min(weight, MOST_SETTLED)
        for _ in range(int(periods) if periods < FEWEST_PERIODS else 0):
            enter(row, mean, weight / periods, np.inf, np.inf)
    sum_up(row)
