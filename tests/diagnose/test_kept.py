"""The sample of a suspected unit's records, whatever the detector says."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.detect.spans import Span
from monitor.diagnose.kept import KEEPING, KEPT, MOST_KEPT, StepRecords, Suspicion, keep_records
from monitor.encoding import Encoding
from monitor.ledger.frames import FIRST_RECORDS
from monitor.settings import Settings
from monitor.state import Units

SETTINGS = Settings(targets=[{"name": "y", "features": ["x"]}])
MODEL = SimpleNamespace(baseline=SimpleNamespace(period_blocks=450), encoding=Encoding())
CALM, SUSPECTED, ANOMALOUS, CALM_BUT_OPEN = (False, False), (True, False), (True, True), (False, True)


def keep(spells, cuts=()):
    """Two units go through the same spells. Returns the times in each look's sample, and in the last ones."""
    signs = np.repeat([sign for sign, _ in spells], [length for _, length in spells], axis=0)
    units = Units(SETTINGS, [KEEPING, KEPT, FIRST_RECORDS])
    slots = [units.add("a"), units.add("b")]
    looks = []
    for start, stop in pairwise([0, *sorted(cut for cut in cuts if cut < len(signs)), len(signs)]):
        time = np.tile(np.arange(start, stop, dtype=float), 2)
        slot = np.repeat(slots, stop - start)
        suspected, anomalous = np.tile(signs[start:stop], (2, 1)).T
        ends = np.flatnonzero(anomalous & (time % 128 == 127)).tolist()
        spans = [Span("y", 0, 0, 32, (0, 0), (0, 0), 1, 0, record=at) for at in ends]
        suspicion = Suspicion(
            np.arange(len(time)), suspected, anomalous, lambda at, time=time: (time[at], time[at]), [], spans
        )
        records = StepRecords("", slot, time, np.column_stack([time, slot]), [suspicion], [MODEL])
        looks += keep_records(units, records, SETTINGS)
    looks = [look for look in looks if look.kept]
    for look in looks:
        assert (look.kept.values[:, 0] == look.kept.time).all()
        assert (look.kept.values[:, 1] == units.slots[look.unit]).all()
    seen = {(look.unit, look.time): look.kept.time.tolist() for look in looks}
    return seen, {slot: kept.time.tolist() for slot, kept in units.documents(KEPT).items()}


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.sampled_from([CALM, SUSPECTED, ANOMALOUS, CALM_BUT_OPEN]), st.integers(1, 300)), min_size=1),
    st.sets(st.integers(1, 1000), max_size=20),
)
def test_batching_changes_neither_the_sample_nor_the_looks(spells, cuts):
    assert keep(spells, cuts) == keep(spells)


def test_the_sample_is_bounded_and_covers_the_whole_fault_in_pairs():
    looks, samples = keep([(CALM, 1000), (ANOMALOUS, 8000), (CALM_BUT_OPEN, 1000)])
    times = np.array(samples[0])
    assert len(times) == MOST_KEPT
    assert (times[1::2] - times[::2] == 1).all()
    assert times.min() >= 1000 and times.max() < 9000
    assert np.histogram(times, 4, (1000, 9000))[0].min() >= MOST_KEPT / 8
    assert [time for unit, time in looks if unit == "a"] == list(range(1023, 10_000, 128))


def test_the_sample_of_a_long_fault_follows_the_present():
    _, samples = keep([(ANOMALOUS, 200_000)])
    assert np.median(samples[0]) > 170_000


def test_a_suspicion_that_comes_to_nothing_leaves_nothing():
    assert keep([(SUSPECTED, 500), (CALM, 100)]) == ({}, {})
