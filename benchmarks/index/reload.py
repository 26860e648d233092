"""A daemon that keeps a long list indexed, with default settings, beside an earlier release's.

There are four pairs of daemons. On each back end one pair is left alone, and later gets its whole table restored.
The other has a ban in another chain every ten seconds, and later only its chain is flushed and refilled.
"""

import contextlib
import itertools
import os
import random
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.daemons import THIS_TREE, Daemon, send_for, unpack_release
from benchmarks.measuring import Targets, report, usage_of
from reorderd.demo import blocklist
from reorderd.demo.namespace import enter_new_namespace
from reorderd.kernel.legacy.blob import TableProbe
from reorderd.kernel.netlink import Netlink, message_attributes
from reorderd.kernel.nft.encoding import ChainRequests
from reorderd.kernel.nft.protocol import NFTA_CHAIN_USE, ChainAddress
from reorderd.rules.model import Table

RELEASE = "d7b17dd"
RULES = 27_000
_BACKENDS = ("nft", "legacy")
_BANS = "f2b-sshd"
_LEGACY_RULE_BYTES = 152
_SETTLING_SECONDS = 50  # Every daemon has met a ban by then.
_SLOW_PACE_SECONDS = 15  # Longer than any wait at the quick pace.
_MEASURED_SECONDS = 90  # A whole number of polls, at the quick pace and at the settled one.
_BAN_EVERY_SECONDS = 10
_AFTERMATH_SECONDS = 20  # Holds the poll after a commit, so that no work escapes by being put off.
_PATIENCE_SECONDS = 600
_PARTS, _PAUSE_SECONDS = 9, 3
_INDEX_COMMIT = " index for "  # Both "an index" and "a new index".


class _Pair(NamedTuple):
    now: Daemon
    then: Daemon
    banning: bool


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
    if not (release := unpack_release(RELEASE, scratch)):
        return
    (home := scratch / "reload").mkdir()
    first, second, refill = write_lists(home)
    one_off = {backend: _one_off_seconds(home, backend, second) for backend in _BACKENDS}
    with contextlib.ExitStack() as stack:
        daemons: list[Daemon] = []
        pairs = []
        for backend, banning in ((backend, banning) for backend in _BACKENDS for banning in (False, True)):
            for tree in (THIS_TREE, release):
                flags = "--apply", "--index", "INPUT"
                daemons.append(Daemon(stack, home / str(len(daemons)), tree, backend, first, flags))
            pairs.append(_Pair(*daemons[-2:], banning))
        for daemon in daemons:
            _wait_for_index(daemon, daemons)
        _settled(targets, pairs, daemons)
        _reloaded(targets, pairs, daemons, (second, refill), one_off)
        _appended_with_pauses(targets, [pair.now for pair in pairs if not pair.banning], refill)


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


def _settled(targets: Targets, pairs: Sequence[_Pair], daemons: Sequence[Daemon]) -> None:
    banning = [daemon for pair in pairs if pair.banning for daemon in (pair.now, pair.then)]
    numbers = itertools.count()

    def ban_for(seconds: int) -> None:
        began = time.monotonic()
        for due in range(_BAN_EVERY_SECONDS, seconds + 1, _BAN_EVERY_SECONDS):
            ban = "-w", "-I", _BANS, "-s", f"192.0.2.{next(numbers)}", "-j", "REJECT"
            for daemon in banning:
                daemon.enter()
                subprocess.run([f"iptables-{daemon.backend}", *ban], check=True)
            send_for(began + due - time.monotonic(), daemons)

    ban_for(_SETTLING_SECONDS)
    # Work that follows a new index must be over, however slow the machine is.
    unsettled = set(daemons).difference(banning)
    for _ in range(_PATIENCE_SECONDS // _BAN_EVERY_SECONDS):
        if not (unsettled := {daemon for daemon in unsettled if daemon.seconds_between_polls() < _SLOW_PACE_SECONDS}):
            break
        ban_for(_BAN_EVERY_SECONDS)
    started = {daemon: daemon.cpu_seconds() for daemon in daemons}
    ban_for(_MEASURED_SECONDS)
    for pair in pairs:
        now, then = (daemon.cpu_seconds() - started[daemon] for daemon in (pair.now, pair.then))
        name = f"{pair.now.backend}, settled{' beside bans' * pair.banning}"
        targets.at_most(f"{name}: CPU, {now:.3f} s, over {RELEASE}'s, {then:.3f} s", now / then, 1)
        _compare_memory(targets, name, pair)


def _reloaded(
    targets: Targets,
    pairs: Sequence[_Pair],
    daemons: Sequence[Daemon],
    files: Sequence[Path],
    one_off: Mapping[str, float],
) -> None:
    cpu, seconds, reloaded_at, indexed_at, used = {}, {}, {}, {}, {}

    def reload(daemon: Daemon, banning: bool) -> None:
        daemon.enter()
        cpu[daemon] = daemon.cpu_seconds()
        subprocess.run(
            [f"iptables-{daemon.backend}-restore", "--wait=60", *["--noflush"] * banning, files[banning]], check=True
        )
        reloaded_at[daemon] = time.monotonic()

    def all_measured() -> bool:
        for daemon in reloaded_at.keys() - used.keys():
            if daemon not in indexed_at and is_indexed(daemon):
                indexed_at[daemon] = time.monotonic()
                seconds[daemon] = indexed_at[daemon] - reloaded_at[daemon]
            elif daemon in indexed_at and time.monotonic() > indexed_at[daemon] + _AFTERMATH_SECONDS:
                used[daemon] = daemon.cpu_seconds() - cpu[daemon]
        return len(used) == len(daemons)

    for pair in pairs:  # One at a time, since these are timed by the clock.
        reload(pair.now, pair.banning)
        send_for(_PATIENCE_SECONDS, daemons, lambda pair=pair: all_measured() or pair.now in indexed_at)
        send_for(2, daemons, all_measured)
    for pair in pairs:
        reload(pair.then, pair.banning)
    if not send_for(_PATIENCE_SECONDS, daemons, all_measured):
        logs = "".join(daemon.log.read_text() for daemon in daemons if daemon not in used)
        raise RuntimeError(f"a daemon has not indexed its new list:\n{logs}")
    for pair in pairs:
        now, then, banning = pair
        name, apply = f"{now.backend}, {'chain refilled' if banning else 'table restored'}", one_off[now.backend]
        what = f"{name}: seconds to the index, {seconds[now]:.1f}, beyond a one-off apply's, {apply:.1f}"
        targets.at_most(what, seconds[now] - apply, 5)
        report(f"{RELEASE}'s seconds to the index", seconds[then])
        targets.at_most(
            f"{name}: CPU, {used[now]:.2f} s, over {RELEASE}'s, {used[then]:.2f} s", used[now] / used[then], 0.5
        )
        _compare_memory(targets, name, pair)
        report(f"its peak in MB, beside {RELEASE}'s {then.megabytes(peak=True):.0f}", now.megabytes(peak=True))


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
        send_for(2, daemons)
        commits = daemon.log.read_text().count(_INDEX_COMMIT) - earlier
        what = f"{daemon.backend}: indexes built for a refill in {_PARTS} parts, {_PAUSE_SECONDS} s apart"
        targets.at_most(what, commits, _PARTS // 3)


def _compare_memory(targets: Targets, name: str, pair: _Pair) -> None:
    now, then = pair.now.megabytes(), pair.then.megabytes()
    targets.at_most(f"{name}: memory, {now:.0f} MB, over {RELEASE}'s, {then:.0f} MB", now / then, 0.6)
