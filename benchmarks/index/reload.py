"""A daemon with default settings keeps a long list indexed while a hundredth of that list is replaced.

Each back end has two daemons. One gets its whole table restored, and the other has only its chain flushed and refilled.
"""

import contextlib
import os
import random
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.daemons import Daemon, hold_memory, send_for
from benchmarks.measuring import Targets, report, usage_of
from reorderd.demo import blocklist
from reorderd.demo.namespace import enter_new_namespace
from reorderd.kernel.legacy.blob import TableProbe
from reorderd.kernel.netlink import Netlink, message_attributes
from reorderd.kernel.nft.encoding import ChainRequests
from reorderd.kernel.nft.protocol import NFTA_CHAIN_USE, ChainAddress
from reorderd.rules.model import Table

RULES = 27_000
_BACKENDS = ("nft", "legacy")
_BANS = "f2b-sshd"
_LEGACY_RULE_BYTES = 152
_AFTERMATH_SECONDS = 20  # Holds the poll after a commit, so that no work escapes by being put off.
_PATIENCE_SECONDS = 180
_SAVES_FOR_A_RELOAD = {"nft": 50, "legacy": 250}
_PARTS, _PAUSE_SECONDS = 9, 3
_INDEX_COMMIT = " index for "  # Both "an index" and "a new index".


def write_lists(home: Path) -> tuple[Path, Path, Path]:
    """The first table, the table with a hundredth of its list replaced, and that list for --noflush."""
    specs = blocklist.specs(blocklist.prefixes(RULES + RULES // 100))
    first, second = specs[:RULES], specs[:RULES]
    for at, spec in zip(random.Random(1).sample(range(RULES), RULES // 100), specs[RULES:], strict=True):
        second[at] = spec
    whole = f":{_BANS} - [0:0]\n-A {_BANS} -j RETURN"
    paths = home / "first.rules", home / "second.rules", home / "refill.rules"
    for path, opening, listed in zip(paths, (whole, whole, "-F INPUT"), (first, second, second), strict=True):
        rules = "".join(f"-A INPUT {spec}\n" for spec in (f"-p tcp -m tcp --dport 22 -j {_BANS}", *listed))
        path.write_text(f"*filter\n{opening}\n{rules}COMMIT\n")
    return paths


def is_indexed(daemon: Daemon) -> bool:
    """By the length of INPUT, which the kernel gives without a lock and at once."""
    daemon.enter()
    if daemon.backend == "legacy":
        starts = {name: at for at, name in TableProbe("ipv4").outline("filter")[0].items()}
        length = (starts["FORWARD"] - starts["INPUT"]) // _LEGACY_RULE_BYTES
    else:
        with Netlink() as link:
            (chain,) = link.request(ChainRequests(ChainAddress.of(Table("ipv4", "filter"), "INPUT")).fetch())
        length = int.from_bytes(message_attributes(chain)[NFTA_CHAIN_USE])
    return length < RULES // 10


def run(targets: Targets, scratch: Path) -> None:
    (home := scratch / "reload").mkdir()
    first, second, refill = write_lists(home)
    one_off = {backend: _one_off_seconds(home, backend, second) for backend in _BACKENDS}
    reloads = {"table restored": [second], "chain refilled": ["--noflush", refill]}
    with contextlib.ExitStack() as stack:
        cases = {
            Daemon(stack, home / backend / how, backend, first, ("--apply", "--index", "INPUT")): how
            for how in reloads
            for backend in _BACKENDS
        }
        daemons = list(cases)
        for daemon in daemons:
            _wait_for_index(daemon, daemons)
        send_for(_AFTERMATH_SECONDS, daemons)
        started = [daemon.cpu_seconds() for daemon in daemons]
        for daemon, how in cases.items():  # One at a time, since these are timed by the clock.
            daemon.enter()
            subprocess.run([f"iptables-{daemon.backend}-restore", "--wait=60", *reloads[how]], check=True)
            seconds, apply = _wait_for_index(daemon, daemons), one_off[daemon.backend]
            what = f"{daemon.backend}, {how}: seconds to the index, {seconds:.1f}"
            targets.at_most(f"{what}, beyond a one-off apply's, {apply:.1f}", seconds - apply, 5)
        send_for(_AFTERMATH_SECONDS, daemons)
        for (daemon, how), before in zip(cases.items(), started, strict=True):
            case, used, save = f"{daemon.backend}, {how}", daemon.cpu_seconds() - before, daemon.save_cpu_seconds()
            what = f"{case}: CPU, {used:.1f} s, over one iptables-save -c, {save:.3f} s"
            targets.at_most(what, used / save, _SAVES_FOR_A_RELOAD[daemon.backend])
            hold_memory(targets, case, daemon, RULES)
            report("its peak in MB", daemon.megabytes(peak=True))
        _appended_with_pauses(targets, daemons[: len(_BACKENDS)], refill)


def _one_off_seconds(home: Path, backend: str, dump: Path) -> float:
    enter_new_namespace(home)
    subprocess.run([f"iptables-{backend}-restore", dump], check=True)
    flags = "--config", os.devnull, "--state-dir", home / f"one-off-{backend}", "--index", "INPUT"
    return usage_of(sys.executable, "-m", "reorderd", "apply", *flags).seconds


def _wait_for_index(daemon: Daemon, daemons: Sequence[Daemon]) -> float:
    started = time.monotonic()
    if not send_for(_PATIENCE_SECONDS, daemons, lambda: is_indexed(daemon)):
        raise RuntimeError(f"a daemon has built no index:\n{daemon.log.read_text()}")
    return time.monotonic() - started


def _appended_with_pauses(targets: Targets, daemons: Sequence[Daemon], refill: Path) -> None:
    flush, *rules = refill.read_text().splitlines()[1:-1]
    size = -(-len(rules) // _PARTS)
    before = [daemon.log.read_text().count(_INDEX_COMMIT) for daemon in daemons]
    for number in range(_PARTS):
        send_for(_PAUSE_SECONDS * bool(number), daemons)
        lines = ["*filter", *[flush] * (not number), *rules[number * size : (number + 1) * size], "COMMIT", ""]
        for daemon in daemons:
            daemon.enter()
            command = f"iptables-{daemon.backend}-restore", "-w", "--noflush"
            subprocess.run(command, input="\n".join(lines), text=True, check=True)
    for daemon, earlier in zip(daemons, before, strict=True):
        _wait_for_index(daemon, daemons)
        send_for(5, daemons)  # The log's line follows the commit's read-back.
        commits = daemon.log.read_text().count(_INDEX_COMMIT) - earlier
        if not commits:
            raise RuntimeError(f"the log does not tell of the new index:\n{daemon.log.read_text()}")
        what = f"{daemon.backend}: indexes built for a refill in {_PARTS} parts, {_PAUSE_SECONDS} s apart"
        targets.at_most(what, commits, _PARTS // 3)
