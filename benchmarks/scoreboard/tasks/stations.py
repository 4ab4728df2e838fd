"""Eight weather stations on Greenland's ice, as `init` proposes. Five faults of thermometers are labelled."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Model, Run
from benchmarks.scoreboard.results import DAY, midnight, seconds
from benchmarks.scoreboard.table import Trial

_FOLDER = DATA / "weather-stations"
_RECENT = _FOLDER / "recent.parquet"
_IN_TIME = 21 * DAY
_ANEMOMETERS = ["VW1", "VW2"]
_ICING_DAYS = 6
_ICED = 0.5  # of its twin's reading


def _fitted(run: Run) -> Model:
    history = [_FOLDER / "history.parquet"]
    return run.fit(run.init(history), history)


def _twins_blamed(notifications: pd.DataFrame, records: pd.DataFrame) -> int:
    """Alerts about an anemometer whose twin read far less in the two days before. That icing is model-labelled."""
    time = seconds(records["time"])
    blamed = 0
    for alert in notifications[notifications["field"].isin(_ANEMOMETERS)].drop_duplicates(["id", "field"]).itertuples():
        before = records[(records["station"] == alert.unit) & time.between(alert.opened - 2 * DAY, alert.opened)]
        (twin,) = set(_ANEMOMETERS) - {alert.field}
        blamed += bool((before[twin] < _ICED * before[alert.field]).sum() > (before[alert.field] < before[twin]).sum())
    return blamed


def figures(run: Run) -> dict:
    """A fault is named if an alert has its station and its sensor within three weeks."""
    model = _fitted(run)
    scored = run.score("as `init` proposes", model, [_RECENT])
    faults = pd.read_csv(_FOLDER / "faults.csv")
    faults = faults.assign(onset=seconds(faults["since"]))
    pairs = faults.merge(scored.notifications, left_on=["station", "sensor"], right_on=["unit", "field"])
    in_time = pairs[(pairs["opened"] - pairs["onset"]).between(0, _IN_TIME)]
    return {
        "targets": len(model.config["targets"]),
        "named": len(in_time.drop_duplicates(["station", "sensor"])),
        "twins": _twins_blamed(scored.notifications, pd.read_parquet(_RECENT)),
        "diagnoses": len(scored.diagnoses),
        "alerts": len(scored.alerts),
        "flagged": scored.percent_flagged(),
    }


def _icings(stations: list[str]) -> list[tuple[str, str, float, float]]:
    """The station, the anemometer, the start, and the share of the wind that it comes to read."""
    start = midnight("1998-10-10")
    return [
        (station, _ANEMOMETERS[at % 2], start + 8 * at * DAY, (0.0, 0.0, 0.3, 0.3)[at % 4])
        for at, station in enumerate(stations)
    ]


def _with_icing(path: Path) -> Tables:
    """Ice builds up for half a day."""
    records = pd.read_parquet(path).query("time < '1999-01-01'")
    time = seconds(records["time"])
    for station, sensor, start, share in _icings(sorted(set(records["station"]))):
        is_iced = (records["station"] == station) & time.between(start, start + _ICING_DAYS * DAY)
        factor = np.interp(time[is_iced], [start, start + DAY / 2], [1, share])
        records.loc[is_iced, sensor] = (records.loc[is_iced, sensor] * factor).round(2).astype(records[sensor].dtype)
    yield "iced", records


def icing(run: Run) -> dict:
    (path,) = run.cache.files(_with_icing, _RECENT)
    told = run.score("with icing injected", _fitted(run), [path]).notifications
    icings = _icings(sorted(set(pd.read_parquet(path)["station"])))
    named = 0
    twins = 0
    for station, sensor, start, _ in icings:
        during = told[(told["unit"] == station) & told["opened"].between(start, start + (_ICING_DAYS + 1) * DAY)]
        named += sensor in set(during["field"])
        twins += bool(set(during["field"]) & set(_ANEMOMETERS) - {sensor})
    return {"named": f"{named}/{len(icings)}", "twins": twins}


TRIALS = [
    Trial(
        figures,
        {
            "targets": "Sensors watched, of 8",
            "named": "Faults that an alert names within three weeks, of 5",
            "twins": "Alerts that blame an iced anemometer's twin",
            "diagnoses": "Diagnoses",
            "alerts": "Alerts, each cause once",
            "flagged": "Flagged at alpha 0.01, %",
        },
    ),
    Trial(icing, {"named": "Injected icing that an alert names", "twins": "Alerts that blame its twin"}),
]
