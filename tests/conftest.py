import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from benchmarks.common import DATA, ROOT
from benchmarks.faults import QUICK, fit_quickly
from benchmarks.scoreboard.cache import Cache
from benchmarks.scoreboard.commands import Run, Source
from monitor.failures import failure_counts
from monitor.store.models import read_models
from tests.support import require
from tools.daemon import Deployment
from tools.kafka import Broker, Unavailable, libraries
from tools.launching import fork_from_now_on

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
fork_from_now_on()

# Each takes well over a minute, and would keep one worker busy after the others have finished.
_SLOW_FILES = [
    "stats/test_papers",
    "kafka/test_mishaps",
    "offline/test_layouts",
    "kafka/test_daemon",
    "product/test_reference_tasks",
    "kafka/test_security",
    "released/test_stored",
    "kafka/test_faults",
    "offline/test_state",
    "commands/test_commands",
    "report/test_pages",
    "kafka/test_formats",
    "detect/test_real_faults",
    "product/test_paging",
    "offline/test_evaluate",
    "propose/test_propose",
    "offline/test_rounds",
    "detect/test_simulated_trials",
    "product/test_alerts",
    "kafka/test_parity",
    "training/test_real_history",
]


def pytest_collection_modifyitems(items):
    places = {ROOT / "tests" / f"{name}.py": place for place, name in enumerate(_SLOW_FILES)}
    items.sort(key=lambda item: places.get(item.path, len(places)))


@pytest.fixture(autouse=True)
def no_guarded_failures():
    """The guard keeps a bug from users, and must not keep it from the tests."""
    before = failure_counts()
    yield
    assert failure_counts() == before


@pytest.fixture(scope="session")
def shared_data():
    require(DATA.is_dir(), f"the reference data is not in {DATA} (set FLEET_DATA)")


@pytest.fixture
def board(shared_data, tmp_path_factory):
    """Seed 0 for the scoreboard's tasks. The tests of one process share their fits."""
    run = Run(Cache(tmp_path_factory.getbasetemp() / "scoreboard"), Source(ROOT))
    yield run
    assert run.problems == []


@pytest.fixture(scope="session")
def kafka_installed():
    try:
        libraries()
    except Unavailable as error:
        require(False, str(error))


@pytest.fixture(scope="session")
def broker(request, tmp_path_factory):
    """The address of a real broker."""
    if address := os.environ.get("FLEET_TEST_KAFKA"):
        yield address
        return
    request.getfixturevalue("kafka_installed")
    with Broker(tmp_path_factory.mktemp("kafka")) as own:
        yield own.address


@pytest.fixture(scope="session")
def model_directory(tmp_path_factory):
    """A quick model of the simulated fleet."""
    return fit_quickly(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="session")
def model(model_directory):
    return read_models(model_directory)[0]


@pytest.fixture
def deployment(broker, tmp_path):
    with Deployment(broker, tmp_path, QUICK) as own:
        yield own
