import pytest

from tests.kernel.dropin.running import LIST, DropIn


@pytest.fixture
def drop_in(host):
    return DropIn(host)


@pytest.fixture
def indexed(host, drop_in, cli):
    def load(specs=LIST, more=(), **chains):
        host.load(*(f"INPUT {spec}" for spec in specs), *more, **chains)
        cli("apply", "--config", drop_in.config, "--index", "INPUT")
        assert len(host.specs()) < len(specs) / 2

    return load
