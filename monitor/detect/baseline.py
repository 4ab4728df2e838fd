"""What healthy units look like to every test. calibration.py measures it, and it is stored with the model."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
from scipy.special import ndtri

from monitor.detect.sudden import SHAPE, TO_PERIOD
from monitor.fleet.records import RECORDS_IN_A_SPAN
from monitor.fleet.ticks import moment_length, span_length
from monitor.ledger.blocks import BLOCK_RECORDS
from monitor.ledger.entries import MOST_ENTRIES
from monitor.settings import Settings, Verdicts
from monitor.stats.tails import CHANCES, limit_at

_TREND_SHARE = 0.7  # of a series' false alarms; the sudden test has the rest
_WINDOWS_COUNT_AS = 8  # independent tests; the 32 overlap
_ODD_FLEET_CHANCE = 0.05  # that some sound unit is called odd; it is no hourly rate, since an offset is drawn once
_FEWEST_UNITS = 20  # that a fleet is taken to have, since more may come
_LEAST_CALM_BLOCKS = 32  # whatever verdicts.clear_after is: a fault of a turbine may hide for a calm day
_CONFIRMING_MOMENTS = 3  # by then a sudden fault's size is known, and whether the fleet shares it

# One series of one unit in a closed period. Limits are measured on these.
PERIOD = np.dtype(
    [
        ("unit", "<i4"),
        ("series", "<i4"),  # its place in SERIES
        ("time", "<f8"),  # of its start
        *((name, "<f4") for name in ("blocks", "counted", "precision", "mean", "fleet_mean")),  # as in entries.py
        ("fleet_day", "<f4"),  # the units' median on its day, or NaN
        ("error", "<f4"),  # the mean, less what the fleet explains
        ("normal", "<f4"),  # the unit's before it, or NaN; the fleet's during an alarm against the fleet
        ("reach", "<f4"),  # how far from that a healthy period like this gets
        ("healthy", "<f4"),  # 1 if this series had no alarm in it, and no drift
        ("peaks", "<f4", SHAPE),  # this and the next are as in sudden.py; NaN where one was not measured
        ("fleet_peak", "<f4"),
    ]
)

_AS_IN_NORMS = (
    *("noise_scale", "scatter", "usual_roughness", "period_sd", "usual_blocks", "half_blocks"),
    *("usual_weight", "weather", "alone", "drift"),
)
LIMITS = np.dtype(
    [
        *((name, "f8") for name in _AS_IN_NORMS),
        ("least", "f8", (2,)),
        ("sudden", "f8", SHAPE),
        ("trend", "f8", (MOST_ENTRIES,)),
        ("trend_chance", "f8"),  # that a healthy period passes one of those
        ("offset", "f8"),  # for a unit's lasting offset from the fleet
        ("new_offset", "f8"),  # the part of that which the sudden limits do not allow for already
        ("calm_blocks", "f8"),
        ("confirming_blocks", "f8"),
    ]
)


@dataclass(frozen=True)
class Norms:
    """What one series looks like in health, in its own units and at a precision of 1. The defaults raise no alarm."""

    normals: np.ndarray  # (unit,), as are the next three
    normal_weights: np.ndarray  # 0 for a unit that is not known
    wanders: np.ndarray
    carried: np.ndarray  # how far retraining has moved the unit's predictions so far: see succession.py
    noise_scale: float = 1.0  # the typical one
    centre: float = 0.0  # what the median unit reads
    least: tuple[float, float] = (0.0, 0.0)  # the smallest rise and fall that matter
    scatter: float = np.inf  # of single blocks around their unit's level
    usual_roughness: float = np.inf  # that healthy units reach
    period_sd: float = np.inf  # of a period of the usual length, around its unit's normal
    usual_blocks: float = 1e9
    half_blocks: float = 0.0  # as in period_weight
    unit_sd: float = np.inf  # of the lasting offsets, widened where units are few
    usual_weight: float = np.inf  # that those offsets rest on
    offsets_measured: bool = True  # False if units had too few periods to tell their offsets from their periods'
    weather: float = 0.0  # the most that units ordinarily share; 0 if they do not move together
    alone: float = 1.0  # how many times more a period varies while that is not taken off
    drift: float = np.inf  # what most units must be off by together
    sudden: np.ndarray = field(default_factory=lambda: np.full((*SHAPE, len(CHANCES)), np.inf))  # for each of CHANCES
    # For each window: how much more its mean varies than that of independent periods.
    trend_spreads: np.ndarray = field(default_factory=lambda: np.ones(MOST_ENTRIES))
    raised: tuple[float, float] = (1.0, 1.0)  # the factors on the sudden and the trend limits: see calibration.py
    # (unit,): how far 95% of its periods stay from its normal, whatever their precision. NaN or empty if not measured.
    wander_sizes: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def drift_limit(self) -> float:
        """``drift`` in noise scales, which the fleet's readings are in."""
        return self.drift / self.noise_scale

    def limits(self, chance: float, share: float) -> np.ndarray:
        """One entry of LIMITS, but for the waits. ``chance`` is that of a false diagnosis in a period.

        This series gets that ``share`` of it.
        """
        limits = np.zeros(1, LIMITS)
        for name in (*_AS_IN_NORMS, "least"):
            limits[name] = getattr(self, name)
        # Averages of several lengths mostly pass their limits together, so only the references count as several tests.
        limits["sudden"] = self.raised[0] * limit_at(self.sudden, (1 - _TREND_SHARE) * share * chance / 2)
        if not self.offsets_measured:  # the limits against the normal are then so wide that they use up no chance
            limits["sudden"][:, TO_PERIOD] = self.raised[0] * limit_at(self.sudden[TO_PERIOD], share * chance)
        limits["trend_chance"] = min(_TREND_SHARE * share * chance, 0.5)
        standard_errors = -ndtri(limits["trend_chance"][0] / 2 / _WINDOWS_COUNT_AS)
        limits["trend"] = self.raised[1] * standard_errors * self.trend_spreads * self.period_sd
        units = max(int(np.count_nonzero(self.normal_weights)), _FEWEST_UNITS)
        limits["offset"] = -ndtri(share * _ODD_FLEET_CHANCE / units / 2) * self.unit_sd
        limits["new_offset"] = limits["offset"] if self.offsets_measured else 0.0
        return limits


@dataclass(frozen=True)
class Baseline:
    units: list[str]  # that the arrays of the Norms are for
    fleet_size: int
    cadence: float  # the usual seconds between a unit's records
    series: dict[str, Norms]  # by name; a series without an entry raises no alarm
    still_limits: np.ndarray  # (field,): as in stuck.py
    smallest_step: float  # as in series.py
    model_error: float  # of a block that the model has not seen
    by_day: bool = False  # as in cut_periods
    unlike: bool = False  # units are not compared with the fleet
    steady_scale: bool = False  # every block has a precision of 1; only in models of earlier releases
    lineage: int = 0  # the stamp of the first model, if this one was retrained from that
    # The healthy PERIODs behind the limits: a bounded part of them, for retraining, and how many there were in all.
    periods: np.ndarray = field(default_factory=lambda: np.zeros(0, PERIOD))
    period_count: int = 0
    hours: float = 0.0
    period_blocks: float = 1.0  # their mean length

    @cached_property
    def stamp(self) -> int:
        level = self.series["level"]
        content = np.concatenate([[level.centre, level.noise_scale, self.model_error], level.normals])
        return int(blake2b(content.tobytes(), digest_size=7).hexdigest(), 16)

    @cached_property
    def moment(self) -> float:
        return moment_length(self.cadence)

    @cached_property
    def span(self) -> float:
        return span_length(self.moment)

    @property
    def drawn_share(self) -> float:
        """Of the fleet's records, for its sample."""
        return min(RECORDS_IN_A_SPAN * self.cadence / self.span / max(self.fleet_size, 1), 1.0)

    @cached_property
    def index_of(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.units)}

    @property
    def was_raised(self) -> bool:
        return any(max(norms.raised) > 1 for norms in self.series.values())

    def places_of(self, units: list[str]) -> np.ndarray:
        """-1 for a unit that is not among the ``units``."""
        return np.array([self.index_of.get(name, -1) for name in units], np.int64)

    def knows(self, unit: str) -> bool:
        """Whether it holds the unit's normal."""
        return unit in self.index_of and bool(self.series["level"].normal_weights[self.index_of[unit]])

    def aimed_rate(self, settings: Settings) -> float:
        """False diagnoses in 1,000 unit-hours: the setting's, unless that is far below what the history can show.

        Limits far beyond all that was seen would be guesses, and blind. A setting below the default still raises them.
        """
        asked = settings.verdicts.false_per_1000_hours
        strictness = min(asked / Verdicts().false_per_1000_hours, 1.0)
        times_rarer = max(self.period_count / 5, 3)  # than once in the history; more periods show the tail better
        return max(asked, strictness * 1000 / self.hours / times_rarer) if self.hours else asked

    def calm_blocks(self, settings: Settings) -> float:
        """The least calm that ends an alarm."""
        return max(settings.verdicts.clear_after / self.cadence / BLOCK_RECORDS, _LEAST_CALM_BLOCKS)

    @cached_property
    def _known_limits(self) -> dict[Any, np.ndarray]:
        return {}

    def limits(self, name: str, share: float, settings: Settings) -> np.ndarray:
        """LIMITS for the series of that name, which gets a ``share`` of its target's false alarms."""
        key = (name, settings.verdicts.false_per_1000_hours, settings.verdicts.clear_after, len(settings.targets))
        if key not in self._known_limits:
            block_seconds = BLOCK_RECORDS * self.cadence
            chance = self.aimed_rate(settings) / 1000 * self.period_blocks * block_seconds / 3600
            limits = self.series[name].limits(chance, share / len(settings.targets))
            limits["calm_blocks"] = self.calm_blocks(settings)
            limits["confirming_blocks"] = _CONFIRMING_MOMENTS * max(round(self.moment / block_seconds), 1)
            self._known_limits[key] = limits
        return self._known_limits[key]
