"""A simulated fleet of airliners, and the faults that can be injected into its readings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from monitor.ingest.batch import Batch
from monitor.settings import Settings
from monitor.simulate.flight import Columns, fly

CONFIG = Path(__file__).with_name("demo.toml")
START = 1_767_225_600.0  # 2026-01-01
ACCELEROMETER_ERROR = -0.012  # g; its normal range is about 0.15 g wide

Fault = Callable[[int, Columns], None]  # changes the readings of the aircraft with this number in place

_ENGINE_SPREAD = 0.003  # how much healthy engines differ in fuel flow
_LONGEST_FLIGHT = 4000  # seconds, roughly; the first departures are spread over it
_TURNAROUND = (300, 900)  # seconds


def tail(number: int) -> str:
    return f"SIM{number:03d}"


def sensor_errors(errors: dict[int, tuple[str, float]]) -> Fault:
    """``errors`` has, by the number of the aircraft, a field and what is added to it."""

    def fault(number: int, readings: Columns) -> None:
        if number in errors:
            field, error = errors[number]
            readings[field] += error

    return fault


def low_accelerometer(*numbers: int) -> Fault:
    return sensor_errors(dict.fromkeys(numbers, ("longitudinal_accel", ACCELEROMETER_ERROR)))


@dataclass
class _Aircraft:
    rng: np.random.Generator
    engine_bias: float
    departure: float
    flights: int = 0
    readings: Columns | None = None  # of the flight under way

    def fly_between(self, start: float, end: float) -> Iterator[Columns]:
        """The readings of each flight in that time, with the columns "time" and "flight"."""
        while self.departure < end:
            if self.readings is None:
                self.readings = fly(self.rng, self.engine_bias)
                self.flights += 1
            length = len(self.readings["fuel_flow"])
            rows = np.arange(max(0, int(start - self.departure)), min(length, int(end - self.departure)))
            part = {name: column[rows] for name, column in self.readings.items()}
            yield part | {"time": self.departure + rows, "flight": np.full(len(rows), self.flights)}
            if self.departure + length > end:
                return
            self.departure += length + self.rng.integers(*_TURNAROUND)
            self.readings = None


class Airline:
    """Every aircraft flies one flight after another, with a turnaround between them. Each has a small bias."""

    def __init__(
        self, settings: Settings, size: int, seed: int, fault: Fault | None = None, start: float = START
    ) -> None:
        self.fault = fault
        self.time = start
        self._fields = settings.fields
        self._fleet = [
            _Aircraft(rng, rng.normal(0, _ENGINE_SPREAD), start - rng.integers(_LONGEST_FLIGHT))
            for rng in np.random.default_rng(seed).spawn(size)
        ]

    def advance(self, seconds: int) -> Batch:
        """The records of the next ``seconds``, in time order."""
        start = self.time
        self.time += seconds
        # The first entries give the types when every aircraft is on the ground.
        units = [np.empty(0, object)]
        flights = [np.empty(0, int)]
        times = [np.empty(0)]
        values = [np.empty((0, len(self._fields)))]
        for number, aircraft in enumerate(self._fleet):
            for part in aircraft.fly_between(start, self.time):
                if self.fault:
                    self.fault(number, part)
                units.append(np.array([tail(number)], object).repeat(len(part["time"])))
                flights.append(part["flight"])
                times.append(part["time"])
                values.append(np.column_stack([part[name] for name in self._fields]))
        time = np.concatenate(times)
        order = np.argsort(time, kind="stable")
        return Batch(
            unit=np.concatenate(units)[order],
            group=np.full(len(time), "", object),
            time=time[order],
            cycle=np.concatenate(flights)[order],
            values=np.concatenate(values)[order],
            position=np.arange(len(time)),
            element=np.full(len(time), -1),
        )

    def batches(self, hours: float, seconds: int = 300) -> Iterator[Batch]:
        return (self.advance(seconds) for _ in range(round(hours * 3600 / seconds)))
