"""Four turbines, trained on their summer and tested on their winter, with an injected loss of power."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import SUMMER, WINTER
from benchmarks.scoreboard import intervals
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Model, Run, shipped_config
from benchmarks.scoreboard.results import DAY, seconds
from benchmarks.scoreboard.table import Trial

_UNIT = "Wind_turbine_name"
_TIME = "Date_time"
_RECORDS_A_DAY = 144


def fitted(run: Run) -> Model:
    return run.fit(shipped_config("wind"), [SUMMER])


def interval_figures(run: Run) -> dict:
    return intervals.figures(run, [(fitted(run), [WINTER])])


def untouched(run: Run) -> dict:
    scored = run.score("untouched", fitted(run), [WINTER])
    return {"diagnoses": len(scored.diagnoses), "verdicts": len(scored.verdicts)}


def _with_loss(path: Path, turbine: str, start: float) -> Tables:
    winter = pd.read_csv(path)
    winter.loc[(winter[_UNIT] == turbine) & (seconds(winter[_TIME]) >= start), "P_avg"] *= 0.9
    yield "winter", winter


def power_losses(run: Run, shares: Sequence[float] = (0, 0.25, 0.5, 0.75)) -> dict:
    """A loss in each turbine in turn, from each of these shares of its winter on. The turbines share their time."""
    model = fitted(run)
    days = []
    others = 0
    anyway = run.score("", model, [WINTER]).verdicts
    for turbine, own in pd.read_csv(WINTER).groupby(_UNIT):
        time = seconds(own[_TIME])
        for share in shares:
            start = float(time.quantile(share))
            files = run.cache.files(_with_loss, WINTER, turbine, start)
            verdicts = run.score(f"{turbine} loses 10% after {share:.0%} of the winter", model, files).verdicts
            found = verdicts.loc[(verdicts["unit"] == turbine) & (verdicts["opened"] >= start), "opened"].min()
            producing = time.between(start, found) & (own["P_avg"] > 0)
            days.append(np.inf if np.isnan(found) else producing.sum() / _RECORDS_A_DAY)
            for other in verdicts[verdicts["unit"] != turbine].itertuples():
                others += not ((anyway["unit"] == other.unit) & ((anyway["since"] - other.since).abs() < DAY)).any()
    return {"found": int(np.isfinite(days).sum()), "days": float(np.median(days)), "others": others}


TRIALS = [
    Trial(interval_figures, intervals.rows("P_avg"), quoted={"P_avg flagged": "5.5", "P_avg score": "259"}),
    Trial(untouched, {"diagnoses": "Diagnoses in the untouched winter"}),
    Trial(
        power_losses,
        {
            "found": "Injected 10% loss in one turbine: found, of 16",
            "days": "Median days of operation until then",
            "others": "Further verdicts on other turbines, in all 16 runs",
        },
    ),
]
