"""How well the intervals of held-out records are calibrated, and how sharp they are."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scoreboard.commands import Model, Run
from benchmarks.scoreboard.results import DAY

Fold = tuple[Model, Sequence[Path]]  # a model, and files that it has not seen

ALPHA = 0.05


def _active_records(run: Run, fold: Fold, alpha: float) -> pd.DataFrame:
    model, files = fold
    records = run.score("", model.with_alpha(alpha), files, records=True).records
    return records[records["status"] != "idle"]


def by_target(run: Run, folds: Sequence[Fold], alpha: float = ALPHA) -> pd.DataFrame:
    """The share of active records that is `scored`, and of those the share `flagged` and the mean interval `score`.

    The interval score is the width, plus 2/alpha times the distance of a miss.
    """
    records = pd.concat([_active_records(run, fold, alpha) for fold in folds], ignore_index=True)
    miss = np.maximum(records["lower"] - records["observed"], records["observed"] - records["upper"]).clip(lower=0)
    columns = {
        "scored": records["scored"],
        "flagged": records["flagged"].astype(float).where(records["scored"]),
        "score": (records["upper"] - records["lower"] + 2 / alpha * miss).where(records["scored"]),
    }
    return pd.DataFrame(columns).groupby(records["target"]).mean()


def risk_bound_held(run: Run, folds: Sequence[Fold]) -> tuple[list[bool], list[bool]]:
    """Whether each target's mean absolute error was within its bound: on each whole test set, and on each cycle.

    The bound is stated for the first. A cycle is a flight, or a week of a turbine.
    """
    whole_sets = []
    cycles = []
    for fold in folds:
        records = _active_records(run, fold, ALPHA).query("scored")
        excess = (records["observed"] - records["expected"]).abs() - records["target"].map(run.risk_bounds(fold[0]))
        week = (records["time"] - records.groupby("unit")["time"].transform("min")) // (7 * DAY)
        whole_sets += list(excess.groupby(records["target"]).mean() <= 0)
        cycles += list(excess.groupby([records["target"], records["unit"], week]).mean() <= 0)
    return whole_sets, cycles


def figures(run: Run, folds: Sequence[Fold]) -> dict:
    whole_sets, cycles = risk_bound_held(run, folds)
    result = {"sets": f"{sum(whole_sets)}/{len(whole_sets)}", "cycles": f"{sum(cycles)}/{len(cycles)}"}
    for target, own in by_target(run, folds).iterrows():
        result[f"{target} flagged"] = 100 * own["flagged"]
        result[f"{target} score"] = own["score"]
    return result


def rows(*targets: str) -> dict[str, str]:
    """The words for the ``figures``."""
    words = {}
    for target in targets:
        words[f"{target} flagged"] = f"`{target}`: flagged at alpha {ALPHA}, %"
        words[f"{target} score"] = f"`{target}`: interval score"
    return words | {"sets": "The risk bound held: test sets", "cycles": "The same: single cycles"}
