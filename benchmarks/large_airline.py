"""A simulated airline of the size of Kumar and Srivastava's study: each aircraft flies one short flight a day.

Fuel flow depends on five conditions that differ from flight to flight. What they do not explain is each aircraft's
lasting offset, each flight's own, and noise that is much the same from one second to the next.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from monitor.ingest.batch import Batch
from monitor.settings import Settings

FEATURES = ["altitude", "mach", "air_temperature", "acceleration", "weight"]
SETTINGS = Settings(records={"unit": "tail", "time": "time"}, targets=[{"name": "fuel_flow", "features": FEATURES}])
START = 1_767_225_600.0  # 2026-01-01
DAY = 86_400

_AIRCRAFT_SD = 0.012  # these three are shares of the fuel flow
_FLIGHT_SD = 0.006
_NOISE_SD = 0.013
_NOISE_CORRELATION = 0.95
_FUEL_PER_G = 4.0  # the share of fuel flow that an acceleration of one g would take
_CRUISE_SECONDS = (8 * 60, 14 * 60)
_FEET_A_SECOND = 25  # of a climb or a descent
_LAPSE_RATE = 0.00198  # degrees a foot


@dataclass(frozen=True)
class _Days:
    day: Callable[[int], Batch]
    days: range

    def __iter__(self) -> Iterator[Batch]:
        return map(self.day, self.days)


@dataclass(frozen=True)
class LargeAirline:
    """The faults map an aircraft's number to the first day of the fault, and its size as a share of fuel flow."""

    seed: int = 0
    aircraft: int = 330
    records: int = 1200  # of a flight, at 1 Hz
    degrees_of_freedom: float = 4  # of the flights' offsets
    thirsty: dict[int, tuple[int, float]] = field(default_factory=dict)
    low_accelerometers: dict[int, tuple[int, float]] = field(default_factory=dict)
    lasting_errors: dict[int, float] = field(default_factory=dict)  # shares of fuel flow that were always there
    first_days: dict[int, int] = field(default_factory=dict)  # of the aircraft that join the fleet later
    level_cruise: bool = False  # flights climb, cruise at exactly one altitude and air temperature, and descend

    @property
    def tails(self) -> np.ndarray:
        return np.array([f"N{number:03d}" for number in range(self.aircraft)], object)

    def days(self, days: range) -> Iterable[Batch]:
        """They are made when they are needed, and can be gone through again."""
        return _Days(self.day, days)

    def day(self, day: int) -> Batch:
        """That day's flights, one after another. It is the same whatever other days are asked for."""
        rng = np.random.default_rng([self.seed, day + 1])
        columns = self._conditions(rng)
        if self.level_cruise:
            columns |= self._with_level_cruise(columns, rng)
        columns["fuel_flow"] = _fuel_flow(columns) * (1 + self._errors(rng))
        for number, size in self.lasting_errors.items():
            columns["fuel_flow"][number] *= 1 + size
        for number, (first_day, size) in self.thirsty.items():
            columns["fuel_flow"][number] *= 1 + size * (day >= first_day)
        for number, (first_day, size) in self.low_accelerometers.items():
            columns["acceleration"][number] -= size / _FUEL_PER_G * (day >= first_day)
        departures = START + day * DAY + rng.integers(6 * 3600, 20 * 3600, (self.aircraft, 1))
        count = self.aircraft * self.records
        flights = Batch(
            unit=self.tails.repeat(self.records),
            group=np.full(count, "", object),
            time=(departures + np.arange(self.records)).ravel(),
            cycle=np.zeros(count, np.int64),
            values=np.column_stack([columns[name].ravel() for name in SETTINGS.fields]),
            position=np.arange(count),
            element=np.full(count, -1),
        )
        has_joined = np.array([day >= self.first_days.get(number, day) for number in range(self.aircraft)])
        return flights if has_joined.all() else flights[has_joined.repeat(self.records)]

    def _conditions(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Each has shape (aircraft, record)."""
        each_flight = (self.aircraft, 1)
        altitude = rng.uniform(28_000, 39_000, each_flight) + 400 * self._wander(rng, 0.998)
        mach = rng.uniform(0.72, 0.82, each_flight) + 0.006 * self._wander(rng, 0.995)
        air_temperature = 15 - _LAPSE_RATE * altitude + rng.normal(0, 5, each_flight) + 0.4 * self._wander(rng, 0.99)
        return {
            "altitude": altitude,
            "mach": mach,
            "air_temperature": air_temperature,
            "acceleration": 0.008 * self._wander(rng, 0.98),
            "weight": rng.uniform(55_000, 72_000, each_flight) - 0.7 * np.arange(self.records),
        }

    def _with_level_cruise(self, conditions: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Such flights' altitude and air temperature. In the cruise they stand still, as coarse sensors do."""
        cruise_seconds = rng.integers(*_CRUISE_SECONDS, (self.aircraft, 1), endpoint=True)
        from_the_middle = np.abs(np.arange(self.records) - self.records / 2)
        feet_below = _FEET_A_SECOND * np.maximum(from_the_middle - cruise_seconds / 2, 0)
        return {
            "altitude": conditions["altitude"][:, :1] - feet_below,
            "air_temperature": conditions["air_temperature"][:, :1] + _LAPSE_RATE * feet_below,
        }

    def _errors(self, rng: np.random.Generator) -> np.ndarray:
        each_flight = (self.aircraft, 1)
        lasting = np.random.default_rng([self.seed, 0]).normal(0, _AIRCRAFT_SD, each_flight)
        freedom = self.degrees_of_freedom
        flights = rng.standard_t(freedom, each_flight) * np.sqrt(1 - 2 / freedom)
        return lasting + _FLIGHT_SD * flights + _NOISE_SD * self._wander(rng, _NOISE_CORRELATION)

    def _wander(self, rng: np.random.Generator, correlation: float) -> np.ndarray:
        """Noise with a standard deviation of 1, shape (aircraft, record)."""
        start = correlation * rng.standard_normal((self.aircraft, 1))
        steps = rng.standard_normal((self.aircraft, self.records))
        return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], steps, zi=start)[0]

    def tables(self, days: Iterable[int]) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each day's records, with a name for its file."""
        for day in days:
            batch = self.day(day)
            columns = {"tail": pd.Categorical(batch.unit), "time": batch.time}
            columns |= dict(zip(SETTINGS.fields, batch.values.T.astype(np.float32), strict=True))
            yield f"day-{day:03d}", pd.DataFrame(columns)

    def write(self, directory: Path, days: Iterable[int]) -> None:
        """A Parquet file for each day."""
        directory.mkdir(parents=True, exist_ok=True)
        for name, table in self.tables(days):
            table.to_parquet(directory / f"{name}.parquet", index=False, use_dictionary=["tail"])


def with_faults(seed: int = 0, aircraft: int = 330, first_day: int = 30) -> LargeAirline:
    """From ``first_day``, two accelerometers read low. Ten days later, ten aircraft begin to burn 1.5% more."""
    thirsty = dict.fromkeys(range(10, 20), (first_day + 10, 0.015))
    return LargeAirline(seed, aircraft, thirsty=thirsty, low_accelerometers=dict.fromkeys((1, 2), (first_day, 0.08)))


def _fuel_flow(conditions: dict[str, np.ndarray]) -> np.ndarray:
    """In kg/h."""
    thin_air = np.exp(-(conditions["altitude"] - 35_000) / 45_000)
    speed = (conditions["mach"] / 0.78) ** 1.6
    warmth = np.sqrt((conditions["air_temperature"] + 273) / 219)
    load = (conditions["weight"] / 64_000) ** 0.7
    return 2400 * thin_air * speed * warmth * load * (1 + _FUEL_PER_G * conditions["acceleration"])
