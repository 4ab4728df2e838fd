"""Each unit's lasting offset from the fleet.

Without offsets, a learner uses the features to recognise units, and its predictions are the noisier for it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from monitor.stats.runs import Runs
from monitor.stats.spread import fleet_sd, outlying
from monitor.training.faulty_units import FEWEST_UNITS
from monitor.training.robust_fit import RobustFit
from monitor.training.training_set import TrainingSet

_FEWEST_RECORDS = 16  # of a unit whose offset is kept
_MANY_UNITS = 20  # on 4 and on 9 single flights, offsets of up to twice the noise made new flights' intervals worse
_MISFIT_SHARE = 0.1  # of what their conditions make units differ by: a first fit may well be off by so much
_ORDINARY = 3.0  # standard deviations of the fleet's offsets
_SMALLEST_SPREAD = 0.1  # of the median noise: however alike the units are, an offset this small is ordinary
_TAIL = 0.1  # the alpha at which the spread for new units is matched; a smaller one would rest on a single unit


@dataclass(frozen=True)
class Offsets:
    by_name: dict[str, float]  # the ordinary ones, which scoring absorbs
    uncertainty: float  # the standard deviation by which a later cycle misses its unit's offset more than these did
    of_record: np.ndarray  # taken out of each reading before the fit, with its slopes, be it ordinary or not
    ordinary: np.ndarray  # for each record, whether its unit is in ``by_name``

    @classmethod
    def none(cls, n_records: int) -> "Offsets":
        return cls({}, 0.0, np.zeros(n_records), np.zeros(n_records, bool))

    def __getitem__(self, rows: np.ndarray) -> "Offsets":
        return Offsets(self.by_name, self.uncertainty, self.of_record[rows], self.ordinary[rows])

    def usual_records(self) -> np.ndarray:
        """A mask of the records that intervals should cover: those of ordinary units, or all if there are none."""
        return self.ordinary if self.ordinary.any() else ~self.ordinary


def estimate_offsets(data: TrainingSet, fit: RobustFit) -> Offsets:
    """Offsets from the median unit, shrunk as far as the two halves of each unit's history disagree about them."""
    units = Runs(data.rows["unit"])
    known = units.sizes >= _FEWEST_RECORDS
    if not known.any() or _mere_glimpses(data, units):
        return Offsets.none(len(data))
    limit = np.quantile(np.abs(fit.scaled), 0.99)  # what screening has spared must not drag a mean
    residual = fit.offset - fit.by_slopes + fit.noise * np.clip(fit.scaled, -limit, limit)
    weight = fit.noise**-2
    levels = units.means(residual, weight)
    levels -= np.median(levels[known])

    later = _later_half(data, units)
    with np.errstate(invalid="ignore"):  # a unit with one record has one half
        differences = (units.means(residual, weight * later) - units.means(residual, weight * ~later))[known]
    typical_size = np.median(units.sizes[known])
    # Each half has twice the variance of the whole, so their difference has twice its standard deviation.
    error_sd = fleet_sd(np.concatenate([differences, -differences])) / 2
    error_variance = error_sd**2 * np.maximum(typical_size / units.sizes, 1.0)
    spread = fleet_sd(levels[known]) if known.sum() >= FEWEST_UNITS else float(np.abs(levels[known]).max())
    noise = float(np.median(fit.noise))
    # Within one cycle, a unit's offset can't be told from that day's conditions, which the function should learn.
    # That is the likelier the fewer the units are, and the more their conditions differ, as just after a drift.
    cycles_of_unit = np.bincount(data.rows["unit"][Runs(data.occasions()).first])[units.keys]
    conditions = fleet_sd(units.means(data.observed - fit.residual)[known])
    by_conditions = max(noise, noise * _MANY_UNITS / known.sum(), _MISFIT_SHARE * conditions)
    if np.median(cycles_of_unit[known]) < 2 and spread < by_conditions:
        return Offsets.none(len(data))
    # What lies far beyond the error is real, however alike the other units are.
    lasting = np.maximum(max(spread**2 - error_sd**2, 0.0), levels**2 - _ORDINARY**2 * error_variance)
    trust = lasting / np.maximum(lasting + error_variance, 1e-300)
    offsets = trust * levels

    least_spread = max(spread, error_sd, _SMALLEST_SPREAD * noise)
    ordinary = known & (fit.has_kinds(units) | ~outlying(np.abs(offsets) / least_spread, _ORDINARY))
    uncertainty = float(np.sqrt(2 * np.median(trust[known])) * error_sd)
    names = [data.units[code] for code in units.keys[ordinary]]
    by_name = dict(zip(names, offsets[ordinary].tolist(), strict=True))
    return Offsets(by_name, uncertainty, units.spread(offsets) + fit.by_slopes, units.spread(ordinary))


def new_unit_sd(offsets: Offsets, residual: np.ndarray, scale: np.ndarray) -> float:
    """The standard deviation to allow for the offset of a unit that the fit has not seen.

    ``residual`` is held out and has the offsets taken out, and ``scale`` is its noise scale. The result widens the
    intervals until, with the offsets put back, they miss as many records as before.
    """
    if not offsets.ordinary.any():
        return 0.0
    half_width = scale * np.quantile(np.abs(residual) / scale, 1 - _TAIL)
    lacking = ((residual + offsets.of_record) ** 2 - half_width**2)[offsets.ordinary]
    matched = np.sqrt(max(np.quantile(lacking, 1 - _TAIL), 0.0)) / ndtri(1 - _TAIL / 2)
    return float(matched)


def _mere_glimpses(data: TrainingSet, units: Runs) -> bool:
    """A huge fleet's sample has a stretch or two of each unit, which tell of its conditions and not of the unit."""
    stretches = data.stretches()
    return bool(np.median(stretches[units.last] - stretches[units.first]) < 2 and len(data) < data.records_sent() / 2)


def _later_half(data: TrainingSet, units: Runs) -> np.ndarray:
    """A mask of about the later half of each unit's records. It starts with a cycle if one starts near the middle."""
    place = (units.counted_from(0) + 0.5) / units.spread(units.sizes)
    cycles = Runs(data.occasions())
    by_cycle = cycles.spread(cycles.means(place)) > 0.5
    share = units.spread(units.means(by_cycle.astype(float)))
    return np.where((share > 0.2) & (share < 0.8), by_cycle, place > 0.5)
