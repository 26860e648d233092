"""A booted container of this machine's distribution, with real systemd and no network."""

import os
import platform
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import ROOT, cannot_run, wait_until
from tests.kernel.host import run

# The container cannot download, so it gets beforehand what the scripts under test would install.
PACKAGES = (
    "systemd systemd-sysv dbus iptables iproute2 python3 python3-venv python3-dev gcc libc6-dev libsystemd-dev "
    "pkg-config curl git prometheus ansible-core"
)
ENVIRONMENT = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL=C.UTF-8", "HOME=/root"]


class Container:
    def __init__(self, root, init):
        self.root, self._init = root, init

    def sh(self, script, status=0):
        """`status` None takes any."""
        command = ["nsenter", "--target", str(self._init), "--all", "env", "-i", *ENVIRONMENT, "sh", "-ec", script]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600)
        assert status in (None, done.returncode), done.stdout + done.stderr
        return (done.stdout + done.stderr).strip()


def _build(root):
    sources = [
        path for path in [Path("/etc/apt/sources.list"), *Path("/etc/apt/sources.list.d").glob("*")] if path.is_file()
    ]
    own = [path for path in sources if path.stem in ("sources", "debian", "ubuntu") and path.stat().st_size]
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    options = [f"--aptopt={path}" for path in Path("/etc/apt/apt.conf.d").glob("*proxy*")]
    run("mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}", *options, suite, root, *own, timeout=900)
    checkout = root / "root/reorderd"
    for name in run("git", "-C", ROOT, "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, checkout / name)
    wheels = ["wheel", "--quiet", "--use-pep517", "--wheel-dir", root / "wheels", f"{checkout}[systemd]", "setuptools"]
    run(sys.executable, "-m", "pip", *wheels, timeout=900)
    (root / "etc/pip.conf").write_text("[global]\nno-index = yes\nfind-links = /wheels\n")


def _init_of(nspawn):
    assert nspawn.poll() is None
    children = subprocess.run(["pgrep", "-x", "-P", str(nspawn.pid), "systemd"], capture_output=True, text=True)
    return children.stdout.strip()


@pytest.fixture(scope="session")
def container(tmp_path_factory):
    if os.geteuid() or not shutil.which("systemd-nspawn"):
        cannot_run("this needs root and systemd-nspawn: sudo make test-service")
    root = tmp_path_factory.mktemp("container") / "root"
    _build(root)
    # Without systemd on the host there is nobody to ask for a unit.
    placement = [] if Path("/run/systemd/system").exists() else ["--keep-unit"]
    command = ["systemd-nspawn", "-b", "--private-network", "--register=no", *placement, "--console=pipe", "-D", root]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as nspawn:
        try:
            booted = Container(root, wait_until(lambda: _init_of(nspawn)))
            assert booted.sh("readlink /proc/self/ns/net") != os.readlink("/proc/self/ns/net")
            wait_until(lambda: booted.sh("systemctl is-system-running", None) in ("running", "degraded"), seconds=120)
            yield booted
        finally:
            nspawn.send_signal(signal.SIGTERM)
    shutil.rmtree(root)
