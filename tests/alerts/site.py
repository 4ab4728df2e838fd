"""The simulated pumps of one site, with a quick model, and ways to put faults into their 60 scored days."""

from functools import cache

from benchmarks import shared_site
from benchmarks.common import batch_of
from monitor.alerts.publishing import alerts_among
from monitor.offline.history import fit_on_history
from monitor.offline.replay import Replay
from monitor.settings import Settings

AIR = shared_site.SENSOR
BEARING, OIL = shared_site.TARGETS
DAY = shared_site.DAY
START = shared_site.START + shared_site.HISTORY_DAYS * DAY


def settings(**sections):
    document = {
        "records": {"unit": "unit", "time": "time"},
        "targets": [{"name": name, "features": features} for name, features in shared_site.TARGETS.items()],
        "model": {"learner": "linear", "n_bootstrap": 6},
        "training": {"enabled": False},
        "verdicts": {"false_per_1000_hours": 0.001},  # the default would allow a false diagnosis in every replay
    }
    return Settings(**document | sections)


@cache
def _tables(fault, unit_error):
    return dict(shared_site.tables(0, fault, unit_error))


def history():
    return _tables("none", 0.0)["history"].copy()


def recent(fault="none", unit_error=0.0):
    return _tables(fault, unit_error)["recent"].copy()


def fit(table=None, **sections):
    own = settings(**sections)
    return fit_on_history(own, [batch_of(own, history() if table is None else table)], 1)


def days(table):
    return (table["time"] - START) / DAY


def with_error(table, unit, field, error, first=10, last=60):
    """``error`` is a number, or a function of the days since it began. A ``unit`` of None stands for all."""
    rows = days(table).between(first, last) & ((table["unit"] == unit) | (unit is None))
    table.loc[rows, field] += error(days(table)[rows] - first) if callable(error) else error
    return table


def replayed(models, table, pieces=1, **sections):
    own = settings(**sections)
    replay = Replay(own, models, follows_drift=own.training.enabled)
    batch = batch_of(own, table)
    size = -(-len(batch) // pieces)
    for _ in replay.run(batch[start : start + size] for start in range(0, len(batch), size)):
        pass
    return replay


def alerts(replay):
    return alerts_among(replay.events)


def causes(replay):
    """The unit and the field of each cause's first alert."""
    first = {alert["id"]: alert for alert in reversed(alerts(replay))}
    return sorted((alert["unit"] or "", alert["field"]) for alert in first.values())
