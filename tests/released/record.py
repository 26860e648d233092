"""Writes the fixtures in e8691a5/ by running that release. They need no renewal, unless `observe` learns more.

mkdir /tmp/release && git archive e8691a5 | tar -C /tmp/release -x
scripts/isolated.sh .venv/bin/python -m tests.released.record /tmp/release
"""

import contextlib
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from reorderd.demo.namespace import enter_new_namespace
from tests.helpers import dump, port
from tests.kernel.host import Host, run
from tests.released import observe
from tests.released.observe import RECORDED

FILTER = [
    *((1, f"INPUT {port(number)}") for number in range(7000, 7010)),
    (0, f"INPUT {port(7001)}"),  # Twice the same text.
    (900, 'INPUT -p tcp -m tcp --dport 80 -m comment --comment "café \\"wifi\\"" -j ACCEPT'),
    (500, "INPUT -p tcp -m tcp --dport 443 -j web"),
    *((number**3, f"web -p tcp -m tcp --sport {1000 + number} -j DROP") for number in range(8)),
]
RAW = [(number**3, f"PREROUTING {port(6000 + number, 'DROP')}") for number in range(8)]
ADDED_LATER = f"-A INPUT {port(7100, 'DROP')}"


@contextlib.contextmanager
def new_host(backend):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        enter_new_namespace(Path(scratch))
        host = Host(backend, Path(scratch))
        with host.stack:
            yield host


def save_both_families(host, target, stem):
    for host.family in ("ipv6", "ipv4"):
        (target / f"{stem}.{host.family}").write_text(host.save())


def record_state(host, target):
    """The state directory after `apply`, a daemon's commits, another writer's rule and a pause."""
    target.mkdir()
    for host.family in ("ipv6", "ipv4"):
        host.restore(dump(*FILTER, chains=["web"]) + dump(*RAW, table="raw"))
    host.iptables(ADDED_LATER)
    save_both_families(host, target, "original")
    host.iptables(ADDED_LATER.replace("-A", "-D"))
    tables = ["--table", "filter", "--table", "raw"]
    host.reorderd("apply", *tables)
    daemon = host.start("--apply", *tables)
    host.iptables(ADDED_LATER)
    for host.family in ("ipv6", "ipv4"):
        host.heat(7009)
    host.reorderd("pause")
    daemon.send_signal(signal.SIGTERM)
    daemon.wait(60)
    save_both_families(host, target, "reordered")
    shutil.copytree(host.state_dir, target / "state")


def write_facts(name, facts):
    (RECORDED / f"{name}.txt").write_text("".join(f"{fact}\n" for fact in sorted(facts)))


def main(release):
    os.environ["PYTHONPATH"] = str(release)
    shutil.rmtree(RECORDED, ignore_errors=True)
    RECORDED.mkdir()
    shutil.copy(release / "docs/python-api.md", RECORDED)
    shutil.copy(release / "deploy/reorderd.yaml", RECORDED)
    with new_host("nft"):
        assert run(sys.executable, "-c", "import reorderd; print(reorderd.__file__)").startswith(str(release))
        write_facts("interface", observe.interface())
        write_facts("files", observe.on_files())
    for backend in ("legacy", "nft"):
        with new_host(backend) as host:
            record_state(host, RECORDED / backend)
        with new_host(backend) as host:
            write_facts(f"{backend}/live", observe.on_the_kernel(host))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
