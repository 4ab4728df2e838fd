import numpy as np

from monitor.engine import traces
from monitor.engine.traces import TRACE, TraceSize, keep_trace, trace_of
from monitor.intervals.scores import Scores
from monitor.state import Units
from tests.support import small


def traced(n_units, records, size):
    units = Units(small(), [size.schema])
    for number in range(n_units):
        units.add(str(number))
    time = np.tile(np.arange(records, dtype=float), n_units)
    expected = np.where(time % 10 == 9, np.nan, time)
    scores = Scores(
        np.zeros(len(time), np.int8), expected, expected - 1, expected + 1, expected, np.ones(len(time)), 0 * time
    )
    keep_trace(units, "y", np.arange(n_units).repeat(records), time, time, scores, size)
    return units


def test_a_trace_shows_the_whole_past_and_the_latest_records():
    times = trace_of(traced(1, 200_000, TraceSize()), "y", 0)["time"]
    assert np.histogram(times, 5, (0, 195_000))[0].min() >= 12
    assert (times > 197_500).sum() >= 128
    assert not (times % 10 == 9).any()


def test_a_large_fleet_has_shorter_traces(monkeypatch):
    monkeypatch.setattr(traces, "_MOST_BYTES", 200_000)
    units = traced(100, 2000, TraceSize())
    assert units.table(TRACE, "y").rows.nbytes <= 200_000
    assert len(trace_of(units, "y", 99)) == 64
