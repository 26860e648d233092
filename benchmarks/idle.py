"""The CPU that a settled daemon takes with default settings, against an earlier release's on the same rules.

All the daemons run side by side, each in its own namespace. Packets go to 127.0.0.1 alone, whatever the rules name.
"""

import contextlib
import os
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import rulesets
from benchmarks.index.lists import planned
from benchmarks.measuring import Targets
from reorderd.demo import blocklist
from reorderd.demo.firewall import as_dump
from reorderd.demo.namespace import enter_new_namespace

RELEASE = "e8691a5"
_ROOT = Path(__file__).parent.parent
_SETTLING_SECONDS = 75
_MEASURED_SECONDS = 180  # A whole number of polls, at the quick pace and at the settled one.
_PACKETS_PER_SECOND = 200
_DESTINATION = ("127.0.0.1", 5000)


class Row(NamedTuple):
    what: str
    dump: Path
    limit: float
    flags: Sequence[str] = ()
    """For this tree's `reorderd run`."""
    indexed_dump: Path | None = None
    """What this tree's daemon gets in place of `dump`."""


def rows(scratch: Path, dump: Path | None) -> list[Row]:
    dump = dump or rulesets.write(scratch, "specific", 5000)
    flat, indexed = scratch / "idle-flat.rules", scratch / "idle-indexed.rules"
    flat.write_text(as_dump(blocklist.specs(blocklist.prefixes(10_000))))
    indexed.write_text(planned(flat.read_text(), "INPUT")[1])
    return [Row(dump.stem, dump, 0.25), Row("10,000 indexed prefixes", flat, 0.5, ("--index", "INPUT"), indexed)]


class _Daemon:
    def __init__(
        self, stack: contextlib.ExitStack, home: Path, tree: Path, backend: str, dump: Path, flags: Sequence[str]
    ) -> None:
        home.mkdir(parents=True)
        enter_new_namespace(home)
        subprocess.run([f"iptables-{backend}-restore", "-c", dump], check=True)
        self._socket = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._socket.bind(_DESTINATION)  # Never read. It is there so that no ICMP reply is sent.
        self._log = home / "log"
        command = [sys.executable, "-m", "reorderd", "run", "--config", os.devnull, "--state-dir", home / "state"]
        with self._log.open("w") as log:
            environment = os.environ | {"PYTHONPATH": str(tree)}
            self._process = subprocess.Popen([*command, *flags], cwd=tree, env=environment, stdout=log, stderr=log)
        stack.callback(self._process.wait)
        stack.callback(self._process.kill)

    def send(self) -> None:
        with contextlib.suppress(PermissionError):  # The rules may drop it on its way out.
            self._socket.sendto(b"x", _DESTINATION)

    def cpu_seconds(self) -> float:
        """With its children."""
        if self._process.poll() is not None:
            raise RuntimeError(f"a daemon has ended:\n{self._log.read_text()}")
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        children = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
        # As clock_getcpuclockid(3) makes it. The ticks in /proc are too coarse for a few polls.
        return time.clock_gettime(~self._process.pid << 3 | 2) + children


def _unpack_release(directory: Path) -> str | None:
    """Returns why it could not."""
    try:
        archive = subprocess.run(["git", "-C", _ROOT, "archive", RELEASE, "reorderd"], capture_output=True, check=False)
    except FileNotFoundError:
        return "git is not installed"
    if archive.returncode:
        return archive.stderr.decode(errors="replace").strip()
    directory.mkdir(parents=True)
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    return None


def _send_for(seconds: float, daemons: Sequence[_Daemon]) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        for daemon in daemons:
            for _ in range(_PACKETS_PER_SECOND // 10):
                daemon.send()
        time.sleep(0.1)


def run(targets: Targets, scratch: Path, dump: Path | None = None) -> None:
    """`dump` holds IPv4 rules. Without one, 5,000 rules are generated."""
    home = scratch / "idle"
    if reason := _unpack_release(home / "release"):
        print(f"  skipped: release {RELEASE} is not at hand ({reason})")
        return
    cases = [(row, backend) for row in rows(scratch, dump) for backend in ("nft", "legacy")]
    print(f"  {_SETTLING_SECONDS} s to settle, then {_MEASURED_SECONDS} s", flush=True)
    with contextlib.ExitStack() as stack:
        daemons: list[_Daemon] = []
        for row, backend in cases:
            sides = (_ROOT, row.indexed_dump or row.dump, row.flags), (home / "release", row.dump, ())
            for tree, rules, flags in sides:
                daemons.append(_Daemon(stack, home / str(len(daemons)), tree, backend, rules, flags))
        _send_for(_SETTLING_SECONDS, daemons)
        started = [daemon.cpu_seconds() for daemon in daemons]
        _send_for(_MEASURED_SECONDS, daemons)
        used = [daemon.cpu_seconds() - before for daemon, before in zip(daemons, started, strict=True)]
    for (row, backend), now, then in zip(cases, used[::2], used[1::2], strict=True):
        what = f"CPU of a settled daemon, {row.what} on {backend}, {now:.3f} s, over release {RELEASE}'s, {then:.3f} s"
        targets.at_most(what, now / then, row.limit)
