"""Finds a unit whose clock is off from that of the site's sensors, so that its records have another time's weather.

A target that follows those sensors then moves some records before or after its prediction does. The two are compared
at each lag. A fault of the unit's sensors leaves an error that is steady, or that no other lag takes away.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from monitor.detect.restart import withdraw_verdicts
from monitor.detect.verdicts import Change
from monitor.engine.scoring import Eligible, with_unit_terms
from monitor.ingest.batch import Batch
from monitor.model import Model
from monitor.settings import Settings
from monitor.state import Column, Key, TableSchema, Units, row_type
from monitor.stats.compiled import array, compiled, inlined, scalar

_MOST_LAG = 18  # records
_COMPARED = 16  # records
_KEPT = _MOST_LAG + _COMPARED
_FITS = 0.45  # the most error that a lag may leave, of the error's scatter without one
_STILL_FITS = 0.8
_MOST_ERROR = 4  # usual ones, that a lag may leave: two faults can cancel in part, but seldom so well

_COLUMNS = [
    Column("ring", "f4", (2, _KEPT), np.nan),  # the latest readings, and their predictions
    Column("newest", "i4"),  # its place
    Column("lag", "i4"),  # 0 while the clock is right
    Column("doubts", "i4"),  # records in a row that the lag has not fitted
]
CLOCK_SHIFT = TableSchema(name="clock_shift", columns=_COLUMNS)


@dataclass(frozen=True)
class Withdrawal:
    """Of the verdicts that opened before a shifted clock showed itself. It comes in its turn, as a Repair does."""

    group: str
    slot: int
    targets: list[str]
    since: float
    time: float

    def apply(self, units: Units) -> list[Change]:
        keys = [Key(target, self.group) for target in self.targets]
        return [change for key in keys for change in withdraw_verdicts(units, key, self.slot, self.since, self.time)]


def find_clock_shifts(
    units: Units, batch: Batch, slot: np.ndarray, models: Iterable[Model], settings: Settings
) -> tuple[np.ndarray, dict[int, Withdrawal]]:
    """A mask of the records that a shifted clock has stamped, and by the place of each unit's first such: what to do.

    ``models`` are those of the group that have shared features. ``slot`` has an entry for each record.
    """
    models = list(models)
    is_shifted = np.zeros(len(slot), bool)
    usable = [
        model
        for model in models
        if model.baseline and not (settings.target(model.target).memory or model.encoding.unlike)
    ]
    if not usable:
        return is_shifted, {}
    model = min(usable, key=_unexplained_by_site)
    assert model.baseline
    order = np.argsort(slot, kind="stable")
    target = settings.target(model.target)
    values = batch.values[order][:, list(map(settings.fields.index, target.fields))]
    rows = np.flatnonzero(~np.isnan(values).any(axis=1))
    expected = np.full(len(slot), np.nan)
    if len(rows):
        unused = np.zeros(len(rows))
        records = Eligible(rows, rows, slot[order[rows]], unused, unused, unused, values[rows])
        expected[rows] = with_unit_terms(units, model, records).scored_by(model, target.alpha).expected
    begins = np.zeros(len(slot), bool)
    _follow(
        units.table(CLOCK_SHIFT).rows,
        slot,
        order,
        values[:, -1].copy(),
        expected,
        model.baseline.series["level"].noise_scale,
        is_shifted,
        begins,
    )
    targets = [model.target for model in models]
    unnoticed = 2 * _KEPT * model.baseline.cadence
    return is_shifted, {
        at: Withdrawal(model.group, int(slot[at]), targets, float(batch.time[at] - unnoticed), float(batch.time[at]))
        for at in np.flatnonzero(begins).tolist()
    }


def _unexplained_by_site(model: Model) -> tuple[int, float]:
    """The best witness has no feature of the unit's own, which would have the same shift."""
    own_features = len(model.features) - len(model.cross_check.shared)
    return own_features, model.training_error / float(model.cross_check.sd[-1])


@inlined
def _error(row: np.void, age: int, lag: int) -> float:
    """With a positive ``lag``, the reading came that many records before its prediction."""
    reading = row["ring"][0, (row["newest"] - age - max(lag, 0)) % _KEPT]
    return float(reading - row["ring"][1, (row["newest"] - age - max(-lag, 0)) % _KEPT])


@inlined
def _mismatch(row: np.void, lag: int) -> float:
    """The mean size of the latest errors."""
    total = 0.0
    for age in range(_COMPARED):
        total += abs(_error(row, age, lag))
    return total / _COMPARED


@inlined
def _scatter(row: np.void, first_age: int) -> float:
    """Of as many errors without a lag, around their mean."""
    mean = 0.0
    for age in range(first_age, first_age + _COMPARED):
        mean += _error(row, age, 0) / _COMPARED
    total = 0.0
    for age in range(first_age, first_age + _COMPARED):
        total += abs(_error(row, age, 0) - mean)
    return total / _COMPARED


@inlined
def _fitting_lag(row: np.void, usual_error: float) -> int:
    """Or 0. A comparison with NaN fails, so nothing fits until the ring has filled."""
    least = _FITS * _scatter(row, 0)
    best = 0
    if not least > usual_error:
        return best
    least = min(least, _MOST_ERROR * usual_error)
    for lag in range(-_MOST_LAG, _MOST_LAG + 1):
        mismatch = _mismatch(row, lag)
        # Records from before a fault fit at any lag, so the earlier ones must have been wrong without it too.
        if mismatch < least and max(mismatch, usual_error) < _FITS * _scatter(row, abs(lag)):
            least = mismatch
            best = lag
    return best


@compiled(
    array(row_type(_COLUMNS)), array("i8"), array("i8"), array("f8"), array("f8"), scalar("f8"), array("?"), array("?")
)
def _follow(
    rows: np.ndarray,
    slot: np.ndarray,
    order: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    usual_error: float,
    is_shifted: np.ndarray,
    begins: np.ndarray,
) -> None:
    """``observed`` and ``expected`` are in that ``order`` of the records."""
    for at, record in enumerate(order):
        row = rows[slot[record]]
        if not np.isnan(expected[at]):
            row["newest"] = (row["newest"] + 1) % _KEPT
            row["ring"][0, row["newest"]] = observed[at]
            row["ring"][1, row["newest"]] = expected[at]
            if not row["lag"]:
                row["lag"] = _fitting_lag(row, usual_error)
                row["doubts"] = 0
                begins[record] = row["lag"] != 0
            elif _mismatch(row, row["lag"]) <= _STILL_FITS * _mismatch(row, 0):
                row["doubts"] = 0
            else:
                row["doubts"] += 1
                if row["doubts"] > _KEPT:
                    row["lag"] = 0
        is_shifted[record] = row["lag"] != 0
