import inspect
import logging

import pytest
from click.testing import CliRunner, Result
from hypothesis import settings

from reorderd.cli import options
from reorderd.cli.main import reorderd
from reorderd.demo.namespace import enter_new_namespace
from reorderd.errors import KernelError
from tests.helpers import cannot_run
from tests.kernel.host import Host

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")

CLICK_MIXES_STREAMS = "mix_stderr" in inspect.signature(CliRunner).parameters


def pytest_configure(config):
    config.addinivalue_line("markers", "every_kernel: kernels differ here, so `make test-kernels` never leaves it out")


@pytest.fixture
def cli(monkeypatch, tmp_path):
    """Runs a command in this process, in a scratch directory and without the machine's config."""
    monkeypatch.setattr(options, "DEFAULT_PATH", tmp_path / "no-config")
    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("reorderd")  # A command sets it up for good, which would hide it from later tests.
    level = log.level
    monkeypatch.setattr(log, "handlers", list(log.handlers))
    monkeypatch.setattr(log, "propagate", log.propagate)
    runner = CliRunner()
    if CLICK_MIXES_STREAMS:  # Before 8.2, a result has either the two streams or their mixture. Tests use all three.
        runner = CliRunner(mix_stderr=False)
        monkeypatch.setattr(Result, "output", property(lambda result: result.stdout + result.stderr))

    def run(*arguments, status=0, stdin=None):
        result = runner.invoke(reorderd, list(map(str, arguments)), input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    yield run
    log.setLevel(level)


@pytest.fixture
def namespace(tmp_path):
    """An empty network namespace for this test and the processes that it starts."""
    try:
        enter_new_namespace(tmp_path)
    except KernelError as error:
        cannot_run(f"{error}; `make test` arranges for that")


def _host(backend, tmp_path):
    host = Host(backend, tmp_path)
    with host.stack:
        yield host


@pytest.fixture(params=["legacy", "nft"])
def host(request, namespace, tmp_path):
    yield from _host(request.param, tmp_path)


@pytest.fixture
def legacy(namespace, tmp_path):
    yield from _host("legacy", tmp_path)


@pytest.fixture
def nft(namespace, tmp_path):
    yield from _host("nft", tmp_path)
