import pytest

from monitor.offline.history import fit_on_history
from monitor.simulate.airline import Airline
from tests.diagnose.fleet import SETTINGS


@pytest.fixture(scope="package")
def models():
    """Quick models of the demo's four targets."""
    return fit_on_history(SETTINGS, Airline(SETTINGS, 40, 0).batches(1), 1)
