"""History is never clean. This decides what a fit learns from, and says what was left out and why."""

from dataclasses import dataclass, field, replace

import numpy as np

from monitor.encoding import SPREAD, Encoding
from monitor.model import Model
from monitor.settings import Target
from monitor.stats.wild_readings import recorder_codes, wild
from monitor.text import counted, listed
from monitor.training.encoding_fit import as_learned, fit_encoding, with_frames_of
from monitor.training.faulty_records import faulty_records, frozen_records
from monitor.training.faulty_units import FEWEST_UNITS, faulty_units
from monitor.training.offsets import Offsets, estimate_offsets
from monitor.training.robust_fit import RobustFit, fit_by, refitted, robust_fit
from monitor.training.training_set import TrainingSet

FEWEST_RECORDS = 50  # for screening, and for any fit

_MOSTLY_FAULTY = 0.4  # with this share of its records wrong, it is no longer plain which of a unit's levels is right
_EXACT_BELOW = 1e7  # the sample holds float32, which keeps seven digits


@dataclass(frozen=True)
class Screened:
    data: TrainingSet  # what is left
    offsets: Offsets
    encoding: Encoding
    left_out: list[str] = field(default_factory=list)  # the names of whole units
    notes: list[str] = field(default_factory=list)  # a sentence for each thing left out

    def __getitem__(self, rows: np.ndarray) -> "Screened":
        return replace(self, data=self.data[rows], offsets=self.offsets[rows])


def screen(data: TrainingSet, target: Target, seed: int, n_jobs: int) -> Screened:
    """Leaves out dead sensors and wild readings, then faulty records, then faulty units. ``data`` is ordered."""
    if not len(data):
        return Screened(data, Offsets.none(0), Encoding())
    first = fit_encoding(data, target)
    dead = first.with_dead_field
    notes = _describe_dead(first, target)
    data = data[~np.isin(data.units, dead)[data.rows["unit"]]]
    if len(data) >= FEWEST_RECORDS and not first.unlike:  # among unlike units, no reading is far from the others'
        data, wild_notes = _without_wild_readings(data, target)
        notes += wild_notes
        if len(data) >= FEWEST_RECORDS and (frozen := frozen_records(data, np.random.default_rng(seed))).any():
            units = listed([data.units[code] for code in np.unique(data.rows["unit"][frozen])])
            notes.append(f"Left out {_share(frozen)} in which {target.name} is stuck. They are of {units}.")
            data = data[~frozen]
    if len(data) < FEWEST_RECORDS or np.ptp(data.observed) == 0:
        return Screened(data, Offsets.none(len(data)), first, dead, notes)
    encoding = with_frames_of(fit_encoding(data, target), first)
    if encoding.unlike:
        data = data[np.isin(data.units, encoding.units)[data.rows["unit"]]]
    healthy = _without_faults(data, len(target.features), encoding, seed, n_jobs)
    return replace(healthy, left_out=sorted([*dead, *healthy.left_out]), notes=notes + healthy.notes)


def screen_by(model: Model, given: TrainingSet, target: Target) -> Screened:
    """The same, by a ``model`` that serves. The units that it left out stay out, and verdicts have struck others."""
    left_out = model.provenance.left_out
    given, notes = _without_wild_readings(given[~np.isin(given.units, left_out)[given.rows["unit"]]], target)
    data, _ = as_learned(given, model.encoding)
    fit = fit_by(model, data)
    wrong = faulty_records(data, fit)
    if wrong.any():
        notes.append(_describe_records(data, wrong, fit))
    return Screened(given[~wrong], estimate_offsets(data[~wrong], fit[~wrong]), model.encoding, left_out, notes)


def _describe_dead(encoding: Encoding, target: Target) -> list[str]:
    notes = []
    for name, spreads in zip(target.fields, encoding.frames[:, SPREAD].T, strict=True):
        if units := [encoding.units[at] for at in np.flatnonzero(spreads == 0)]:
            notes.append(f"{name} never changes in {listed(units, most=20)}, so this target is not watched there.")
    return notes


def _without_faults(given: TrainingSet, features: int, encoding: Encoding, seed: int, n_jobs: int) -> Screened:
    data, _ = as_learned(given, encoding)
    notes = []
    rng = np.random.default_rng(seed)
    fit = robust_fit(data, features, rng)
    # Many faults pull even a median their way, and widen the noise. A second look without them finds the rest.
    fit = refitted(data, features, fit.offset, ~faulty_records(data, fit), rng)
    unit = data.rows["unit"]

    wrong = faulty_records(data, fit)
    reasons = {}
    if not encoding.unlike:
        reasons = _mostly_wrong(unit, wrong)
        plausible = ~wrong & ~np.isin(unit, list(reasons))
        reasons |= faulty_units(data[plausible], fit[plausible], rng, n_jobs)
    of_faulty_unit = np.isin(unit, list(reasons))

    if (wrong & ~of_faulty_unit).any():
        notes.append(_describe_records(data, wrong & ~of_faulty_unit, fit))
    for reason in sorted(set(reasons.values())):
        names = sorted(data.units[code] for code, own in reasons.items() if own == reason)
        notes.append(f"Left out {'each of ' * (len(names) > 1)}{listed(names, most=20)} as faulty: {reason}.")
    left_out = sorted(data.units[code] for code in reasons)
    kept = ~wrong & ~of_faulty_unit
    offsets = Offsets.none(int(kept.sum())) if encoding.unlike else estimate_offsets(data[kept], fit[kept])
    return Screened(given[kept], offsets, encoding, left_out, notes)


def _without_wild_readings(data: TrainingSet, target: Target) -> tuple[TrainingSet, list[str]]:
    readings = dict(zip(target.inputs, data.features.T, strict=True)) | {target.name: data.observed}
    for name, source in zip(list(readings), [*target.input_fields, target.name], strict=True):
        if source in target.text_features or (source in target.turns and name != source):
            del readings[name]
    kept = np.ones(len(data), bool)
    notes = []
    for name, column in readings.items():
        codes = recorder_codes(column) if name in target.fields else []
        coded = np.isin(column, codes)
        if codes:
            notes.append(_describe_codes(name, codes, coded))
        kept &= ~coded
    if not kept.any():
        return data[kept], notes
    far = np.zeros(len(data), bool)
    names = []
    for name, column in readings.items():
        own = wild(column[kept])
        far[kept] |= own
        if own.any():
            names.append(name)
    if names:
        notes.append(f"Left out {_share(far)} with a reading of {listed(names, most=5)} far beyond all others.")
    return data[kept & ~far], notes


def _mostly_wrong(unit: np.ndarray, wrong: np.ndarray) -> dict[int, str]:
    sizes = np.bincount(unit)
    codes = np.flatnonzero(np.bincount(unit, wrong) > _MOSTLY_FAULTY * sizes)
    if len(codes) > np.count_nonzero(sizes) // FEWEST_UNITS:
        return {}  # too many to be the exceptions
    return dict.fromkeys(codes.tolist(), "much of its history is far from what the features predict")


def _describe_codes(name: str, codes: list[float], coded: np.ndarray) -> str:
    listed = ", ".join(f"{code:.7g}" for code in codes)
    exact = max(map(abs, codes)) < _EXACT_BELOW
    value = f"exactly {listed}" if exact else f"about {listed}"
    cure = f"set records.missing = [{listed}]" if exact else "add it to records.missing as the files have it"
    return (
        f"Left out {_share(coded)} in which {name} is {value}, far outside its other readings. "
        f"If that is the recorder's code for no reading, {cure}, so that scoring skips it too."
    )


def _describe_records(data: TrainingSet, wrong: np.ndarray, fit: RobustFit) -> str:
    counts = np.bincount(data.rows["unit"][wrong])
    worst_first = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    units = listed([data.units[code] for code in worst_first])
    zeros = int((data.observed[wrong] == 0).sum())
    low = int((fit.scaled[wrong] < 0).sum())
    kinds = {"at zero": zeros, "too low": low - zeros, "too high": int(wrong.sum()) - low}
    how = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count > 0)
    return f"Left out {_share(wrong)} as faulty, far from what the features predict ({how}). They are of {units}."


def _share(rows: np.ndarray) -> str:
    return f"{counted(int(rows.sum()), 'record')} ({100 * rows.mean():.2g}%)"
