"""Trials, and the one table of their figures."""

import math
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from benchmarks.scoreboard.commands import Crashed, Run

Measure = Callable[[Run], dict]


@dataclass(frozen=True)
class Trial:
    """Some figures of a task. If one of its commands crashes, they are lost together."""

    measure: Measure
    rows: dict[str, str]  # for each key of the figures, its words in the table
    simple: Measure | None = None  # the simple method's figures, under the same keys
    quoted: dict[str, str] = field(default_factory=dict)  # a simple method's figures from one earlier measurement


@dataclass(frozen=True)
class Row:
    figure: str
    ours: str
    simple: str = ""


def measure_task(trials: Sequence[Trial], run: Run) -> list[Row]:
    rows = []
    for trial in trials:
        ours = _cells(trial.measure, trial, run)
        simple = _cells(trial.simple, trial, run) if trial.simple else {}
        for key, text in trial.quoted.items():
            simple[key] = f"{simple[key]} (quoted: {text})" if key in simple else f"{text} (quoted)"
        rows += [Row(words, ours.get(key, ""), simple.get(key, "")) for key, words in trial.rows.items()]
    rows.append(Row("CPU seconds to fit", f"{run.cpu('fit'):.0f}"))
    rows.append(Row("CPU seconds to score", f"{run.cpu('score', 'backtest'):.0f}"))
    return rows


def _cells(measure: Measure, trial: Trial, run: Run) -> dict[str, str]:
    """A crash of the package, or a failure of the counting itself, stops no other trial."""
    try:
        return {key: shown(value) for key, value in measure(run).items() if key in trial.rows}
    except Crashed as crash:
        run.problems.append(str(crash))
        return dict.fromkeys(trial.rows, "crashed")
    except Exception:
        run.problems.append(f"The counting failed. {traceback.format_exc()}")
        return dict.fromkeys(trial.rows, "not counted")


def shown(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "never"
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def markdown(results: dict[str, list[list[Row]]], seeds: Sequence[int]) -> str:
    """``results`` has each task's rows for each seed. One figure in a cell stands for equal ones."""
    lines = [["Task", "Figure", f"Seed {', '.join(map(str, seeds))}", "Simple method"]]
    for task, by_seed in results.items():
        for place, rows in enumerate(zip(*by_seed, strict=True)):
            ours = _joined([row.ours for row in rows])
            simple = _joined([row.simple for row in rows])
            lines.append(["" if place else task, rows[0].figure, ours, simple])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _joined(cells: list[str]) -> str:
    return cells[0] if len(set(cells)) == 1 else ", ".join(cells)
