"""Thirteen solar inverters over three years. The dead `G_M1` is labelled at the source; outages are model-labelled."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard import simple_method
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Model, Run, config_of
from benchmarks.scoreboard.results import DAY, midnight, seconds
from benchmarks.scoreboard.table import Trial

_HISTORY = DATA / "inverters" / "history.parquet"
_RECENT = DATA / "inverters" / "recent.parquet"
_OUTAGES = [
    ("INV09", "2014-10-27"),
    ("INV09", "2015-05-08"),
    ("INV11", "2016-02-22"),
    ("INV08", "2016-05-26"),
    ("INV02", "2016-11-17"),
]
_SENSOR_DIES = midnight("2015-08-01")
_GRID_STEPS = midnight("2016-05-03")
_LOSS = 0.2
_DAYS_FOR_LOSS = 5
_SIMPLE_CONFIG = config_of(
    {"P_AC": ["G_M1", "G_M2", "G_M3"], "U_DC": ["I_DC", "T_U0"], "U_AC": ["P_AC"], "T_WR": ["P_AC", "T_U0"]},
    time="timestamp",
)
_MODEL_TARGETS = ["P_AC", "U_DC"]
_MODEL_CONFIG = config_of({name: ["G_M1", "G_M2", "T_U0"] for name in _MODEL_TARGETS}, time="timestamp")


def _counts(alerts: pd.DataFrame) -> dict:
    """Of ours or the simple method's. An outage is found if one comes on its first day or the two after."""
    outages = 0
    for unit, day in _OUTAGES:
        opened = alerts.loc[alerts["unit"] == unit, "opened"]
        outages += bool(opened.between(midnight(day), midnight(day) + 3 * DAY).any())
    about_grid = alerts["targets"].map(lambda names: "U_AC" in names).astype(bool)
    return {
        "alerts": len(alerts),
        "outages": outages,
        "meanwhile": alerts["opened"].between(_SENSOR_DIES, _SENSOR_DIES + 60 * DAY).sum(),
        "step": (about_grid & alerts["opened"].between(_GRID_STEPS, _GRID_STEPS + 14 * DAY)).sum(),
    }


def fitted(run: Run) -> Model:
    return run.fit(run.init([_HISTORY]), [_HISTORY])


def figures(run: Run) -> dict:
    scored = run.score("as `init` proposes", fitted(run), [_RECENT])
    alerts = scored.alerts
    told = scored.notifications
    naming = told.loc[told["unit"].isna() & (told["field"] == "G_M1"), "opened"]
    return _counts(alerts) | {
        "named": (min(naming, default=np.inf) - _SENSOR_DIES) / DAY,
        "diagnoses": len(scored.diagnoses),
        "flagged": scored.percent_flagged(),
    }


def _simple(run: Run) -> dict:
    alerts = run.cache.result(simple_method.alerts, [_HISTORY], [_RECENT], _SIMPLE_CONFIG)
    return _counts(alerts) | {"named": np.inf}


def _loss_begins(unit: str, seed: int) -> float:
    """Ten days apart, from winter to summer. Each seed has other days, since they matter more than the model does."""
    return midnight("2015-02-01") + DAY * (10 * int(unit.removeprefix("INV")) + 13 * (seed % 3))


def _with_loss(path: Path, unit: str, start: float) -> Tables:
    records = pd.read_parquet(path)
    days = (seconds(records["timestamp"]) - start) / DAY
    records.loc[(records["unit"] == unit) & (days >= 0), ["P_AC", "I_AC", "I_DC"]] *= 1 - _LOSS
    yield "recent", records[days.between(-60, _DAYS_FOR_LOSS)]


def injected_losses(run: Run) -> dict:
    """In one unit at a time, from two months before."""
    model = fitted(run)
    alerts = []
    for unit in sorted(set(pd.read_parquet(_HISTORY)["unit"])):
        start = _loss_begins(unit, run.seed)
        told = run.score(f"a loss in {unit}", model, run.cache.files(_with_loss, _RECENT, unit, start)).notifications
        alerts.append(told[(told["unit"] == unit) & (told["opened"] >= start)])
    return {
        "alerting": sum(len(told) > 0 for told in alerts),
        "named": sum(list(told["field"][:1]) == ["P_AC"] for told in alerts),
        "twice": sum(told["id"].nunique() > 1 for told in alerts),
    }


def _sound_and_sunny(*paths: Path) -> Tables:
    for path in paths:
        yield path.stem, pd.read_parquet(path).query("G_M1 > 100 and timestamp < '2015-07-25' and unit != 'INV09'")


def error_of_the_model(run: Run) -> dict:
    """Both methods' errors are taken on the records that both scored."""
    history, recent = run.cache.files(_sound_and_sunny, _HISTORY, _RECENT)
    records = run.score("until 2015-07-25", run.fit(_MODEL_CONFIG, [history]), [recent], records=True).records
    simple = run.cache.result(simple_method.regression_errors, [history], [recent], _MODEL_CONFIG)
    result = {}
    for target in _MODEL_TARGETS:
        both = records[records["scored"] & (records["target"] == target)].merge(simple, on=["unit", "time"])
        error = (both["observed"] - both["expected"]).abs().mean()
        result[f"{target} error"] = error
        result[f"{target} ratio"] = error / both[target].abs().mean()
        result[f"{target} flagged"] = 100 * both["flagged"].mean()
    return result


def _simple_errors(run: Run) -> dict:
    history, recent = run.cache.files(_sound_and_sunny, _HISTORY, _RECENT)
    errors = run.cache.result(simple_method.regression_errors, [history], [recent], _MODEL_CONFIG)
    return {f"{target} error": errors[target].abs().mean() for target in _MODEL_TARGETS}


TRIALS = [
    Trial(
        figures,
        {
            "alerts": "Alerts, each cause once",
            "outages": "Outages that alert within two days, of 5",
            "named": "Days until the dead `G_M1` is named for the fleet",
            "meanwhile": "Alerts in its first 60 days",
            "step": "Alerts for the grid's step of 3 May 2016",
            "diagnoses": "Diagnoses, notices too",
            "flagged": "Flagged at alpha 0.01, %",
        },
        _simple,
        quoted={"alerts": "22"},
    ),
    Trial(
        injected_losses,
        {
            "alerting": "An injected loss of 20%: alerts within five days, of 13",
            "named": "With `P_AC` named",
            "twice": "With a second alert",
        },
    ),
]
MODEL_TRIALS = [
    Trial(
        error_of_the_model,
        {
            "P_AC error": "`P_AC`: mean absolute error",
            "P_AC ratio": "`P_AC`: times the simple method's",
            "P_AC flagged": "`P_AC`: flagged at alpha 0.01, %",
            "U_DC error": "`U_DC`: mean absolute error",
            "U_DC ratio": "`U_DC`: times the simple method's",
            "U_DC flagged": "`U_DC`: flagged at alpha 0.01, %",
        },
        _simple_errors,
    )
]
