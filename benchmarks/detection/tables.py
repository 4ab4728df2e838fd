"""The tables of results: for each, a function from a seed to its figures, and what to print of them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.detection import large_fleets, noise_forecasts, simulated, streamed
from benchmarks.locations import ROOT, SUMMER
from benchmarks.papers import kumar
from benchmarks.scoreboard.cache import Cache
from benchmarks.scoreboard.commands import Run, Source
from benchmarks.scoreboard.tasks import piston, wind

HISTORY_DAYS = (3, 10, 30, 100)


@dataclass(frozen=True)
class Row:
    key: str  # of the figure
    name: str
    target: str = ""


@dataclass(frozen=True)
class Table:
    title: str
    figures: Callable[[int], dict]
    rows: list[Row]


def _flat(parts: dict[object, dict]) -> dict:
    return {f"{part} {name}": value for part, own in parts.items() for name, value in own.items()}


def _histories(seed: int) -> dict:
    return _flat({days: large_fleets.with_history(seed, days) for days in HISTORY_DAYS})


def _healthy_fleets(seed: int) -> dict:
    site = simulated.healthy_turbines(simulated.TURBINES, 20, seed, 540)
    return {
        "gaussian": large_fleets.healthy_airline(seed, 200)["false"],
        "heavy": large_fleets.healthy_airline(seed, 4)["false"],
        "turbines": site["Verdicts"],
    }


def _noise(seed: int) -> dict:
    with TemporaryDirectory() as scratch:
        run = Run(Cache(Path(scratch)), Source(ROOT), seed)
        scored = {
            "piston": run.score("", piston.fitted(run), piston.HISTORY + piston.RECENT, records=True),
            "turbines": run.score("", wind.fitted(run), [SUMMER], records=True),
        }
        return _flat({name: noise_forecasts.figures(own.records) for name, own in scored.items()})


def _unit_cube(seed: int) -> dict:
    rates = np.mean([kumar.five_inputs("MLP", "calibrated", 4 * seed + sample)[1] for sample in range(4)], axis=0)
    return {str(alpha): float(rate) for alpha, rate in zip(kumar.ALPHAS, rates, strict=True)}


def _noise_rows(prefix: str, name: str) -> list[Row]:
    return [
        Row(f"{prefix}{ahead} {key}", f"{name}, {ahead} ahead: {meaning}")
        for ahead in noise_forecasts.AHEAD
        for key, meaning in noise_forecasts.FIGURES.items()
    ]


TABLES = {
    "history": Table(
        "A healthy month of the large airline, after more and more history",
        _histories,
        [
            Row(f"{days} {key}", f"{days} days: {name}", target)
            for key, name, target in (
                ("noticed", "smallest noticed error, kg/h", "falling"),
                ("false", "false diagnoses", ""),
            )
            for days in HISTORY_DAYS
        ],
    ),
    "kafka": Table(
        "Sixty aircraft of the large airline through Kafka, with a kill and weekly retraining",
        streamed.through_kafka,
        [
            Row("false", "False diagnoses", "as from files"),
            Row("files false", "The same from files"),
            Row("thirsty", "Thirsty aircraft found, of 10"),
            Row("files thirsty", "The same from files"),
            Row("models", "Models promoted / fitted"),
        ],
    ),
    "healthy": Table(
        "False diagnoses in simulated healthy fleets",
        _healthy_fleets,
        [
            Row("gaussian", "Gaussian flights; the setting allows 25", "8 to 50"),
            Row("heavy", "Heavy-tailed flights; it allows 25", "8 to 50"),
            Row("turbines", "Twenty turbines that share the weather; it allows 20", "7 to 40"),
        ],
    ),
    "cube": Table(
        "Kumar and Srivastava's Table 1: share flagged on the unit cube, in four samples",
        _unit_cube,
        [Row(str(alpha), f"alpha {alpha}", f"at most {2 * alpha}") for alpha in kumar.ALPHAS[:4]],
    ),
    "noise": Table(
        "Forecasts of a day's noise",
        _noise,
        [*_noise_rows("piston ", "Piston engine"), *_noise_rows("turbines ", "Turbines")],
    ),
}
