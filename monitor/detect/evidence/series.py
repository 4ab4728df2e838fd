"""What level and noise evidence share: from a series of block values to alarms, by way of shifts.py."""

import numpy as np

from monitor.detect.evidence import shifts
from monitor.detect.evidence.protocol import ALARM, Reason, Situation, Update
from monitor.detect.evidence.spreads import Spreads
from monitor.stats.runs import Runs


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
    _give_newcomers_their_normal(rows, inputs, spreads, situation)
    limits["calm_blocks"] = situation.calm_blocks
    alarms = np.zeros(2 * len(inputs), ALARM)
    suspicious = np.empty(len(inputs), bool)
    alarms = alarms[: shifts.follow(rows, inputs, limits, alarms, suspicious)]
    if len(alarms):
        alarms["reason"] = np.array([Reason.NONE, *reasons])[alarms["reason"]]
    return Update(alarms, suspicious, inputs["own_mean"] + spreads.centre, inputs["settled"])


def _give_newcomers_their_normal(rows: np.ndarray, inputs: np.ndarray, spreads: Spreads, situation: Situation) -> None:
    """A unit that was in the training data has a past from its first record on."""
    unseen = inputs[(rows["own_goal"][inputs["slot"]] == 0) & ~np.isnan(inputs["value"])]
    if not len(unseen):
        return
    first = unseen[Runs(unseen["slot"]).first]
    rows["own_cycle"][first["slot"]] = first["cycle"]
    index = situation.known_as(first["slot"])
    known = first[index >= 0]
    blocks, mean, variance, cycle_lasts_until = spreads.normals[index[index >= 0]].T
    rows["own_blocks"][known["slot"]] = blocks
    rows["own_mean"][known["slot"]] = mean
    rows["own_variance"][known["slot"]] = variance
    rows["own_cycle"][known["slot"][(blocks > 0) & (known["time"] > cycle_lasts_until)]] = -1
