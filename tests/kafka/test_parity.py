"""A short version of benchmarks.faults.parity, which asserts its own promise."""

import pytest

from benchmarks.faults.parity import WAYS, make_site, parity


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return make_site(tmp_path_factory.mktemp("site"), days=40)


@pytest.mark.parametrize(("partitions", "way"), [(1, "backlog"), *((6, way) for way in WAYS)])
def test_the_daemon_gives_the_diagnoses_of_score(broker, tmp_path, site, partitions, way):
    assert "the same" in parity(broker, tmp_path, site, partitions, way)
