"""What level and noise evidence share: from a series of block values to alarms, by way of shifts.py."""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.protocol import ALARM, Reason, Situation, Update
from monitor.detect.evidence.spreads import Spreads


def inputs_for(blocks: np.ndarray, values: np.ndarray, situation: Situation) -> np.ndarray:
    """shifts.INPUTs with the usual entries. ``values`` has shape (block,), and is 0 at the fleet's normal."""
    inputs = np.zeros(len(blocks), shifts.INPUT)
    for name in ("slot", "time", "cycle"):
        inputs[name] = blocks[name]
    inputs["value"] = values
    inputs["held"] = situation.drifting
    inputs["accepted"] = situation.accepted
    return inputs


def follow_series(
    rows: np.ndarray,
    inputs: np.ndarray,
    spreads: Spreads,
    limits: np.ndarray,
    situation: Situation,
    reasons: tuple[Reason, Reason],
) -> Update:
    """``reasons`` are those for a rise and for a fall."""
    _give_newcomers_their_normal(rows, inputs["slot"], spreads, situation)
    limits["calm_blocks"] = situation.calm_blocks
    alarms = np.zeros(2 * len(inputs), ALARM)
    suspicious = np.empty(len(inputs), bool)
    alarms = alarms[: shifts.follow(rows, inputs, limits, alarms, suspicious)]
    if len(alarms):
        alarms["reason"] = np.array([Reason.NONE, *reasons])[alarms["reason"]]
    return Update(alarms, suspicious, inputs["own_mean"] + spreads.centre)


def _give_newcomers_their_normal(rows: np.ndarray, slots: np.ndarray, spreads: Spreads, situation: Situation) -> None:
    """A unit that was in the training data has a past from its first record on."""
    unseen = rows["own_goal"][slots] == 0
    if not unseen.any():
        return
    slots = np.unique(slots[unseen])
    index = situation.known_as(slots)
    slots = slots[index >= 0]
    normals = spreads.normals[index[index >= 0]]
    for at, name in enumerate(("own_blocks", "own_mean", "own_variance")):
        rows[name][slots] = normals[:, at]
