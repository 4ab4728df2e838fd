"""What units have in common at a tick, however their readings reach the pool."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.fleet.ticks import READING, Pool, Readings, fleet_now, joined, needed_until
from monitor.text import DAY

START = 20_000 * DAY


def readings(levels, ticks=(0.0,)):
    """One for each unit and tick."""
    rows = np.zeros((len(ticks), len(levels)), READING)
    rows["tick"] = rows["time"] = np.array(ticks)[:, None]
    rows["hash"] = np.random.default_rng(0).integers(-(2**62), 2**62, len(levels))
    rows["values"][..., 0] = levels
    return rows.ravel()


def pool_of(*parts):
    pool = Pool()
    for part in parts:
        pool.add(joined([Readings(part, part)]))
    return pool


@settings(max_examples=40, deadline=None)
@given(st.integers(1, 80), st.integers(1, 6), st.integers(0, 2**32 - 1))
def test_partitions_order_and_repeats_change_nothing(units, partitions, seed):
    rng = np.random.default_rng(seed)
    whole = readings(rng.normal(size=units), ticks=(0, 60, 120))
    partition_of = whole["hash"] % partitions
    order = rng.permutation([*range(partitions), 0])
    in_parts = pool_of(*(rng.permutation(whole[partition_of == number]) for number in order))
    assert np.array_equal(in_parts.readings.moments, pool_of(whole).readings.moments)
    assert len(in_parts.readings.moments) == 3 * min(units, 32)


@pytest.mark.parametrize(
    ("levels", "agreed"),
    [([5, 6, 7], 6), ([-1, 6, 7], 0), ([4, 5, 6, -50], 0), ([0.5, 9], 0.5), ([-1, 9], 0), ([9], 0)],
)
def test_only_a_clear_majority_moves_the_fleet(levels, agreed):
    (common,) = pool_of(readings(levels)).common(np.array([0.0]), daily=False)
    assert common["agreed"][0] == agreed


def test_one_faulty_unit_of_four_does_not_pull_the_median():
    (common,) = pool_of(readings([1, 2, 3, -50])).common(np.array([0.0]), daily=True)
    assert common["median"][0] == 2


@given(st.floats(0, 3000))
def test_a_block_needs_no_tick_that_a_partition_may_still_add_to(seconds):
    whole = readings([1, 2, 3], ticks=START + 60 * np.arange(-3, 60))
    whole["values"][:, 0] += np.arange(len(whole))
    time = np.array([START + seconds])
    over = whole[whole["tick"] + 60 <= needed_until(time[0], 60)]
    seen, final = (fleet_now(pool_of(own), time, 60, np.ones(3)) for own in (over, whole))
    assert seen[0, 0] == final[0, 0] > 0
