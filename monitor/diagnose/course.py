"""A verdict's course: its error span by span. From it come a fault's present size, its growth and its spikes."""

from dataclasses import dataclass, replace
from math import copysign

import numpy as np

from monitor.detect.alarms import BASES
from monitor.detect.spans import Span
from monitor.diagnose.wander import LONG_ENOUGH, Wander
from monitor.ledger.chart import extended

# Errors are in the target's units. Old points are merged, as a chart's rows are.
POINT = np.dtype(
    [
        ("time", "<f8"),  # of its start
        ("blocks", "<f4"),
        ("middle", "<f8"),
        ("error", "<f4"),  # the unit's own, without what the fleet has in common
        ("with_fleet", "<f4"),  # 1 if the fleet was disturbed, and the unit did not stand apart. Its error is then 0.
        ("spike", "<f4"),  # the farthest block, if that stood far out from the others; otherwise 0
        ("expected", "<f4"),
        ("lowest", "<f4"),  # reading
        ("highest", "<f4"),
    ]
)

_NOISIER = np.log(1.5)  # a fleet that is so much noisier than usual excuses a noisy unit
_SPIKE = 3  # times the span's mean, and times what healthy blocks reach
_WINDOWS = (1, 3, 9, 27, 64)  # points
_FEWEST_FOR_GROWTH = 6  # points
_LEAST_GROWTH = 0.3  # of the present error
_STANDARD_ERRORS = 2.6  # of the slope: 99%


def with_span(course: np.ndarray, span: Span, reason: str, basis: str, drift: float, wander: Wander) -> np.ndarray:
    """The POINTs, and one more. ``drift`` is the level that the fleet does not ordinarily reach, in noise scales."""
    error = span.errors[BASES.index(basis)]
    expected = span.expected + span.errors[0] - error
    fleet = span.fleet
    with_fleet = False
    is_disturbed = span.is_misled or abs(fleet.error) > wander.tolerance or abs(fleet.level) > drift
    if reason == "noisy":
        error = 2 * span.step  # about as far as its larger swings go
        with_fleet = fleet.noise > _NOISIER
    elif is_disturbed or abs(fleet.error) > wander.over(span.blocks):
        score = span.scores[BASES.index(basis)]
        with_fleet = is_disturbed and not fleet.is_apart(error, score)
        own_error = fleet.own_part(error, span.scale)
        if span.basis:  # it has opened the verdict, and its fleet is that of the span before, which may be back by now
            own_error = min(own_error, error, key=abs)
        expected += 0.0 if with_fleet else error - own_error
        error = own_error
    farthest = span.extreme_errors[reason == "high"]
    is_spike = reason in ("high", "low") and abs(farthest) > _SPIKE * max(abs(span.errors[1]), wander.peaks[0])
    spike = farthest * (is_spike and not with_fleet)
    middle = (span.start + span.end) / 2
    point = (span.start, span.blocks, middle, error * (not with_fleet), with_fleet, spike, expected)
    return extended(course, np.array([(*point, *span.extreme_readings)], POINT))


@dataclass(frozen=True)
class Size:
    """How large a verdict's fault is now, in its target's units."""

    error: float = 0.0
    certain: float = 0.0  # what is left of it after the margin for a brief measurement
    lasting: float = 0.0  # likewise, for a default tolerance, which asks more of a brief error
    expected: float = np.nan  # what the target should read meanwhile
    in_spikes: bool = False  # then the error is that of a typical spike


def present_size(course: np.ndarray, side: int, wander: Wander) -> Size:
    """The median over the latest points. Of several such windows, it is the one that makes the error most certain.

    ``side`` is 1 or -1, or 0 where the verdict does not tell.
    """
    sizes = []
    for count in _WINDOWS if len(course) else ():
        window = course[-count:]
        blocks = float(window["blocks"].sum())
        sign = side or (1 if window["error"] @ window["blocks"] > 0 else -1)
        error = sign * max(_lower_median(sign * window["error"], window["blocks"]), 0.0)
        sizes.append(_size(error, blocks, float(window["expected"] @ window["blocks"]) / blocks, wander))
        if count >= len(course) or blocks >= LONG_ENOUGH * wander.period_blocks > 0:
            break
    best = max(reversed(sizes), key=lambda size: (abs(size.lasting), abs(size.certain)), default=Size())
    spikes = course["spike"][-LONG_ENOUGH:]
    spikes = spikes[spikes * side > 0]
    if len(spikes) >= 2 and abs(spike := float(np.median(spikes))) > _SPIKE * abs(best.error):
        return replace(_size(spike, len(spikes), best.expected, wander), in_spikes=True)
    return replace(best, certain=max((size.certain for size in sizes), key=abs, default=0.0))


def _size(error: float, blocks: float, expected: float, wander: Wander) -> Size:
    certain = max(abs(error) - wander.margin(blocks), 0.0)
    lasting = min(certain, max(abs(error) - (wander.brevity(blocks) - 1) * wander.tolerance, 0.0))
    return Size(error, copysign(certain, error), copysign(lasting, error), expected)


def _lower_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(totals, totals[-1] / 2)])


def leap(course: np.ndarray, size: Size) -> int:
    """The point at which the error leapt to its present ``size`` from under a quarter of it, or 0 if it did not.

    It must have done so as a share of the reading too, since the error of a gain leaps with the load.
    """
    loads = np.abs(course["expected"] / size.expected) if size.expected else np.ones(len(course))
    shares = course["error"] / size.error / np.fmin(np.maximum(loads, 0.01), 1)
    small = np.flatnonzero(shares < 0.5)
    start = int(small[-1]) + 1 if len(small) else 0
    has_leapt = 0 < start < len(course) and np.median(shares[max(start - 3, 0) : start]) < 0.25
    return start if has_leapt and np.median(shares[:start]) < 0.25 else 0


@dataclass(frozen=True)
class Growth:
    present: float  # the error now
    rates: tuple[float, float, float]  # in a second: the least that is likely, the best estimate, and the most


def growth(course: np.ndarray, side: int, now: float) -> Growth | None:
    """Where the error clearly grows, and has not stopped. It is Theil and Sen's line, with Sen's interval."""
    points = course[course["with_fleet"] < 0.5]
    if len(points) < _FEWEST_FOR_GROWTH or not side:
        return None
    time = points["middle"] - now
    errors = side * points["error"].astype(float)
    later = slice(len(points) // 2, None)
    least, rate, most = _slopes(time, errors)
    latest = _slopes(time[later], errors[later])
    if not latest[0] <= rate <= latest[2]:  # it bends, and the later half tells more of what is to come
        least, rate, most = latest
    present = float(np.median(errors[later] - rate * time[later]))
    thirds = [np.median(third) for third in np.array_split(errors, 3)]
    loads = [np.median(np.abs(third)) for third in np.array_split(points["expected"], 3)]
    grown = thirds[2] - thirds[0]
    is_steady = least > 0 and grown > _LEAST_GROWTH * thirds[2] and np.diff(thirds).min() > grown / 5  # no step
    outgrows_load = not thirds[2] * loads[0] < (1 + _LEAST_GROWTH) * thirds[0] * loads[2]  # no gain
    if not (is_steady and outgrows_load and present > 0):
        return None
    return Growth(side * present, (side * least, side * rate, side * most))


def _slopes(time: np.ndarray, values: np.ndarray) -> tuple[float, float, float]:
    """The median of the slopes between all pairs of points, with the ends of its interval."""
    first, second = np.nonzero(time[:, None] < time)
    slopes = np.sort((values[second] - values[first]) / (time[second] - time[first]))
    if not len(slopes):
        return 0.0, 0.0, 0.0
    count = len(time)
    reach = _STANDARD_ERRORS * np.sqrt(count * (count - 1) * (2 * count + 5) / 18)
    outer = max(int((len(slopes) - reach) / 2), 0)
    return float(slopes[outer]), float(np.median(slopes)), float(slopes[-1 - outer])
