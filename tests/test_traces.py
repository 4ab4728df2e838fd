from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.engine.context import Context
from monitor.engine.step import Engine
from monitor.engine.traces import IN_FILES, ON_KAFKA, TRACE, TRACE_QUEUE, TraceSize, trace_of
from monitor.ingest.batch import Batch
from monitor.store.codec import pack
from tests.detect.fleet import records
from tests.support import small


def fleet(units, count):
    batch = Batch.join([records(f"U{number}", count, number) for number in range(units)])
    return batch[np.argsort(batch.time, kind="stable")]


def traced(batches, size, configuration=None):
    engine = Engine(configuration or small(), size)
    for batch in batches:
        engine.step(batch, lambda key: Context(), 0)
    return engine


def trace(engine, slot=0):
    return trace_of(engine.snapshots()[0], slot, engine.settings)


def test_a_trace_has_real_records_of_the_whole_past_more_of_the_latest_and_the_moments_of_the_peers():
    batch = fleet(2, 100_000)
    engine = traced([batch], ON_KAFKA)
    kept = trace(engine)
    by_quarter = np.histogram(kept.number, 4, (0, 100_000))[0]
    assert 0.8 < len(kept.time) / ON_KAFKA.records < 1.2 and by_quarter[0] > 40 and by_quarter[3] > 3 * by_quarter[0]
    assert (kept.column("reading", "y") == batch.values[batch.unit == "U0"][kept.number, 1].astype(np.float32)).all()
    assert (trace(engine, 1).time == kept.time).all()


@settings(max_examples=20)
@given(st.lists(st.integers(1, 5999), max_size=30, unique=True))
def test_batches_change_no_trace(cuts):
    batch = fleet(3, 2000)
    ends = [0, *sorted(cuts), len(batch)]
    states = []
    for batches in ([batch], map(batch.__getitem__, map(slice, ends, ends[1:]))):
        units = traced(batches, TraceSize(100, 0.5)).units("")
        states.append((pack(sorted(units.documents(TRACE).items())), units.table(TRACE_QUEUE).rows.tobytes()))
    assert states[0] == states[1]


def test_traces_keep_to_their_size_in_a_large_fleet_and_under_a_clock_that_stands_still():
    engine = traced([fleet(100, 3000)], IN_FILES, small(limits={"evidence_mb": 1}))
    assert 0.7 < len(pack(list(engine.units("").documents(TRACE).values()))) / 2**20 < 1.3
    for moment in range(20):
        still = replace(fleet(1, 3000), time=np.full(3000, 1e9 + moment))
        assert len(trace(traced([still], TraceSize(100, 1.0))).time) <= 216


def test_a_trace_outlasts_a_new_feature():
    units = traced([fleet(1, 1000)], IN_FILES).units("")
    before = units.documents(TRACE)[0]
    wider = Engine(small(targets=[{"name": "y", "features": ["w", "x"]}]))
    wider.units("").documents(TRACE)[wider.units("").add("U0")] = before
    after = trace(wider)
    assert (after.column("reading", "x") == before.column("reading", "x")).all() and len(after.time) > 900
    assert np.isnan(after.column("reading", "w")).all()
