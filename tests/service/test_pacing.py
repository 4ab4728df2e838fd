from types import SimpleNamespace
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from monitor.service.pacing import Pacer


def messages(sizes):
    """A range has a length and takes no memory. A negative size is a tombstone."""
    return [SimpleNamespace(offset=at, value=range(size) if size >= 0 else None) for at, size in enumerate(sizes)]


@given(st.lists(st.lists(st.integers(-1, 5_000_000), min_size=1, max_size=200), max_size=5))
def test_every_message_comes_once_and_in_order(fetches):
    pacer = Pacer()
    for fetched in map(messages, fetches):
        batches = list(pacer.batches(fetched))
        assert all(batches)
        assert [message for batch in batches for message in batch] == fetched


@pytest.mark.parametrize(("per_second", "size"), [(50_000, 5000), (100_000, 10_000), (1_000_000, 20_000)])
def test_batches_settle_at_a_tenth_of_a_second_or_the_most_bytes(per_second, size):
    pacer, fetched = Pacer(), messages([200] * 200_000)
    with patch("time.thread_time", return_value=0.0) as clock:
        for batch in pacer.batches(fetched):
            clock.return_value += len(batch) / per_second
        assert len(next(pacer.batches(fetched))) == pytest.approx(size, rel=0.1)
