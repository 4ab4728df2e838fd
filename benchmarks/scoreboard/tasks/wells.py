"""Real events in oil wells that are unlike each other, as `init` proposes."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.locations import DATA
from benchmarks.scoreboard.cache import Tables
from benchmarks.scoreboard.commands import Run
from benchmarks.scoreboard.results import seconds, stem
from benchmarks.scoreboard.table import Trial

_FILES = sorted((DATA / "oil-wells").glob("*.csv.gz"))
_HISTORY_SHARE = 0.6  # of the rows before the event


def _parts(paths: Sequence[Path], history: bool) -> Tables:
    for path in paths:
        readings = pd.read_csv(path)
        cut = int(_HISTORY_SHARE * (readings.pop("class") != 0).idxmax())
        yield stem(path), readings[:cut] if history else readings[cut:]


def _is_wrong_way(diagnosis: pd.Series, readings: pd.DataFrame, onset: float) -> bool:
    """Whether it gives a direction against that of the raw readings since its `since`.

    It gives one for its first suspect, and for each plain movement: one that the sentence tells of, or that is larger
    than the field's usual range.
    """
    before = readings.loc[: min(onset, diagnosis["since"])]
    usual_range = before.quantile(0.99) - before.quantile(0.01)
    said = {}
    for movement in diagnosis["movements"]:
        field = movement["field"]
        is_told = any(f"{field} has {verb} by" in diagnosis["summary"] for verb in ("risen", "fallen"))
        if is_told or abs(movement["change"]) > usual_range[field]:
            said[field] = movement["change"]
    if pd.notna(diagnosis["offset"]):
        said[diagnosis["suspect"]] = diagnosis["offset"]
    end = None if pd.isna(diagnosis["closed"]) else diagnosis["closed"]
    moved = readings.loc[diagnosis["since"] : end].median() - before.median()
    return any(change * moved[field] < 0 for field, change in said.items())


def figures(run: Run) -> dict:
    """Each file is scored alone, since some are of one well. Rows without a label belong to the event."""
    history = run.cache.files(_parts, _FILES, True)
    model = run.fit(run.init(history), history)
    counts = Counter({"found": 0, "early": 0, "wrong way": 0})
    for source, path in zip(_FILES, run.cache.files(_parts, _FILES, False), strict=True):
        readings = pd.read_csv(source)
        readings.index = seconds(readings.pop("timestamp"))
        onset = readings.index[readings["class"] != 0][0]
        title = f"{stem(path)}, whose event begins at {pd.Timestamp(onset, unit='s')}"
        scored = run.score(title, model, [path], records=True)
        healthy = scored.records[scored.records["time"] < onset]
        counts["scored"] += healthy["scored"].sum()
        counts["flagged"] += healthy["flagged"].sum()
        counts["wrong way"] += sum(_is_wrong_way(own, readings, onset) for _, own in scored.diagnoses.iterrows())
        if len(scored.diagnoses):
            counts["early" if scored.diagnoses["opened"].min() < onset else "found"] += 1
            counts["alerting"] += scored.diagnoses["opened"].min() >= onset and len(scored.alerts) > 0
            counts["alerts"] += len(scored.alerts)
    return dict(counts) | {"flagged": 100 * counts["flagged"] / counts["scored"]}


TRIALS = [
    Trial(
        figures,
        {
            "found": "Events found, of 11",
            "alerting": "Those that alert",
            "alerts": "Alerts in all 11, each cause once",
            "early": "With a diagnosis before the event",
            "wrong way": "Sentences against the way that a reading went",
            "flagged": "Healthy records flagged at alpha 0.01, %",
        },
        quoted={"found": "9", "early": "2"},
    )
]
