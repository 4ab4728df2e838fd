"""The view across the whole fleet: its clock, its common level, its live error, and drift.

Each partition sums up its most recently heard units. Every instance combines the same summaries, so it does not matter
how units are spread.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from monitor.detect import recent
from monitor.detect.baseline import Baseline
from monitor.detect.counts import COUNTS
from monitor.detect.evidence.level import Level, usual_reach
from monitor.detect.evidence.protocol import OWN, Tolerance
from monitor.detect.peers import PARTLY_OUTSIDE, PEER_REACH, common_level
from monitor.detect.recent import RECENT
from monitor.settings import Settings
from monitor.state import Key, Units

_QUORUM = 16  # units whose word is taken for a larger fleet, when no more are sending
_MOST_READINGS = 200  # from one partition
_ACTIVE_RECORDS_PER_UNIT = 20  # a unit that missed so many of its turns has stopped sending
_ACTIVE_SECONDS = 60
_BLOCKS_TO_VOTE = 16  # under the serving model
_MOVED = 0.35  # of the level that healthy units commonly reach
_NOISIER = np.log(1.5)

READING = np.dtype(
    [
        ("heard_at", "<f8"),
        ("active", "?"),
        ("weight", "<f4"),  # the units that it stands for
        ("time", "<f8"),
        ("block_time", "<f8"),
        ("model", "<i8"),
        ("level", "<f4"),  # the latest, less the unit's own normal; NaN while it has changed from that
        ("quick_level", "<f4"),
        ("running", "<f4", (4,)),  # as in detect/recent.py
    ]
)


class Serving(Protocol):
    """What detection needs of a model."""

    @property
    def version(self) -> int: ...
    @property
    def risk_bound(self) -> float: ...
    @property
    def baseline(self) -> Baseline | None: ...


@dataclass(frozen=True)
class Summary:
    target: str
    group: str
    units: int
    eligible: int
    readings: np.ndarray
    calm_at: float | None = None  # as in Outlook, for an instance that starts in the middle of a drift


@dataclass(frozen=True)
class Outlook:
    units: int = 0
    eligible: int = 0  # active, complete records so far
    clock: float | None = None  # the records' time, by a vote that one unit can't swing
    model: int = 0  # the version that the rest refers to
    common_level: float | None = None
    common_level_time: float = 0.0
    live_error: float | None = None
    moving: str | None = None  # the way in which most units differ from the model
    shift: float = 0.0  # how far most units have moved, in noise scales
    drifting: bool = False
    calm_at: float | None = None  # the records' time until which most units read as the model has them
    witnesses: float = 0.0  # the units that were judged when most were last seen to move
    peers: int = 0  # the units that were running at common_level_time
    peers_outside: bool = False  # most of them were far from the training data


def tolerance_of(settings: Settings, baseline: Baseline) -> Tolerance:
    """For one target. The setting is for a whole unit, so its targets share it."""
    rate = baseline.aimed_rate(settings)
    return Tolerance(rate * baseline.cadence / 3.6e6, 1 / len(settings.targets) / baseline.overlap)


def recently_heard(units: Units) -> tuple[np.ndarray, np.ndarray]:
    """Slots, newest first: all that are sending now, topped up to a quorum. Also which of them are sending."""
    slots = np.flatnonzero(units.proven)  # only those speak for the fleet
    age = units.records - units.roster["heard"][slots]
    active = age < _ACTIVE_RECORDS_PER_UNIT * max(len(units), 100)
    order = np.argsort(age, kind="stable")[: max(_QUORUM, int(active.sum()))]
    return slots[order], active[order]


def summarise(units: Units, group: str) -> list[Summary]:
    slots, active = recently_heard(units)
    step = -(-len(slots) // _MOST_READINGS) or 1
    slots = slots[::step]
    count = int(units.proven.sum())
    summaries = []
    for target in units.targets:
        rows = units.table(RECENT, target).rows[slots]
        level = units.table(Level.schema, target).rows
        readings = np.zeros(len(slots), READING)
        readings["active"] = active[::step]
        readings["weight"] = step
        readings["heard_at"] = units.roster["heard_at"][slots]
        readings["time"] = units.roster["last_time"][slots]
        readings["block_time"] = rows["time"]
        readings["model"] = np.where(rows["blocks"] >= _BLOCKS_TO_VOTE, rows["model"], 0)
        readings["level"] = np.where(level["side"][slots, OWN], np.nan, rows["quick_level"] - level["normal"][slots])
        readings["quick_level"] = rows["quick_level"]
        # A parked unit's last blocks are all of its landing, so it votes with its means over a whole flight.
        readings["running"] = np.where(readings["active"][:, None], rows["running"], rows["slow_running"])
        eligible = int(units.table(COUNTS, target).rows["eligible"].sum())
        summaries.append(Summary(target, group, count, eligible, readings))
    return summaries


def update_outlooks(
    summaries: Sequence[Summary], models: Mapping[Key, Serving], previous: dict[Key, Outlook]
) -> dict[Key, Outlook]:
    by_key: dict[Key, list[Summary]] = {}
    for summary in summaries:
        by_key.setdefault(Key(summary.target, summary.group), []).append(summary)
    return {key: _combine(own, models.get(key), previous.get(key, Outlook())) for key, own in by_key.items()}


def last_calm(summaries: Iterable[Summary]) -> float | None:
    return max((own.calm_at for own in summaries if own.calm_at is not None), default=None)


def _combine(summaries: Sequence[Summary], model: Serving | None, previous: Outlook) -> Outlook:
    readings = np.concatenate([summary.readings for summary in summaries])
    outlook = Outlook(
        units=sum(summary.units for summary in summaries),
        eligible=sum(summary.eligible for summary in summaries),
        calm_at=previous.calm_at or last_calm(summaries),
    )
    if not len(readings):
        return outlook
    readings = readings[np.argsort(-readings["heard_at"], kind="stable")]
    sending = readings["active"] & (readings["heard_at"] > readings["heard_at"][0] - _ACTIVE_SECONDS)
    readings = readings[sending | (np.arange(len(readings)) < _QUORUM)]
    outlook = replace(outlook, clock=_clock(readings["time"], previous.clock))
    if model is None or model.baseline is None or not (readings["model"] == model.version).any():
        return outlook

    readings = readings[readings["model"] == model.version]
    live_error = _tamed_mean(readings["running"][:, recent.ERROR], readings["weight"])
    outlook = replace(outlook, model=model.version, live_error=live_error)
    outlook = _with_peers(outlook, readings, model.baseline)
    limit = usual_reach(model.baseline.evidence["level"])
    return _with_drift(outlook, readings, previous, model.baseline, limit, live_error > model.risk_bound)


def _with_peers(outlook: Outlook, readings: np.ndarray, baseline: Baseline) -> Outlook:
    """Adds what the units that are running at the same time have in common."""
    now = float(np.sort(readings["block_time"])[len(readings) // 2])
    peers = readings[np.abs(readings["block_time"] - now) <= PEER_REACH * baseline.cadence]
    outside = np.count_nonzero(peers["running"][:, recent.OUTSIDE] > PARTLY_OUTSIDE)
    outlook = replace(
        outlook, common_level_time=now, peers=len(peers), peers_outside=bool(outside > max(len(peers) / 2, 1))
    )
    if not baseline.peers_move_together:
        return outlook
    unchanged = peers["level"][~np.isnan(peers["level"])].astype(float)
    common = common_level(unchanged, len(peers))
    return outlook if np.isnan(common) else replace(outlook, common_level=float(common))


def _with_drift(
    outlook: Outlook, readings: np.ndarray, previous: Outlook, baseline: Baseline, limit: float, past_bound: bool
) -> Outlook:
    """``limit`` is a level that healthy units commonly reach. ``past_bound``: the live error exceeds the risk bound."""
    running = readings["running"].astype(float)
    weight = readings["weight"]
    rising = _net_share_rising(running[:, recent.LEVEL], weight, limit)
    shares = {
        "outside": float(np.average(running[:, recent.OUTSIDE] > 0.5, weights=weight)),
        "high": rising,
        "low": -rising,
        "noisy": float(np.average(running[:, recent.NOISE] > _NOISIER, weights=weight)),
    }
    way = max(shares, key=shares.__getitem__)
    voters = float(weight.sum())
    # The fewer the units, the more of them must agree: all of 3 or 4, 7 of 9, 11 of 16.
    majority = 0.5 + 0.75 / np.sqrt(voters) if voters >= np.clip(baseline.fleet_size, 3, _QUORUM) else np.inf
    most = shares[way] >= majority
    # A drift lasts while a third of the units agree. It takes half if many more have reported since it began.
    enough = 1 / 3 if voters <= 1.5 * previous.witnesses else 0.5
    lingers = previous.model == outlook.model and previous.drifting and shares[previous.moving or way] > enough
    moving = way if most else None
    if lingers:
        moving = previous.moving
    # Verdicts can open sooner than a drift is sure, so the shift that excuses a unit follows the latest blocks.
    if abs(_net_share_rising(readings["quick_level"], weight, limit)) >= majority:
        shift = float(np.median(readings["quick_level"]))
    else:
        shift = float(np.median(running[:, recent.LEVEL])) if moving in ("high", "low") else 0.0
    # Some partitions may be hours behind. That their units have not moved yet vouches only for their own time.
    calm_at = outlook.calm_at if moving or shift else float(np.quantile(readings["time"], 0.25, method="lower"))
    return replace(
        outlook,
        moving=moving,
        shift=shift,
        calm_at=calm_at,
        drifting=bool(lingers or (most and (way == "outside" or past_bound))),
        witnesses=voters if most else previous.witnesses,
    )


def _net_share_rising(levels: np.ndarray, weight: np.ndarray, limit: float) -> float:
    """The share of units that have moved up, less the share that have moved down."""
    # Healthy units wander a little, both ways. That must not make a majority of a faulty minority that has moved far.
    moved = np.abs(levels) > max(_MOVED * limit, abs(_tamed_mean(levels, weight)) / 2)
    return float(np.sum(np.sign(levels) * moved * weight) / weight.sum())


def _tamed_mean(values: np.ndarray, weight: np.ndarray) -> float:
    """A mean that one broken sensor can't carry away."""
    most = np.sort(np.abs(values))[9 * (len(values) - 1) // 10]
    return float(np.sum(np.clip(values.astype(float), -most, most) * weight) / weight.sum())


def _clock(times: np.ndarray, previous: float | None) -> float:
    """The median. Of two middle values, the one that carries on from the last reading."""
    ordered = np.sort(times)
    low = float(ordered[(len(times) - 1) // 2])
    high = float(ordered[len(times) // 2])
    return high if previous is not None and abs(high - previous) < abs(low - previous) else low
