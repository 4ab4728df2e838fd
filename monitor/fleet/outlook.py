"""The fleet as of now, for training and for metrics: its size, its clock, the model's live error, and drift.

Each partition sums up its most recently heard units, and every instance combines the same summaries. No verdict
depends on this.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from monitor.fleet.recent import ERROR, LEVEL, NOISE, OUTSIDE, RECENT, RUNNING_BLOCKS
from monitor.fleet.ticks import FEWEST_UNITS, majority
from monitor.state import Key, Units

_QUORUM = 16  # units whose word is taken for a larger fleet, when no more are sending
_MOST_VOTES = 200  # from one partition
_ACTIVE_RECORDS_PER_UNIT = 20  # a unit that missed so many of its turns has stopped sending
_ACTIVE_SECONDS = 60
_NOISIER = np.log(1.5)

VOTE = np.dtype(
    [
        ("heard_at", "<f8"),
        ("active", "?"),
        ("weight", "<f4"),  # the units that it stands for
        ("time", "<f8"),
        ("model", "<i8"),  # 0 if the unit has had too few records under its model
        ("running", "<f4", (4,)),  # as in recent.py
    ]
)


class Yardstick(NamedTuple):
    """What the fleet is held against: the serving model."""

    version: int
    risk_bound: float
    fleet_size: int
    drift_limit: float  # the level, in noise scales, that ordinary weather does not take most units to


@dataclass(frozen=True)
class Summary:
    target: str
    group: str
    units: int
    eligible: int
    readings: np.ndarray  # of VOTE


@dataclass(frozen=True)
class Outlook:
    units: int = 0
    eligible: int = 0  # active, complete records so far
    clock: float | None = None  # the records' time, by a vote that one unit can't swing
    model: int = 0  # the version that the rest refers to
    live_error: float | None = None
    moving: str | None = None  # during a drift, the way in which most units differ from the model

    @property
    def drifting(self) -> bool:
        return self.moving is not None


def summarise(units: Units, group: str, eligible: Mapping[str, int]) -> list[Summary]:
    """For each target in ``eligible``. The units that are sending now vote, topped up to a quorum."""
    proven = np.flatnonzero(units.proven)
    age = units.records - units.roster["heard"][proven]
    active = age < _ACTIVE_RECORDS_PER_UNIT * max(len(units), 100)
    voters = np.argsort(age, kind="stable")[: max(_QUORUM, int(active.sum()))]
    stride = -(-len(voters) // _MOST_VOTES) or 1
    voters = voters[::stride]
    slots = proven[voters]
    summaries = []
    for target, records in eligible.items():
        rows = units.table(RECENT, target).rows.take(slots)
        votes = np.zeros(len(slots), VOTE)
        votes["active"] = active[voters]
        votes["weight"] = stride
        votes["heard_at"] = units.roster["heard_at"][slots]
        votes["time"] = units.roster["last_time"][slots]
        votes["model"] = np.where(rows["blocks"] >= RUNNING_BLOCKS / 4, rows["model"], 0)
        votes["running"] = rows["running"]
        summaries.append(Summary(target, group, len(proven), records, votes))
    return summaries


def update_outlooks(
    summaries: Iterable[Summary], yardsticks: Mapping[Key, Yardstick], previous: dict[Key, Outlook]
) -> dict[Key, Outlook]:
    by_key: dict[Key, list[Summary]] = {}
    for summary in summaries:
        by_key.setdefault(Key(summary.target, summary.group), []).append(summary)
    return {key: _combine(parts, yardsticks.get(key), previous.get(key, Outlook())) for key, parts in by_key.items()}


def _combine(summaries: Sequence[Summary], model: Yardstick | None, previous: Outlook) -> Outlook:
    votes = np.concatenate([summary.readings for summary in summaries])
    outlook = Outlook(sum(part.units for part in summaries), sum(part.eligible for part in summaries))
    if not len(votes):
        return outlook
    votes = votes[np.argsort(-votes["heard_at"], kind="stable")]
    sending = votes["active"] & (votes["heard_at"] > votes["heard_at"][0] - _ACTIVE_SECONDS)
    votes = votes[sending | (np.arange(len(votes)) < _QUORUM)]
    outlook = replace(outlook, clock=_clock(votes["time"], previous.clock))
    if model is None or not (votes["model"] == model.version).any():
        return outlook
    votes = votes[votes["model"] == model.version]
    live_error = _capped_mean(votes["running"][:, ERROR], votes["weight"])
    was_moving = previous.moving if previous.model == model.version else None
    moving = _drift(votes, model, live_error, was_moving)
    return replace(outlook, model=model.version, live_error=live_error, moving=moving)


def _drift(votes: np.ndarray, model: Yardstick, live_error: float, was_moving: str | None) -> str | None:
    """It begins when a clear majority has moved one way, and lasts while most units are half as far off."""
    running = votes["running"].astype(float)
    ratios = {
        "outside": running[:, OUTSIDE] / 0.5,
        "high": running[:, LEVEL] / model.drift_limit,
        "low": -running[:, LEVEL] / model.drift_limit,
        "noisy": running[:, NOISE] / _NOISIER,
    }
    if was_moving and np.average(ratios[was_moving] > 0.5, weights=votes["weight"]) > 0.5:
        return was_moving
    voters = float(votes["weight"].sum())
    if voters < np.clip(model.fleet_size, FEWEST_UNITS, _QUORUM):
        return None
    for way, ratio in ratios.items():
        matters = way == "outside" or live_error > model.risk_bound
        if matters and np.average(ratio > 1, weights=votes["weight"]) >= majority(voters):
            return way
    return None


def _capped_mean(values: np.ndarray, weight: np.ndarray) -> float:
    """A mean that one broken sensor can't carry away."""
    most = np.sort(values)[9 * (len(values) - 1) // 10]
    return float(np.average(np.minimum(values.astype(float), most), weights=weight))


def _clock(times: np.ndarray, previous: float | None) -> float:
    """The median. Of two middle values, the one that carries on from the last reading."""
    ordered = np.sort(times)
    low = float(ordered[(len(times) - 1) // 2])
    high = float(ordered[len(times) // 2])
    return high if previous is not None and abs(high - previous) < abs(low - previous) else low
