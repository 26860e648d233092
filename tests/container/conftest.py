"""Each file here gets containers of its own, one at a time. Its tests build on each other, in order."""

import os
import shutil
import subprocess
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


@pytest.fixture(scope="session")
def released_packages(tmp_path_factory):
    """The packages of earlier releases, by version."""
    packages = {}
    for version, commit in {"0.2.0": "d7b17dd", "0.3.0": "a767226"}.items():
        source = tmp_path_factory.mktemp(commit)
        if subprocess.run(["git", "-C", ROOT, "archive", "-o", source / "source.tar", commit]).returncode:
            cannot_run(f"this needs a clone whose history has {commit}")
        run("tar", "-C", source, "-xf", source / "source.tar")
        packages[version] = Path(run(source / "scripts/build-deb.sh", timeout=900).strip())
    return packages


@pytest.fixture(scope="module", params=list(RELEASES))
def container(request):
    with booted(request.param) as container:
        yield container
