import pytest

from tests.alerts.site import fit


@pytest.fixture(scope="session")
def models():
    return fit()
