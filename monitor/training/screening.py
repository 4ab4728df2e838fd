"""History is never clean. This decides what a fit learns from, and says what was left out and why."""

from dataclasses import dataclass, field, replace

import numpy as np

from monitor.settings import Target
from monitor.text import counted
from monitor.training.faulty_records import faulty_records
from monitor.training.faulty_units import FEWEST_UNITS, faulty_units
from monitor.training.offsets import Offsets, estimate_offsets
from monitor.training.robust_fit import RobustFit, refitted, robust_fit
from monitor.training.training_set import TrainingSet
from monitor.training.wild_readings import recorder_codes, wild

FEWEST_RECORDS = 50  # for screening, and for any fit

_MOSTLY_FAULTY = 0.4  # with this share of its records wrong, it is no longer plain which of a unit's levels is right
_NAMED_UNITS = 3
_EXACT_BELOW = 1e7  # the sample holds float32, which keeps seven digits


@dataclass(frozen=True)
class Screened:
    data: TrainingSet  # what is left
    offsets: Offsets
    left_out: list[str] = field(default_factory=list)  # the names of whole units
    notes: list[str] = field(default_factory=list)  # a sentence for each thing left out

    def __getitem__(self, rows: np.ndarray) -> "Screened":
        return replace(self, data=self.data[rows], offsets=self.offsets[rows])


def screen(data: TrainingSet, target: Target, seed: int, n_jobs: int) -> Screened:
    """Leaves out wild readings, then faulty records, then faulty units. ``data`` is ordered."""
    notes: list[str] = []
    if len(data) >= FEWEST_RECORDS:
        data, notes = _without_wild_readings(data, target)
    if len(data) < FEWEST_RECORDS or np.ptp(data.observed) == 0:
        return Screened(data, Offsets.none(len(data)), [], notes)
    rng = np.random.default_rng(seed)
    fit = robust_fit(data, rng)
    # Many faults pull even a median their way, and widen the noise. A second look without them finds the rest.
    fit = refitted(data, fit.offset, ~faulty_records(data, fit), rng)
    unit = data.rows["unit"]

    wrong = faulty_records(data, fit)
    reasons = _mostly_wrong(unit, wrong)
    plausible = ~wrong & ~np.isin(unit, list(reasons))
    reasons |= faulty_units(data[plausible], fit[plausible], rng, n_jobs)
    of_faulty_unit = np.isin(unit, list(reasons))

    if (wrong & ~of_faulty_unit).any():
        notes.append(_describe_records(data, wrong & ~of_faulty_unit, fit))
    for reason in sorted(set(reasons.values())):
        names = sorted(data.units[code] for code, own in reasons.items() if own == reason)
        notes.append(f"Left out {'each of ' * (len(names) > 1)}{_listed(names, 20)} as faulty: {reason}.")
    left_out = sorted(data.units[code] for code in reasons)
    kept = ~wrong & ~of_faulty_unit
    return Screened(data[kept], estimate_offsets(data[kept], fit[kept]), left_out, notes)


def _without_wild_readings(data: TrainingSet, target: Target) -> tuple[TrainingSet, list[str]]:
    readings = dict(zip(target.inputs, data.features.T, strict=True)) | {target.name: data.observed}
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
        notes.append(f"Left out {_share(far)} with a reading of {_listed(names, 5)} far beyond all others.")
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
    units = _listed([data.units[code] for code in worst_first], _NAMED_UNITS)
    zeros = int((data.observed[wrong] == 0).sum())
    low = int((fit.scaled[wrong] < 0).sum())
    kinds = {"at zero": zeros, "too low": low - zeros, "too high": int(wrong.sum()) - low}
    how = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count > 0)
    return f"Left out {_share(wrong)} as faulty, far from what the features predict ({how}). They are of {units}."


def _share(rows: np.ndarray) -> str:
    return f"{counted(int(rows.sum()), 'record')} ({100 * rows.mean():.2g}%)"


def _listed(names: list[str], most: int) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
