"""A simulated fleet of airliners at 1 Hz. No real aircraft's data is in it.

Fuel flow follows from the thrust that balances drag and the force along the flight path. A longitudinal accelerometer
measures that force, so one that reads low makes the expected fuel flow too low, as in Kumar and Srivastava's study.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from monitor.ingest.batch import Batch
from monitor.settings import Settings

CONFIG = Path(__file__).with_name("demo.toml")
START = 1_767_225_600.0  # 2026-01-01
ACCELEROMETER_ERROR = -0.012  # g; its normal range is about 0.15 g wide

Columns = dict[str, np.ndarray]
Fault = Callable[[int, Columns], None]  # changes the readings of the aircraft with this number in place

_GRAVITY = 9.81
_KNOT, _FOOT = 0.5144, 0.3048
_WING_AREA = 123.0


def tail(number: int) -> str:
    return f"SIM{number:03d}"


def low_accelerometer(*numbers: int) -> Fault:
    def fault(number: int, readings: Columns) -> None:
        if number in numbers:
            readings["longitudinal_accel"] += ACCELEROMETER_ERROR

    return fault


def _wander(rng: np.random.Generator, n: int, seconds: float) -> np.ndarray:
    """Noise with a standard deviation of 1 that forgets over about ``seconds``."""
    keep = np.exp(-1 / seconds)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(n), zi=[keep * rng.standard_normal()])[0]


def fly(rng: np.random.Generator, engine_bias: float) -> Columns:
    """One flight of 40 to 70 minutes: taxi, climb, cruise, descent, taxi."""
    ceiling, speed = rng.uniform(6500, 10500), rng.uniform(205, 240)
    climb, cruise, descent = ceiling / rng.uniform(9, 12), rng.uniform(900, 1900), ceiling / rng.uniform(8, 10)
    t = np.arange(int(climb + cruise + descent + 120), dtype=float)
    n, marks = len(t), np.cumsum([60, climb, cruise, descent])

    def smooth(values: np.ndarray, seconds: int) -> np.ndarray:
        kernel = np.hanning(2 * seconds + 1)
        return np.convolve(np.pad(values, seconds, "edge"), kernel / kernel.sum(), "valid")

    height = smooth(np.interp(t, marks, [0, ceiling, ceiling, 0]) + 25 * _wander(rng, n, 120), 40)
    airspeed = smooth(np.interp(t, marks, [85, speed, speed, 80]) + 3 * _wander(rng, n, 150), 40)
    temperature = 288.15 + rng.normal(0, 6) - 0.0065 * height
    density = 101325 * (1 - 2.2558e-5 * height) ** 5.2559 / (287.05 * temperature)
    mass = rng.uniform(54000, 70000) - 0.7 * t
    along_path = np.gradient(airspeed) / _GRAVITY + np.gradient(height) / airspeed
    pressure_force = density * airspeed**2 / 2 * _WING_AREA
    drag = 0.024 * pressure_force + 0.042 * (mass * _GRAVITY) ** 2 / pressure_force
    thrust = np.logaddexp(0, (drag + mass * _GRAVITY * along_path) / 4000) * 4000
    mach = airspeed / np.sqrt(401.9 * temperature)
    fuel = 520 + thrust * 0.036 * (1 + 0.9 * mach) * np.sqrt(temperature / 288.15)
    roughness = np.interp(t, np.repeat(marks[1:3], 2) + np.array([-60, 60, -60, 60]), [0.022, 0.012, 0.012, 0.035])
    noise = roughness * (0.8 * _wander(rng, n, 12) + 0.6 * rng.standard_normal(n))
    airborne = (t >= marks[0]) & (t < marks[-1])
    return {
        "fuel_flow": np.where(airborne, fuel * (1 + engine_bias + rng.normal(0, 0.002) + noise), 600).round(1),
        "airspeed": np.where(airborne, airspeed / _KNOT + rng.normal(0, 0.7, n), 15).round(1),
        "altitude": (height / _FOOT + rng.normal(0, 8, n)).round(),
        "vertical_speed": (np.gradient(height) / _FOOT * 60 + 40 * _wander(rng, n, 5)).round(),
        "longitudinal_accel": (along_path + rng.normal(0, 0.0004, n)).round(5),
        "air_temperature": (temperature - 273.15 + rng.normal(0, 0.2, n)).round(1),
        "gross_weight": (mass + rng.normal(0, 150) + rng.normal(0, 5, n)).round(),
    }


@dataclass
class _Aircraft:
    rng: np.random.Generator
    engine_bias: float
    departure: float
    flights: int = 0
    readings: Columns | None = None


class Airline:
    """Every aircraft flies one flight after another, with a turnaround between them. Each has a small bias."""

    def __init__(
        self, settings: Settings, size: int, seed: int, fault: Fault | None = None, start: float = START
    ) -> None:
        self.fault, self.time = fault, start
        self._fields = settings.fields
        generators = np.random.default_rng(seed).spawn(size)
        self._fleet = [_Aircraft(rng, rng.normal(0, 0.003), start - rng.integers(4000)) for rng in generators]

    def advance(self, seconds: int) -> Batch:
        """The records of the next ``seconds``, in time order."""
        end, numbers, flights, times, values = self.time + seconds, [], [], [], []
        for number, aircraft in enumerate(self._fleet):
            while aircraft.departure < end:
                if aircraft.readings is None:
                    aircraft.readings, aircraft.flights = fly(aircraft.rng, aircraft.engine_bias), aircraft.flights + 1
                length = len(aircraft.readings["fuel_flow"])
                rows = np.arange(
                    max(0, int(self.time - aircraft.departure)), min(length, int(end - aircraft.departure))
                )
                part = {name: column[rows] for name, column in aircraft.readings.items()} | {
                    "time": aircraft.departure + rows
                }
                if self.fault:
                    self.fault(number, part)
                numbers.append(np.full(len(rows), number))
                flights.append(np.full(len(rows), aircraft.flights))
                times.append(part["time"])
                values.append(np.column_stack([part[name] for name in self._fields]))
                if aircraft.departure + length > end:
                    break
                aircraft.departure, aircraft.readings = (
                    aircraft.departure + length + aircraft.rng.integers(300, 900),
                    None,
                )
        self.time = end
        time = np.concatenate([np.empty(0), *times])
        order, n = np.argsort(time, kind="stable"), len(time)
        names = np.array([tail(number) for number in range(len(self._fleet))], object)
        owner, flight = (np.concatenate([np.empty(0, int), *parts])[order] for parts in (numbers, flights))
        readings = np.concatenate([np.empty((0, len(self._fields))), *values])[order]
        return Batch(names[owner], np.full(n, "", object), time[order], flight, readings, np.arange(n), np.full(n, -1))

    def batches(self, hours: float, seconds: int = 300) -> Iterator[Batch]:
        return (self.advance(seconds) for _ in range(round(hours * 3600 / seconds)))
