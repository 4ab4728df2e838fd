"""Four turbines with the operator's log, as `init` proposes. The plain changes are model-labelled."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard import simple_method
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Model, Run, config_of
from benchmarks.scoreboard.results import DAY, midnight, read_tables, seconds, stem
from benchmarks.scoreboard.table import Trial

_FOLDER = DATA / "logged-turbines"
_HISTORY = sorted(_FOLDER.glob("history/*.parquet"))
_RECENT = sorted(_FOLDER.glob("recent/*.parquet"))
_LOG = {"file": _FOLDER / "failures.csv", "unit": "Turbine_ID", "time": "Timestamp", "note": "Remarks"}
_BEFORE = 30 * DAY  # a diagnosis within this time ahead of an entry has foretold it
_BEARING = "Gear_Bear_Temp_Avg"
_OIL = "Gear_Oil_Temp_Avg"
_POWER = "Grd_Prod_Pwr_Avg"
_VOLTAGES = [f"Grd_Prod_VoltPhse{phase}_Avg" for phase in (1, 2, 3)]
# The turbine, a part of the fields' names, and a day shortly before the change.
_PLAIN_CHANGES = [
    ("T07", "VoltPhse", "2017-07-23"),
    ("T06", "Cont_Top", "2017-10-28"),
    ("T07", "Cont_Top", "2017-10-28"),
]
# The turbine, the field, the first day, the offset, and its growth in a day.
_STEP = ("T11", _BEARING, midnight("2017-09-10"), 8.0, 0.0)
_RAMP = ("T01", _OIL, midnight("2017-07-01"), 0.0, 0.3)


def _fitted(run: Run) -> Model:
    return run.fit(run.init(_HISTORY) | {"maintenance": _LOG}, _HISTORY)


def _with_faults(paths: Sequence[Path], faults: Sequence[tuple]) -> Tables:
    for path in paths:
        records = pd.read_parquet(path)
        for turbine, field, start, offset, growth in faults:
            if turbine == stem(path):
                days = (seconds(records["Timestamp"]) - start) / DAY
                records[field] += (offset + growth * days).where(days >= 0, 0)
        yield stem(path), records


def _about(findings: pd.DataFrame, part_of_name: str) -> pd.Series:
    """Which diagnoses or simple alerts have such a target."""
    return findings["targets"].map(lambda names: any(part_of_name in name for name in names)).astype(bool)


def _against_the_log(findings: pd.DataFrame) -> dict:
    """Of diagnoses or simple alerts."""
    log = pd.read_csv(_LOG["file"], sep=";", encoding="utf-8-sig")
    entries = pd.DataFrame({"unit": log["Turbine_ID"], "time": seconds(log["Timestamp"])})
    pairs = findings.reset_index(names="finding").merge(entries.reset_index(names="entry"), on="unit")
    pairs = pairs[(pairs["time"] - pairs["opened"]).between(0, _BEFORE)]
    plain = 0
    for turbine, part_of_name, day in _PLAIN_CHANGES:
        soon = findings["opened"].between(midnight(day), midnight(day) + _BEFORE)
        plain += bool((soon & (findings["unit"] == turbine) & _about(findings, part_of_name)).any())
    return {
        "alerts": len(findings),
        "unexplained": len(findings) - pairs["finding"].nunique(),
        "foretold": pairs["entry"].nunique(),
        "plain": plain,
    }


def untouched(run: Run) -> dict:
    model = _fitted(run)
    scored = run.score("untouched", model, _RECENT)
    figures = _against_the_log(scored.alerts) | {"diagnoses": len(scored.diagnoses)}
    return figures | {"targets": len(model.config["targets"]), "flagged": scored.percent_flagged()}


def _delay(named: pd.DataFrame, fault: tuple) -> dict:
    """``named`` has the diagnoses or simple alerts that name the fault's field."""
    turbine, _, start, _, _ = fault
    opened = named.loc[(named["unit"] == turbine) & (named["opened"] >= start), "opened"]
    return {"days": (min(opened, default=np.inf) - start) / DAY, "count": len(opened)}


def _naming(findings: pd.DataFrame, column: str, fault: tuple) -> pd.DataFrame:
    turbine, field, start, *_ = fault
    return findings[(findings["unit"] == turbine) & (findings[column] == field) & (findings["opened"] >= start)]


def injected(run: Run, fault: tuple) -> dict:
    turbine, field, *_ = fault
    files = run.cache.files(_with_faults, _RECENT, [fault])
    scored = run.score(f"injected into {turbine}'s {field}", _fitted(run), files)
    told = _naming(scored.notifications, "field", fault)
    diagnoses = _naming(scored.diagnoses, "suspect", fault)
    return _delay(told, fault) | {"count": len(diagnoses), "severities": " > ".join(told["severity"])}


def _until(paths: Sequence[Path], end: float) -> Tables:
    for name, records in _with_faults(paths, [_RAMP]):
        yield name, records[seconds(records["Timestamp"]) < end]


def ramp_on_its_50th_day(run: Run) -> dict:
    _, _, start, *_ = _RAMP
    files = run.cache.files(_until, _RECENT, start + 50 * DAY)
    diagnoses = run.score("the ramp, until its 50th day", _fitted(run), files).diagnoses
    named = _naming(diagnoses[diagnoses["closed"].isna()], "suspect", _RAMP)
    suspect = named["suspects"].iloc[0][0] if len(named) else {"offset": None, "rate_per_hour": None}
    return {"size": suspect["offset"] or np.nan, "rate": 24 * (suspect["rate_per_hour"] or np.nan)}


def under_an_open_diagnosis(run: Run) -> dict:
    """+8 on each turbine's bearing, from a day after its longest diagnosis has opened."""
    model = _fitted(run)
    diagnoses = run.score("", model, _RECENT).diagnoses
    diagnoses = diagnoses[~_about(diagnoses, _BEARING)]
    end = seconds(read_tables(_RECENT)["Timestamp"]).max()
    by_length = diagnoses.assign(length=diagnoses["closed"].fillna(end) - diagnoses["opened"]).sort_values("length")
    starts = by_length.groupby("unit")["opened"].last() + DAY
    faults = [(turbine, _BEARING, float(start), 8.0, 0.0) for turbine, start in starts.items()]
    named = 0
    for fault in faults:  # one at a time, or they would be an incident
        files = run.cache.files(_with_faults, _RECENT, [fault])
        told = run.score(f"injected under an open diagnosis of {fault[0]}", model, files).notifications
        named += _delay(_naming(told, "field", fault), fault)["days"] < 4
    return {"named": f"{named}/{len(faults)}"}


def sensitivity(run: Run) -> dict:
    evaluated = run.evaluate(run.init(_HISTORY) | {"maintenance": _LOG}, [*_HISTORY, *_RECENT], "2017-06-01")
    return {entry["target"]: entry["offset"] or np.inf for entry in evaluated["sensitivity"]}


def _simple_alerts(run: Run, recent: list[Path]) -> pd.DataFrame:
    """It watches the temperatures, the voltages and the speeds."""
    targets = {}
    for name in pd.read_parquet(_RECENT[0]).columns:
        if "Temp" in name and name != "Amb_Temp_Avg":
            targets[name] = [_POWER, "Gen_RPM_Avg", "Amb_Temp_Avg"]
        elif name in _VOLTAGES:
            targets[name] = [other for other in _VOLTAGES if other != name]
        elif "RPM" in name:
            targets[name] = [_POWER, "Amb_WindSpeed_Avg"]
    config = config_of(targets, unit="Turbine_ID", time="Timestamp")
    return run.cache.result(simple_method.alerts, _HISTORY, recent, config)


def _simple_untouched(run: Run) -> dict:
    return _against_the_log(_simple_alerts(run, _RECENT))


def _simple_injected(run: Run, fault: tuple) -> dict:
    alerts = _simple_alerts(run, run.cache.files(_with_faults, _RECENT, [fault]))
    return _delay(alerts[_about(alerts, fault[1])], fault)


TRIALS = [
    Trial(
        untouched,
        {
            "targets": "Targets",
            "diagnoses": "Diagnoses, notices too",
            "alerts": "Alerts, each cause once",
            "unexplained": "Those that no entry of the log explains",
            "foretold": "Entries with one in the 30 days before, of 8",
            "plain": "T07's voltages and two top controllers: found, of 3",
            "flagged": "Flagged at alpha 0.01, %",
        },
        _simple_untouched,
        quoted={"alerts": "7", "plain": "3"},
    ),
    Trial(
        partial(injected, fault=_STEP),
        {"days": "Injected +8 on a bearing: days until an alert names it"},
        partial(_simple_injected, fault=_STEP),
    ),
    Trial(
        partial(injected, fault=_RAMP),
        {
            "days": "Injected ramp in the oil: days until an alert names it",
            "count": "Diagnoses that name it",
            "severities": "Its alerts",
        },
        partial(_simple_injected, fault=_RAMP),
    ),
    Trial(
        ramp_on_its_50th_day,
        {"size": "On its 50th day: its size, which is 15", "rate": "Its growth in a day, which is 0.3"},
    ),
    Trial(under_an_open_diagnosis, {"named": "Injected +8 under an open diagnosis: an alert names it in 4 days"}),
]
SENSITIVITY_TRIALS = [
    Trial(
        sensitivity,
        {
            "Gen_Bear_Temp_Avg": "The smallest error that `evaluate` notices in the first generator bearing",
            "Gen_Bear2_Temp_Avg": "In the second",
        },
    )
]
