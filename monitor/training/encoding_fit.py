"""Finds a model's Encoding: where its angles lie, which modes there are, and how far units are unlike each other."""

from dataclasses import replace

import numpy as np

from monitor.encoding import CENTRE, SPREAD, Angle, Encoding
from monitor.errors import InputError
from monitor.ingest.modes import MOST_MODES
from monitor.model import Model
from monitor.settings import Target
from monitor.stats.runs import Runs
from monitor.stats.spread import are_unlike
from monitor.training.training_set import TrainingSet

_FEWEST_RECORDS = 32  # of a unit that gets a frame
_MOST_FIRST_RECORDS = 1024
_USUAL = (0.01, 0.99)  # the quantiles between which a unit's usual readings lie
_EARLIER = 0.6  # of each unit's records


def fit_encoding(data: TrainingSet, target: Target) -> Encoding:
    """``data`` is ordered."""
    readings = target.readings(data.values)
    encoding = Encoding(_angles(readings, target), _modes(readings, target))
    special = [*encoding.angles, *encoding.modes]
    by_unit = {name: own for name, own in _by_unit(data, readings).items() if len(own) >= _FEWEST_RECORDS}
    parts = list(by_unit.values()) or [readings]
    frames = np.array([_frame(own) for own in parts])
    is_live = frames[:, SPREAD] > 0

    def of_median_unit(per_unit: np.ndarray, otherwise: float) -> np.ndarray:
        """From (unit, field) to (field,), among the units in which the field varies."""
        columns = zip(per_unit.T, is_live.T, strict=True)
        return np.array([np.median(column[live]) if live.any() else otherwise for column, live in columns])

    typical = np.array([of_median_unit(frames[:, CENTRE], 0.0), of_median_unit(frames[:, SPREAD], 1.0)])
    typical[CENTRE] = np.where(is_live.any(axis=0), typical[CENTRE], np.median(frames[:, CENTRE], axis=0))
    width = of_median_unit(np.array([np.ptp(np.quantile(own, _USUAL, axis=0), axis=0) for own in parts]), np.inf)
    change_rate = of_median_unit(np.array([(own != np.roll(own, 1, axis=0)).mean(axis=0) for own in parts]), 0.0)
    change_rate[list(encoding.modes)] = 0
    encoding = replace(encoding, typical=typical, change_rate=change_rate)
    frames = np.array([encoding.with_spreads(frame, len(own)) for frame, own in zip(frames, parts, strict=True)])

    has_most = 2 * sum(map(len, by_unit.values())) > len(data)
    working = frames[(frames[:, SPREAD] > 0).all(axis=1) & is_live[:, -1]]
    unlike = are_unlike(working[:, CENTRE, -1], working[:, SPREAD, -1], working[:, CENTRE, :-1])
    unlike = unlike and has_most and len(target.features) not in special
    if not unlike:  # what differs from unit to unit, such as a flight's weight, may as well differ within one
        width = np.maximum(width, np.ptp(np.quantile(frames[:, CENTRE], (0.1, 0.9), axis=0), axis=0) * 2)
    width[special] = np.inf
    return replace(
        encoding,
        unlike=unlike,
        width=width,
        units=list(by_unit),
        frames=frames[: len(by_unit)],
        first_records=int(min(np.median(list(map(len, parts))), _MOST_FIRST_RECORDS)),
    )


def _by_unit(data: TrainingSet, readings: np.ndarray) -> dict[str, np.ndarray]:
    units = Runs(data.rows["unit"])
    return dict(zip((data.units[code] for code in units.keys), np.split(readings, units.first[1:]), strict=True))


def _frame(readings: np.ndarray) -> np.ndarray:
    """From one unit's (record, field). Glitches are clipped first, unless they are all that varies."""
    clipped = np.clip(readings, *np.quantile(readings, _USUAL, axis=0))
    clipped = np.where(np.ptp(clipped, axis=0) > 0, clipped, readings)
    from_first = clipped - clipped[0]  # so that a constant has a spread of exactly 0
    return np.array([clipped[0] + from_first.mean(axis=0), from_first.std(axis=0)])


def _angles(readings: np.ndarray, target: Target) -> dict[int, Angle]:
    """Each is taken from the earlier one that it follows most closely, as a nacelle does the wind, or from none."""
    turns = {place: target.turns[name] for place, name in enumerate(target.fields) if name in target.turns}
    angles = {}
    for place, turn in turns.items():
        differences: dict[int | None, np.ndarray] = {None: readings[:, place]}
        for base in turns:
            if base < place and turns[base] == turn:
                differences[base] = readings[:, place] - readings[:, base]
        means = {base: np.exp(2j * np.pi * own / turn).mean() for base, own in differences.items()}
        best = max(means, key=lambda base: abs(means[base]))
        angles[place] = Angle(turn, float(np.angle(means[best]) * turn / 2 / np.pi), best)
    return angles


def _modes(readings: np.ndarray, target: Target) -> dict[int, list[float]]:
    """In the order of the target's mean in each, which leaves the learner the least to learn."""
    modes = {}
    for name in target.text_features:
        place = target.features.index(name)
        codes, index, counts = np.unique(readings[:, place], return_inverse=True, return_counts=True)
        if len(codes) > MOST_MODES:
            raise InputError(f"{name} has {len(codes):,} different texts, and a feature may have {MOST_MODES}.")
        modes[place] = codes[np.argsort(np.bincount(index, readings[:, -1]) / counts)].tolist()
    return modes


def as_learned(data: TrainingSet, encoding: Encoding) -> tuple[TrainingSet, np.ndarray]:
    """The records as the learner is to see them, and the target's stretch in each.

    A frame fits the records that it was measured on better than it will fit later ones. So here each unit is seen in
    the frame of its earlier records, and the intervals allow for that error.
    """
    stretch = np.ones(len(data))
    if encoding.is_plain or not len(data):
        return data, stretch
    frames = None
    if encoding.unlike:
        earlier = []
        for name, own in _by_unit(data, encoding.readings(data.values)).items():
            frame = _frame(own[: 1 + int(_EARLIER * len(own))])
            frame[SPREAD] = np.maximum(frame[SPREAD], encoding.frame_of[name][SPREAD] / 4)
            earlier.append(frame)
        frames = Runs(data.rows["unit"]).spread(np.array(earlier))
        stretch = encoding.stretch(frames)[:, -1]
    rows = data.rows.copy()
    rows["values"] = encoding.encode(data.values, frames)
    return replace(data, rows=rows), stretch


def with_frames_of(encoding: Encoding, earlier: Encoding) -> Encoding:
    """A retrained model still knows the units that its sample lacks, such as those with a verdict or a dead field."""
    missing = [name for name in earlier.units if name not in encoding.frame_of]
    missing = missing if encoding.unlike else [name for name in missing if name in earlier.with_dead_field]
    if not missing:
        return encoding
    frames = np.concatenate([encoding.frames, earlier.frames_for(missing)])
    return replace(encoding, units=[*encoding.units, *missing], frames=frames)


def frames_in(model: Model, data: TrainingSet) -> np.ndarray | None:
    """For ``Model.score``. A unit that the model does not know is seen in the frame of these very records."""
    encoding = model.encoding
    if not encoding.unlike:
        return None
    units = Runs(data.rows["unit"])
    readings = encoding.readings(data.values)
    centres = units.means(readings)
    own = np.stack([centres, np.sqrt(units.means((readings - units.spread(centres)) ** 2))], axis=1)
    known = encoding.frames_for([data.units[code] for code in units.keys])
    return units.spread(encoding.without_dead(np.where(np.isnan(known), own, known)))
