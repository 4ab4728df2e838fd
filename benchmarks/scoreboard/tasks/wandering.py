"""A simulated fleet that wanders for weeks and has seasons: a healthy year, and the same year with injected faults."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import wandering_fleet
from benchmarks.scoreboard import simple_method
from benchmarks.scoreboard.commands import Run, config_of
from benchmarks.scoreboard.results import DAY, Scored
from benchmarks.scoreboard.table import Trial
from benchmarks.wandering_fleet import FAULTS, Fault

_CONFIG = config_of(wandering_fleet.TARGETS)
_DRIFT = "the fleet is drifting"  # only the log tells of one
_FAULT_ROWS = {
    "found": "Injected faults found, of 4",
    "named": "With their field named",
    "alerting": "Those that alert",
    "days": "Median days until they are found",
    "false": "False diagnoses meanwhile",
}


def _files(run: Run, faults: tuple[Fault, ...]) -> tuple[list[Path], list[Path]]:
    history, recent = run.cache.files(wandering_fleet.tables, run.seed, faults)
    return [history], [recent]


def _scored(run: Run, faults: tuple[Fault, ...], backtest: bool = False) -> Scored:
    history, recent = _files(run, faults)
    title = ("with faults" if faults else "healthy") + (", by `backtest`" if backtest else "")
    command = run.backtest if backtest else run.score
    return command(title, run.fit(_CONFIG, history), recent)


def _against_faults(findings: pd.DataFrame) -> dict:
    """Of diagnoses or simple alerts. One is false unless it opens on a unit that has its fault by then."""
    if findings.empty:
        return {"found": 0, "days": np.inf, "false": 0}
    delays = (findings["opened"] - findings["unit"].map({fault.unit: fault.start for fault in FAULTS})) / DAY
    days = [min(delays[(findings["unit"] == fault.unit) & (delays >= 0)], default=np.inf) for fault in FAULTS]
    return {"found": np.isfinite(days).sum(), "days": np.median(days), "false": len(findings) - (delays >= 0).sum()}


def healthy(run: Run) -> dict:
    scored = _scored(run, ())
    return {"false": len(scored.diagnoses), "alerts": len(scored.alerts), "flagged": scored.percent_flagged()}


def healthy_backtest(run: Run) -> dict:
    scored = _scored(run, (), backtest=True)
    return {"false": len(scored.diagnoses), "drifts": scored.log.count(_DRIFT)}


def faulty(run: Run) -> dict:
    scored = _scored(run, FAULTS)
    diagnoses = scored.diagnoses
    named = 0
    for fault in FAULTS:
        own = diagnoses[(diagnoses["unit"] == fault.unit) & (diagnoses["opened"] >= fault.start)]
        named += bool((own["suspect"] == fault.field).any())
    return _against_faults(diagnoses) | {"named": named, "alerting": _against_faults(scored.alerts)["found"]}


def faulty_backtest(run: Run) -> dict:
    diagnoses = _scored(run, FAULTS, backtest=True).diagnoses
    excused = diagnoses[diagnoses["cause"] == "drift"]
    return _against_faults(diagnoses) | {"excused": len(excused) - _against_faults(excused)["false"]}


def _simple(run: Run, faults: tuple[Fault, ...]) -> dict:
    alerts = run.cache.result(simple_method.alerts, *_files(run, faults), _CONFIG)
    return _against_faults(alerts) if faults else {"alerts": len(alerts)}


TRIALS = [
    Trial(
        healthy,
        {"false": "False diagnoses in a healthy year", "alerts": "False alerts", "flagged": "Flagged at alpha 0.01, %"},
        partial(_simple, faults=()),
    ),
    Trial(healthy_backtest, {"false": "By `backtest`, with the model pinned: false diagnoses", "drifts": "Drifts"}),
    Trial(faulty, _FAULT_ROWS, partial(_simple, faults=FAULTS)),
    Trial(
        faulty_backtest,
        {"found": "By `backtest`: injected faults found, of 4", "excused": "Times that one is closed as `drift`"},
    ),
]
