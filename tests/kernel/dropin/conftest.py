import pytest

from tests.kernel.dropin.running import DropIn


@pytest.fixture
def drop_in(host):
    return DropIn(host)
