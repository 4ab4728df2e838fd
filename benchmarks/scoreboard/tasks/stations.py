"""Eight weather stations on Greenland's ice, as `init` proposes. Five faults of thermometers are labelled."""

import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.commands import Run
from benchmarks.scoreboard.results import DAY, seconds
from benchmarks.scoreboard.table import Trial

_FOLDER = DATA / "weather-stations"
_IN_TIME = 21 * DAY


def figures(run: Run) -> dict:
    """A fault is named if a diagnosis opens within three weeks, with its station and with its sensor first."""
    history = [_FOLDER / "history.parquet"]
    model = run.fit(run.init(history), history)
    scored = run.score("as `init` proposes", model, [_FOLDER / "recent.parquet"])
    faults = pd.read_csv(_FOLDER / "faults.csv")
    faults = faults.assign(onset=seconds(faults["since"]))
    pairs = faults.merge(scored.diagnoses, left_on=["station", "sensor"], right_on=["unit", "suspect"])
    in_time = pairs[(pairs["opened"] - pairs["onset"]).between(0, _IN_TIME)]
    return {
        "targets": len(model.config["targets"]),
        "named": len(in_time.drop_duplicates(["station", "sensor"])),
        "diagnoses": len(scored.diagnoses),
        "alerts": len(scored.alerts),
        "flagged": scored.percent_flagged(),
    }


TRIALS = [
    Trial(
        figures,
        {
            "targets": "Sensors watched, of 8",
            "named": "Faults named within three weeks, of 5",
            "diagnoses": "Diagnoses",
            "alerts": "Alerts, each cause once",
            "flagged": "Flagged at alpha 0.01, %",
        },
    )
]
