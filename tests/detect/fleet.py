"""A small simulated fleet in which y is 10 + 5x, with noise of 0.1 and a slight offset for each unit."""

from functools import cache

import numpy as np

from benchmarks.common import score
from monitor.detect.series import LEVEL
from monitor.ingest.batch import Batch
from monitor.ledger.chart import CHART, ROW
from monitor.offline.history import fit_on_history
from monitor.text import A_YEAR
from tests.support import small

SETTINGS = small(model={"learner": "linear", "n_bootstrap": 6}, records={"cycle_gap": "30d"})
NOISE = 0.1


def records(unit, count, seed, error=0.0, cadence=1.0):
    """``error`` is added to y: a number, or an array with an entry for each record."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=count)
    y = 10 + 5 * x + rng.normal(0, NOISE, count) + error
    return Batch(
        np.full(count, unit, object),
        np.full(count, "", object),
        1e9 + cadence * np.arange(count),
        np.zeros(count, np.int64),
        np.column_stack([x, y]),
        np.arange(count),
        np.full(count, -1),
    )


@cache
def models(units=8, cadence=1.0):
    offsets = np.linspace(-0.05, 0.05, units)
    history = [records(f"u{number}", 2000, number, offset, cadence) for number, offset in enumerate(offsets)]
    return fit_on_history(SETTINGS, history, 1)


def step_at(start, size, count):
    return np.where(np.arange(count) >= start, size, 0.0)


def verdict_events(batch, fitted=None, kind="verdict_opened"):
    return [event for event in score(SETTINGS, fitted or models(), [batch])[1].events if event["type"] == kind]


def record_of(event, field, cadence=1.0):
    return (np.datetime64(event[field].removesuffix("Z"), "ms").astype(float) / 1000 - 1e9) / cadence


def changes_of(step):
    return [change for look in step.looks for change in look.changes]


def ledger_of(units, target, slot):
    """Its chart's rows, and one without limits for the open period."""
    chart = units.documents(CHART, target).get(slot)
    period = units.table(LEVEL.schema, target).rows[slot]
    latest = np.array([(period["start"], period["blocks"], period["mean"], np.nan, np.nan)], ROW)
    rows = np.concatenate([chart.rows, latest], dtype=ROW) if chart else latest
    rows = rows[(rows["blocks"] > 0) & ~np.isnan(rows["error"])]
    return rows[np.argsort(rows["time"], kind="stable")] if (rows["time"] > A_YEAR).all() else rows
