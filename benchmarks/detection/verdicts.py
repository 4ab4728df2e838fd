"""The verdicts that `monitor score` would list."""

import pandas as pd

from benchmarks.common import score
from benchmarks.tasks import Split
from monitor.ingest.batch import Batch
from monitor.model import Model


def as_replayed(split: Split, models: list[Model], test: Batch | None = None) -> Batch:
    """The split's test records, or ``test``. Peers come in the order of time, as the commands bring them."""
    records = split.test if test is None else test
    if split.settings.records.time and any(model.baseline.peers_move_together for model in models):
        return records[records.time.argsort(kind="stable")]
    return records


def verdicts_on(split: Split, models: list[Model], test: Batch | None = None) -> pd.DataFrame:
    """A row for each verdict on the split's test records, or on ``test``. ``opened`` is in seconds."""
    _, replay = score(split.settings, models, [as_replayed(split, models, test)])
    rows = [
        (
            verdict.unit,
            verdict.target,
            verdict.opened,
            verdict.closed is None,
            verdict.reason,
            verdict.basis,
            next(iter(verdict.suspects), None),
        )
        for verdict in replay.verdicts()
    ]
    return pd.DataFrame(rows, columns=["unit", "target", "opened", "open", "reason", "basis", "suspect"])
