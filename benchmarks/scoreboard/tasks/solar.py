"""Two solar plants, each trained on May as it is, outages included, and tested on June. All is model-labelled."""

from collections import Counter
from pathlib import Path

import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.commands import Model, Run, config_of
from benchmarks.scoreboard.results import Scored, midnight, seconds
from benchmarks.scoreboard.table import Trial

PLANTS = (1, 2)
CONFIG = config_of(
    {"AC_POWER": ["IRRADIATION", "MODULE_TEMPERATURE", "AMBIENT_TEMPERATURE"]},
    unit="SOURCE_KEY",
    time="DATE_TIME",
    active_when={"IRRADIATION": {"above": 0.05}},
)

_SUNNY = 0.2  # the irradiation above which no output is an outage
_IN_TIME = midnight("2020-06-06")


def _month(plant: int, month: str) -> Path:
    return DATA / "solar-plants" / f"plant-{plant}-{month}.csv.gz"


def _june(plant: int) -> pd.DataFrame:
    june = pd.read_csv(_month(plant, "june"))
    outage = (june["AC_POWER"] == 0) & (june["IRRADIATION"] > _SUNNY)
    return june.assign(unit=june["SOURCE_KEY"], time=seconds(june["DATE_TIME"]), outage=outage)


def _weak_and_sound(june: pd.DataFrame) -> tuple[set[str], set[str]]:
    """The inverters, by their yield beside the median producing one's."""
    usual = june[june["AC_POWER"] > 0].groupby("time")["AC_POWER"].median()
    yields = june.assign(usual=june["time"].map(usual)).groupby("unit")[["AC_POWER", "usual"]].sum()
    share = yields["AC_POWER"] / yields["usual"]
    with_outage = set(june.loc[june["outage"], "unit"])
    return set(share.index[share < 0.9]), set(share.index[share > 0.97]) - with_outage


def _inverters(june: pd.DataFrame, findings: pd.DataFrame) -> dict:
    """``findings`` are verdicts or diagnoses."""
    weak, sound = _weak_and_sound(june)
    return {
        "weak": len(weak),
        "weak found": len(weak & set(findings.loc[findings["opened"] < _IN_TIME, "unit"])),
        "sound": len(sound),
        "sound blamed": len(sound & set(findings["unit"])),
    }


def _outages_flagged(june: pd.DataFrame, scored: Scored) -> float:
    """An outage that is not scored counts as missed."""
    outages = june[june["outage"]].merge(scored.records, "left", on=["unit", "time"])
    return float((outages["status"] == "flagged").mean())


def fitted(run: Run, plant: int) -> Model:
    return run.fit(CONFIG, [_month(plant, "may")])


def plant_figures(run: Run, plant: int) -> dict:
    scored = run.score(f"plant {plant}", fitted(run, plant), [_month(plant, "june")], records=True)
    june = _june(plant)
    return _inverters(june, scored.verdicts) | {
        "verdicts": len(scored.verdicts),
        "diagnosed": scored.diagnoses["unit"].nunique(),
        "alerting": scored.alerts["unit"].nunique(),
        "power first": int((scored.verdicts["suspect"] == "AC_POWER").sum()),
        "outages": _outages_flagged(june, scored),
    }


def figures(run: Run) -> dict:
    plants = pd.DataFrame([plant_figures(run, plant) for plant in PLANTS])
    return {
        "weak found": plants["weak found"].sum(),
        "sound blamed": plants["sound blamed"].sum(),
        "alerting": f"{plants['alerting'].sum()}/{plants['diagnosed'].sum()}",
        "outages": 100 * plants["outages"].min(),
    }


def as_proposed(run: Run) -> dict:
    counts = Counter()
    for plant in PLANTS:
        may = [_month(plant, "may")]
        model = run.fit(run.init(may), may)
        scored = run.score(f"plant {plant}, as `init` proposes", model, [_month(plant, "june")])
        targets = [target["name"] for target in model.config["targets"]]
        counts.update(_inverters(_june(plant), scored.diagnoses))
        counts["diagnoses"] += len(scored.diagnoses)
        counts["alerts"] += len(scored.alerts)
        counts["weather"] += int((~scored.diagnoses["suspect"].dropna().isin(targets)).sum())
        counts["incidents"] += int(scored.alerts["unit"].isna().sum())
    return dict(counts)


TRIALS = [
    Trial(
        figures,
        {
            "weak found": "Weak inverters found within five days, of 18",
            "sound blamed": "Sound inverters with a verdict, of 15",
            "alerting": "Diagnosed inverters that alert",
            "outages": "Outages flagged in the worse plant, %",
        },
        quoted={"weak found": "18"},
    ),
    Trial(
        as_proposed,
        {
            "weak found": "As `init` proposes: weak inverters found, of 18",
            "sound blamed": "Sound inverters with a diagnosis, of 15",
            "diagnoses": "Diagnoses",
            "weather": "Those that blame the weather's sensors",
            "alerts": "Alerts, each cause once",
            "incidents": "Those for a whole plant",
        },
    ),
]
