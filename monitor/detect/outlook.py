"""The view across the whole fleet: its clock, its common level, its live error, and drift.

Each partition sums up its most recently heard units. Every instance combines the same summaries, so it does not matter
how units are spread.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.detect.peers import PEER_REACH, common_level
from monitor.detect.tables import REASONS, TargetState
from monitor.model import Key, Model
from monitor.settings import Settings
from monitor.state import Units

_QUORUM = 16
_MOST_READINGS = 200
_ACTIVE_RECORDS_PER_UNIT = 20
_MOVED = 0.35  # of the level that counts as evidence against one unit
_ACTIVE_SECONDS = 60

READING = np.dtype(
    [
        ("heard_at", "<f8"),
        ("active", "?"),
        ("weight", "<f4"),
        ("time", "<f8"),
        ("window_end", "<f8"),
        ("model", "<i8"),
        ("level", "<f4"),
        ("running", "<f4", (4,)),
    ]
)


@dataclass(frozen=True)
class Summary:
    target: str
    group: str
    units: int
    eligible: int
    readings: np.ndarray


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
    shift: float = 0.0
    drifting: bool = False
    witnesses: float = 0.0  # the units that were judged when most were last seen to move


def recently_heard(units: Units) -> tuple[np.ndarray, np.ndarray]:
    """Slots, newest first: all that are sending now, topped up to a quorum. Also which of them are sending."""
    age = units.records - units.roster["heard"][: len(units)]
    active = age < _ACTIVE_RECORDS_PER_UNIT * max(len(units), 100)
    slots = np.argsort(age, kind="stable")[: max(_QUORUM, int(active.sum()))]
    return slots, active[slots]


def summarise(units: Units, group: str) -> list[Summary]:
    slots, active = recently_heard(units)
    step = -(-len(slots) // _MOST_READINGS) or 1
    slots, summaries = slots[::step], []
    for target in units.targets:
        state = TargetState(units, target)
        readings = np.zeros(len(slots), READING)
        readings["active"], readings["weight"] = active[::step], step
        readings["heard_at"], readings["time"] = units.roster["heard_at"][slots], units.roster["last_time"][slots]
        for name in ("window_end", "level", "running"):
            readings[name] = state.evidence[name][slots]
        # A parked unit's last windows are all landing, which says little about the model as a whole.
        parked = ~readings["active"]
        readings["running"][parked] = state.evidence["slow_running"][slots[parked]]
        readings["model"] = np.where(state.evidence["model_windows"][slots] >= 2, state.evidence["model"][slots], 0)
        summaries.append(Summary(target, group, len(units), int(state.tally["eligible"].sum()), readings))
    return summaries


def combine(summaries: Sequence[Summary], model: Model | None, previous: Outlook, settings: Settings) -> Outlook:
    readings = np.concatenate([summary.readings for summary in summaries])
    units, eligible = sum(summary.units for summary in summaries), sum(summary.eligible for summary in summaries)
    if not len(readings):
        return Outlook(units, eligible)
    readings = readings[np.argsort(-readings["heard_at"], kind="stable")]
    sending = readings["active"] & (readings["heard_at"] > readings["heard_at"][0] - _ACTIVE_SECONDS)
    readings = readings[sending | (np.arange(len(readings)) < _QUORUM)]
    clock = _clock(readings["time"], previous.clock)
    if model is None or model.baseline is None or not (readings["model"] == model.version).any():
        return Outlook(units, eligible, clock)

    readings = readings[readings["model"] == model.version]
    level, surprise, outside, error = readings["running"].astype(float).T
    weight, ends = readings["weight"], readings["window_end"]
    live_error = _tamed_mean(error, weight)
    now = float(np.quantile(ends, 0.5, method="higher"))
    common = common_level(readings["level"][np.abs(ends - now) <= PEER_REACH * model.baseline.window_seconds])
    detectors = model.detectors(settings.verdicts.false_per_1000_hours, settings.target(model.target).alpha)
    # Healthy units wander a little, both ways. That must not make a majority of a faulty minority that has moved far.
    limit = max(_MOVED * detectors.level[:, 0].max(), abs(_tamed_mean(level, weight)) / 2)
    way_of_level = np.sign(level) * (np.abs(level) > limit)
    moved = {"outside": outside > 0.5, "high": way_of_level, "low": -way_of_level}
    moved["noisy"] = surprise > 2 * _MOVED * detectors.noise.reference
    shares = {way: float(np.average(votes, weights=weight)) for way, votes in moved.items()}
    way, n = max(shares, key=shares.__getitem__), float(weight.sum())
    # The fewer the units, the more of them must agree: all of 3 or 4, 7 of 9, 11 of 16.
    most = n >= np.clip(model.provenance.units, 3, _QUORUM) and shares[way] >= 0.5 + 0.75 / np.sqrt(n)
    # A drift ends less readily than it begins, unless it was seen in only the part of the fleet that reported first.
    enough = 1 / 3 if n <= 1.5 * previous.witnesses else 0.5
    lingers = previous.model == model.version and previous.drifting and shares[previous.moving or way] > enough
    moving = previous.moving if lingers else way if most else None
    assert moving in REASONS
    return Outlook(
        units,
        eligible,
        clock,
        model.version,
        None if np.isnan(common) else common,
        now,
        live_error,
        moving,
        float(np.median(level)) if moving in ("high", "low") else 0.0,
        bool(lingers or (most and (way == "outside" or live_error > model.risk_bound))),
        n if most else previous.witnesses,
    )


def _tamed_mean(values: np.ndarray, weight: np.ndarray) -> float:
    """A mean that one broken sensor can't carry away."""
    most = np.quantile(np.abs(values), 0.9, method="lower")
    return float(np.average(np.clip(values, -most, most), weights=weight))


def _clock(times: np.ndarray, previous: float | None) -> float:
    """The median. Of two middle values, the one that carries on from the last reading."""
    ordered = np.sort(times)
    low, high = float(ordered[(len(times) - 1) // 2]), float(ordered[len(times) // 2])
    return high if previous is not None and abs(high - previous) < abs(low - previous) else low


def update_outlooks(
    summaries: Sequence[Summary], models: dict[Key, Model], previous: dict[Key, Outlook], settings: Settings
) -> dict[Key, Outlook]:
    by_key: dict[Key, list[Summary]] = {}
    for summary in summaries:
        by_key.setdefault(Key(summary.target, summary.group), []).append(summary)
    return {key: combine(own, models.get(key), previous.get(key, Outlook()), settings) for key, own in by_key.items()}
