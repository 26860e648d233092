"""Each file here gets containers of its own, one at a time. Its tests build on each other, in order."""

import os
import shutil
from pathlib import Path

import pytest

from tests.container.machine import RELEASES, booted
from tests.helpers import ROOT, cannot_run
from tests.kernel.host import run


@pytest.fixture(scope="session", autouse=True)
def _may_boot():
    if os.geteuid() or not shutil.which("systemd-nspawn"):
        cannot_run("this needs root and systemd-nspawn: sudo make test-service")


@pytest.fixture(scope="session")
def package(tmp_path_factory):
    """Built once, on this machine, for all the containers."""
    return Path(run(ROOT / "scripts/build-deb.sh", tmp_path_factory.mktemp("dist"), timeout=900).strip())


@pytest.fixture(scope="module", params=list(RELEASES))
def container(request):
    with booted(request.param) as container:
        yield container
