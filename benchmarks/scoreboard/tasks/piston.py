"""One piston engine, as `init` proposes: a fault that looks real in log 186 (model-labelled), and injected ones."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Model, Run
from benchmarks.scoreboard.results import seconds, stem
from benchmarks.scoreboard.table import Trial

HISTORY = sorted((DATA / "piston-logs" / "history").glob("*.csv.gz"))
RECENT = sorted((DATA / "piston-logs" / "recent").glob("*.csv.gz"))

_FAULTS = {"EGT3": (25, 1), "CHT2": (15, 1), "OILP": (0, 0.92)}  # an offset and a factor
_FIRST_FAULTY = 12  # among the recent logs
_MOST_LOGS = 10


def fitted(run: Run) -> Model:
    return run.fit(run.init(HISTORY), HISTORY)


@cache
def _starts() -> list[float]:
    return [seconds(pd.read_csv(path)["time"]).min() for path in RECENT]


def _log_of(times: pd.Series) -> np.ndarray:
    """Places among the recent logs."""
    return np.searchsorted(_starts(), times, "right") - 1


def untouched(run: Run) -> dict:
    scored = run.score("untouched", fitted(run), RECENT)
    diagnoses = scored.diagnoses
    in_log = _log_of(diagnoses["opened"]) == list(map(stem, RECENT)).index("0186")
    jumps = diagnoses[in_log & (diagnoses["suspect"] == "EGT1")]
    return {
        "size": jumps["offset"].iloc[0] if len(jumps) else "missed",
        "others": len(diagnoses) - len(jumps[:1]),
        "flagged": scored.percent_flagged(),
    }


def _with_fault(paths: Sequence[Path], field: str, offset: float, factor: float) -> Tables:
    for path in paths:
        log = pd.read_csv(path)
        log[field] = factor * log[field] + offset
        yield stem(path), log


def injected(run: Run, field: str) -> dict:
    """The logs until it is a first suspect. That may change as a diagnosis goes on, so each length is a run."""
    model = fitted(run)
    faulty = run.cache.files(_with_fault, RECENT[_FIRST_FAULTY:][:_MOST_LOGS], field, *_FAULTS[field])

    def new_diagnoses(logs: int, title: str = "") -> pd.DataFrame:
        diagnoses = run.score(title, model, RECENT[:_FIRST_FAULTY] + faulty[:logs]).diagnoses
        return diagnoses[_log_of(diagnoses["opened"]) >= _FIRST_FAULTY]

    openings = _log_of(new_diagnoses(_MOST_LOGS, f"injected {field}")["opened"]) - _FIRST_FAULTY
    for logs in range(openings.min(initial=_MOST_LOGS) + 1, _MOST_LOGS + 1):
        if (new_diagnoses(logs)["suspect"] == field).any():
            return {"logs": logs}
    return {"logs": np.inf}


TRIALS = [
    Trial(
        untouched,
        {
            "size": "Log 186's jump of 130 in `EGT1` is sized",
            "others": "Other diagnoses in 50 logs",
            "flagged": "Flagged at alpha 0.01, %",
        },
        quoted={"size": "missed", "others": "17"},
    ),
    *(Trial(partial(injected, field=name), {"logs": f"Logs until injected `{name}` is named"}) for name in _FAULTS),
]
