"""One simulated flight of an airliner at 1 Hz. No real aircraft's data is in it.

The engine's readings follow from the thrust that balances drag and the force along the flight path. A longitudinal
accelerometer measures that force, so one that reads low makes the expected fuel flow too low, as in Kumar and
Srivastava's study. The constants are round figures for a narrow-body jet.

Tests rely on the order of the random draws: give anything new a generator of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

Columns = dict[str, np.ndarray]

FIELDS = (
    "fuel_flow",  # kg/h
    "airspeed",  # knots
    "altitude",  # feet
    "vertical_speed",  # feet a minute
    "longitudinal_accel",  # g
    "air_temperature",  # degrees Celsius
    "gross_weight",  # kg
    "fan_speed",  # percent
    "exhaust_temperature",  # degrees Celsius
    "oil_temperature",  # degrees Celsius
)

_GRAVITY = 9.81
_KNOT = 0.5144  # m/s
_FOOT = 0.3048  # m
_FREEZING = 273.15  # K
_SEA_LEVEL_TEMPERATURE = 288.15  # K
_WING_AREA = 123.0  # square metres
_TAXI_SECONDS = 60
_OIL_SECONDS = 150  # how long the oil takes to follow the engine


@dataclass(frozen=True)
class _Truth:
    """What really happens, second by second, in SI units."""

    phase_starts: np.ndarray  # of the climb, the cruise, the descent and the last taxi
    height: np.ndarray
    airspeed: np.ndarray
    temperature: np.ndarray
    mass: np.ndarray
    along_path: np.ndarray  # the force along the flight path, in g
    thrust: np.ndarray
    mach: np.ndarray


def fly(rng: np.random.Generator, engine_bias: float) -> Columns:
    """The FIELDS over 40 to 70 minutes: taxi, climb, cruise, descent, taxi. ``engine_bias`` is a share of the fuel."""
    truth = _simulate(rng)
    return _fuel_and_flight_readings(truth, rng, engine_bias) | _engine_readings(truth, rng.spawn(1)[0], engine_bias)


def _simulate(rng: np.random.Generator) -> _Truth:
    ceiling = rng.uniform(6500, 10500)
    speed = rng.uniform(205, 240)
    climb = ceiling / rng.uniform(9, 12)
    cruise = rng.uniform(900, 1900)
    descent = ceiling / rng.uniform(8, 10)
    phase_starts = np.cumsum([_TAXI_SECONDS, climb, cruise, descent])
    n = int(climb + cruise + descent + 2 * _TAXI_SECONDS)
    seconds = np.arange(n, dtype=float)

    height = _smooth(np.interp(seconds, phase_starts, [0, ceiling, ceiling, 0]) + 25 * _wander(rng, n, 120))
    airspeed = _smooth(np.interp(seconds, phase_starts, [85, speed, speed, 80]) + 3 * _wander(rng, n, 150))
    # The standard atmosphere, on a warmer or a colder day.
    temperature = _SEA_LEVEL_TEMPERATURE + rng.normal(0, 6) - 0.0065 * height
    density = 101325 * (1 - 2.2558e-5 * height) ** 5.2559 / (287.05 * temperature)
    mass = rng.uniform(54000, 70000) - 0.7 * seconds
    along_path = np.gradient(airspeed) / _GRAVITY + np.gradient(height) / airspeed
    pressure_force = density * airspeed**2 / 2 * _WING_AREA
    drag = 0.024 * pressure_force + 0.042 * (mass * _GRAVITY) ** 2 / pressure_force
    # In a steep descent the engines idle; they never pull backwards.
    thrust = np.logaddexp(0, (drag + mass * _GRAVITY * along_path) / 4000) * 4000
    mach = airspeed / np.sqrt(401.9 * temperature)
    return _Truth(phase_starts, height, airspeed, temperature, mass, along_path, thrust, mach)


def _fuel_and_flight_readings(truth: _Truth, rng: np.random.Generator, engine_bias: float) -> Columns:
    n = len(truth.height)
    seconds = np.arange(n, dtype=float)
    airborne = (seconds >= truth.phase_starts[0]) & (seconds < truth.phase_starts[-1])
    fuel = 520 + truth.thrust * 0.036 * (1 + 0.9 * truth.mach) * np.sqrt(truth.temperature / _SEA_LEVEL_TEMPERATURE)
    # The fuel flow is steadiest in the cruise.
    around_cruise = np.repeat(truth.phase_starts[1:3], 2) + np.array([-60, 60, -60, 60])
    roughness = np.interp(seconds, around_cruise, [0.022, 0.012, 0.012, 0.035])
    noise = roughness * (0.8 * _wander(rng, n, 12) + 0.6 * rng.standard_normal(n))
    return {
        "fuel_flow": np.where(airborne, fuel * (1 + engine_bias + rng.normal(0, 0.002) + noise), 600).round(1),
        "airspeed": np.where(airborne, truth.airspeed / _KNOT + rng.normal(0, 0.7, n), 15).round(1),
        "altitude": (truth.height / _FOOT + rng.normal(0, 8, n)).round(),
        "vertical_speed": (np.gradient(truth.height) / _FOOT * 60 + 40 * _wander(rng, n, 5)).round(),
        "longitudinal_accel": (truth.along_path + rng.normal(0, 0.0004, n)).round(5),
        "air_temperature": (truth.temperature - _FREEZING + rng.normal(0, 0.2, n)).round(1),
        "gross_weight": (truth.mass + rng.normal(0, 150) + rng.normal(0, 5, n)).round(),
    }


def _engine_readings(truth: _Truth, rng: np.random.Generator, engine_bias: float) -> Columns:
    n = len(truth.height)
    thin_air = np.exp(truth.height / 16_000)  # the same thrust takes more of the engine
    effort = truth.thrust * thin_air / 150_000
    fan = 24 + 70 * np.sqrt(effort + 0.02)
    air = truth.temperature - _FREEZING
    # An engine that burns more also runs hotter.
    exhaust = 400 + 380 * effort * (1 + engine_bias) + 1.2 * air
    settled_oil = 55 + 0.6 * fan + 0.25 * air
    keep = np.exp(-1 / _OIL_SECONDS)
    oil = lfilter([1 - keep], [1, -keep], settled_oil, zi=[keep * settled_oil[0]])[0]
    return {
        "fan_speed": (fan + 0.2 * _wander(rng, n, 10) + rng.normal(0, 0.15, n)).round(1),
        "exhaust_temperature": (exhaust + 2 * _wander(rng, n, 20) + rng.normal(0, 1.5, n)).round(),
        "oil_temperature": (oil + 0.3 * _wander(rng, n, 60) + rng.normal(0, 0.3, n)).round(1),
    }


def _wander(rng: np.random.Generator, n: int, seconds: float) -> np.ndarray:
    """Noise with a standard deviation of 1 that forgets over about ``seconds``."""
    keep = np.exp(-1 / seconds)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(n), zi=[keep * rng.standard_normal()])[0]


def _smooth(values: np.ndarray, seconds: int = 40) -> np.ndarray:
    kernel = np.hanning(2 * seconds + 1)
    return np.convolve(np.pad(values, seconds, "edge"), kernel / kernel.sum(), "valid")
