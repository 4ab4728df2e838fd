"""Real events in oil wells that are unlike each other, configured by `monitor init`."""

import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.common import DATA, read
from monitor.diagnose.diagnosis import Diagnosis
from monitor.intervals.scores import Status
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.propose.build import propose
from monitor.settings import Settings

FILES = sorted((DATA / "oil-wells").glob("*.csv.gz"))
_HISTORY_SHARE = 0.6  # of the rows before the event
_EPOCH = pd.Timestamp(0)


def _split(path: Path, directory: Path) -> pd.DataFrame:
    """Writes the file's two parts without their labels. Returns it whole, by its time in seconds."""
    frame = pd.read_csv(path)
    cut = int(_HISTORY_SHARE * (frame["class"] != 0).idxmax())
    for part, rows in (("history", frame[:cut]), ("scored", frame[cut:])):
        (directory / part).mkdir(exist_ok=True)
        rows.drop(columns="class").to_csv(directory / part / path.stem, index=False)
    return frame.set_index((pd.to_datetime(frame.pop("timestamp")) - _EPOCH).dt.total_seconds())


def _is_wrong_way(diagnosis: Diagnosis, frame: pd.DataFrame, onset: float) -> bool:
    """Whether the sentence gives a direction against that of the raw readings since its `since`."""
    said = {own.field: own.change for own in diagnosis.movements if own.plain}
    said |= {own.field: own.offset for own in diagnosis.suspects[:1] if own.offset}
    during = frame.loc[diagnosis.since : diagnosis.closed]
    moved = during.median() - frame.loc[: min(onset, diagnosis.since)].median()
    return any(change * moved[name] < 0 for name, change in said.items())


def figures(seed: int, files: list[Path] = FILES) -> dict:
    with TemporaryDirectory() as name:
        frames = [_split(path, Path(name)) for path in files]
        history, scored = (sorted(Path(name, part).iterdir()) for part in ("history", "scored"))
        settings = Settings(**tomllib.loads(propose(history)), model={"seed": seed})
        models = fit_on_history(settings, [read(settings, history)], 1)
        batches = [read(settings, [path]) for path in scored]

    result = {"found": 0, "early": 0, "wrong way": 0, "sentences": []}
    flagged = 0
    healthy = 0
    for frame, batch in zip(frames, batches, strict=True):
        onset = frame.index[frame["class"] != 0][0]  # the rows without a label belong to the event
        replay = Replay(settings.without_training(), models, drift_excuses=False, outcomes_only=True)
        for step in replay.run([batch]):
            for own in step.scored:
                status = own.scores.status[step.batch.time[own.rows] < onset]
                flagged += (status == Status.FLAGGED).sum()
                healthy += (status <= Status.FLAGGED).sum()
        diagnoses = replay.view().diagnoses
        result["sentences"] += [f"{own.unit}, {own.opened - onset:+.0f} s: {own.summary}" for own in diagnoses]
        result["wrong way"] += sum(_is_wrong_way(own, frame, onset) for own in diagnoses)
        if diagnoses:
            result["early" if diagnoses[0].opened < onset else "found"] += 1
    return result | {"flagged": 100 * flagged / healthy}
