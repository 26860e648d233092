import pytest

from tests.kernel.programs.machine import Machine


@pytest.fixture
def machine(host):
    return Machine(host)
