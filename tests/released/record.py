"""Writes a release's fixtures by running it. They need no renewal, unless `observe` learns more.

mkdir /tmp/d7b17dd && git archive d7b17dd | tar -C /tmp/d7b17dd -x
scripts/isolated.sh .venv/bin/python -m tests.released.record /tmp/d7b17dd PYTHON_3_13

Run it with Python 3.11. The other Python needs NumPy, click and PyYAML, and only d7b17dd needs it: its guard names
depend on the version of Python.
"""

import contextlib
import os
import shlex
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from reorderd.demo.namespace import enter_new_namespace
from tests.helpers import dump, port
from tests.kernel.host import Host, run
from tests.released import observe, shapes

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
    keep_what_it_leaves(host, daemon, target)


def keep_what_it_leaves(host, daemon, target):
    """After a commit of the daemon in each family, and a pause."""
    for host.family in ("ipv6", "ipv4"):
        host.heat(7009)
    host.reorderd("pause")
    daemon.send_signal(signal.SIGTERM)
    daemon.wait(60)
    save_both_families(host, target, "reordered")
    shutil.copytree(host.state_dir, target / "state")


def record_indexed_state(host, target):
    """A live index, and a rule put among moved ones, which makes the state file one of version 2."""
    target.mkdir()
    for host.family, shape in (("ipv6", "ipv6"), ("ipv4", "rest")):
        listed = [f"LIST {spec}" for spec in shapes.SHAPES[shape][0]]
        host.restore(dump(*FILTER, "FORWARD -j LIST", *listed, chains=["web", "LIST"]))
    host.reorderd("apply", "--index", "LIST")
    host.iptables(ADDED_LATER.replace("-A INPUT", "-I INPUT 2"))
    if target.parent == observe.THIRD:  # It keeps track of the rules that join an index.
        host.iptables("-I LIST -s 127.2.0.251 -j RETURN")
    keep_what_it_leaves(host, host.start("--apply", "--index", "LIST"), target)
    host.reorderd("restore")
    save_both_families(host, target, "original")


def record_shapes(target, newer_python):
    target.mkdir()
    for name in shapes.SHAPES:
        if not (python := newer_python if name.endswith("3.13") else sys.executable):
            continue
        command = ["plan", "-", "--config", "/dev/null", "--index", "LIST", "--output", target / f"{name}.rules"]
        run(python, "-m", "reorderd", *command, stdin=shapes.flat_text(name))


def record_drop_ins(release, target):
    """Keep the scripts as they were written, but for the two paths of the installation."""
    run(sys.executable, "-m", "reorderd", "drop-ins", target)
    for script in target.iterdir():
        text = script.read_text().replace(shlex.quote(sys.executable), "@PYTHON@")
        script.write_text(text.replace(shlex.quote(str(release)), "@HOME@"))


def main(release, newer_python=None):
    os.environ["PYTHONPATH"] = str(release)
    target = observe.HERE / release.name
    indexes = target != observe.FIRST

    def write_facts(name, facts):
        (target / f"{name}.txt").write_text("".join(f"{fact}\n" for fact in sorted(facts)))

    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    shutil.copy(release / "docs/python-api.md", target)
    shutil.copy(release / "deploy/reorderd.yaml", target)
    with new_host("nft"):
        assert run(sys.executable, "-c", "import reorderd; print(reorderd.__file__)").startswith(str(release))
        write_facts("interface", observe.interface(target))
        write_facts("files", observe.on_files(target))
        if indexes:
            record_shapes(target / "indexes", newer_python)
        if target == observe.THIRD:
            record_drop_ins(release, target / "drop-ins")
    for backend in ("legacy", "nft"):
        with new_host(backend) as host:
            (record_indexed_state if indexes else record_state)(host, target / backend)
        with new_host(backend) as host:
            write_facts(f"{backend}/live", observe.on_the_kernel(host, target))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *sys.argv[2:])
