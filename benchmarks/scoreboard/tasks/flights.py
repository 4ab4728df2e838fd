"""The Cessna's and the jet's flights with the reference targets: intervals, and verdicts on injected faults."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.scoreboard import intervals
from benchmarks.scoreboard.aircraft import CESSNA, JET, Fault, with_faults
from benchmarks.scoreboard.commands import Run, shipped_config
from benchmarks.scoreboard.moving_average import flights_with_alarm
from benchmarks.scoreboard.results import stem
from benchmarks.scoreboard.table import Trial

AIRCRAFT = {"flights": CESSNA, "airline": JET}  # by the name of the configuration
# Each fault, with the reason that its verdict should have.
CESSNA_FAULTS = {
    Fault("E1_FFlow", gain=0.05): "high",
    Fault("E1_RPM", gain=-0.03): "high",
    Fault("E1_FFlow", frozen=True, midway=True): "stuck",
    Fault("E1_FFlow", noise=1): "noisy",
}
JET_FAULTS = {Fault("FF_1", gain=0.05): "high"}


def folds(run: Run, name: str) -> list[intervals.Fold]:
    return [(run.fit(shipped_config(name), training), test) for training, test in AIRCRAFT[name].folds()]


def interval_figures(run: Run, name: str) -> dict:
    return intervals.figures(run, folds(run, name))


def _files(run: Run, test: Sequence[Path], faults: dict[Fault, str]) -> list[Path]:
    return run.cache.files(with_faults, test, list(faults), {})


def injected(run: Run, name: str, faults: dict[Fault, str]) -> dict:
    """A fault is `open` if its flight ends with a verdict on the first target, and `found` if the reason is right."""
    counts = Counter()
    for number, (model, test) in enumerate(folds(run, name)):
        scored = run.score(f"fold {number}", model, _files(run, test, faults))
        counts["untouched"] += len(set(scored.diagnoses["unit"]) & set(map(stem, test)))
        verdicts = scored.verdicts
        verdicts = verdicts[verdicts["closed"].isna() & (verdicts["target"] == model.config["targets"][0]["name"])]
        for fault, reason in faults.items():
            latest = _latest(verdicts, [fault.unit(path) for path in test])
            counts[f"{fault} open"] += len(latest)
            counts[f"{fault} found"] += int((latest["reason"] == reason).sum())
            counts[f"{fault} named"] += int((latest["suspect"] == fault.field).sum())
    return dict(counts)


def _latest(verdicts: pd.DataFrame, units: list[str]) -> pd.DataFrame:
    return verdicts[verdicts["unit"].isin(units)].drop_duplicates("unit", keep="last")


def _moving_average(run: Run) -> dict:
    alarmed = set()
    for training, test in CESSNA.folds():
        files = _files(run, test, CESSNA_FAULTS)
        alarmed |= run.cache.result(flights_with_alarm, training, files, shipped_config("flights"))
    found = {f"{fault} found": len(alarmed & set(map(fault.unit, CESSNA.flights))) for fault in CESSNA_FAULTS}
    return found | {"untouched": len(alarmed & set(map(stem, CESSNA.flights)))}


def _rows(faults: dict[Fault, str], flights: int) -> dict[str, str]:
    rows = {"untouched": f"Untouched flights with a diagnosis, of {flights}"}
    return rows | {f"{fault} found": f"Injected {fault}: found, of {flights}" for fault in faults}


CESSNA_TRIALS = [
    Trial(
        partial(interval_figures, name="flights"),
        intervals.rows("E1_FFlow"),
        quoted={"E1_FFlow flagged": "4.4", "E1_FFlow score": "1.87"},
    ),
    Trial(partial(injected, name="flights", faults=CESSNA_FAULTS), _rows(CESSNA_FAULTS, 12), _moving_average),
]
JET_TRIALS = [
    Trial(
        partial(interval_figures, name="airline"),
        intervals.rows("FF_1", "EGT_2", "OIT_3"),
        quoted={
            "FF_1 flagged": "3.3",
            "FF_1 score": "181",
            "EGT_2 flagged": "3.8",
            "EGT_2 score": "86",
            "OIT_3 flagged": "7.8",
            "OIT_3 score": "25",
        },
    ),
    Trial(partial(injected, name="airline", faults=JET_FAULTS), _rows(JET_FAULTS, 6)),
]
