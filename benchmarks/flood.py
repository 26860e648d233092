"""The real daemon beside a steady stream of bans, with default settings. No packet goes to a banned address."""

import contextlib
import fcntl
import json
import os
import random
import signal
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address
from pathlib import Path

from benchmarks.daemons import Daemon, hold_settled, send_for
from benchmarks.index.lists import planned
from benchmarks.measuring import Targets, usage_of
from reorderd.config import Config
from reorderd.demo import blocklist
from reorderd.dropin.directory import make_drop_ins
from reorderd.indexing.cost import worst_case
from reorderd.planning.planner import TablePlanner
from reorderd.rules.dumps.reader import parse

_FLOOD_SECONDS, _ALLOWED_SECONDS, _DUMPS_ANALYSED = 120, 10, 6
_LONGEST_FIRST_INDEX_SECONDS = 240
_SETTLING_SECONDS, _MEASURED_SECONDS = 40, 90  # Two polls at the settled pace.
_REFIT_IS_LOCKED = (
    "after an unban has overtaken its commit, the daemon reads, refits, checks and writes the whole list under the "
    "lock. In a profile at 8,000 rules, reading and checking each took a third of that, and writing a fifth"
)
_WHOLE_TABLE_IS_READ = (
    "the kernel does not say which chain a ban changed, so the daemon reads the whole table again: on nft at the next "
    "poll, and on legacy after each ban. A settled daemon reads only the counters that can have changed"
)


def _bans() -> Iterator[str]:
    for number in random.Random(0).sample(range(1, (1 << 28) - 1), 120_000):
        yield f"-s {ip_address(240 << 24 | number)}/32 -j DROP"


def _dump(specs: list[str]) -> str:
    head = ["*filter", ":BL - [0:0]", ":f2b-sshd - [0:0]", "-A INPUT -j f2b-sshd", "-A INPUT -j BL"]
    return "\n".join([*head, "-A f2b-sshd -j RETURN", *(f"-A BL {spec}" for spec in specs), "COMMIT\n"])


class _Firewall(Daemon):
    """A daemon that indexes the chain BL. Commands can be run in its namespace from any thread."""

    def __init__(self, stack: contextlib.ExitStack, home: Path, backend: str, dump: Path, index: str = "BL") -> None:
        config = home.with_suffix(".yaml")
        settings = f"backend: {backend}\nstate_dir: {home}/state\nindex: [{index}]\ndrop_in: [BL]\nlisten: off\n"
        config.write_text(settings)
        super().__init__(stack, home, backend, dump, ["--apply", "--config", str(config)])
        self._environment, self.home = os.environ | {"REORDERD_CONFIG": str(config)}, home

    def run(self, *command: object, stdin: str | None = None) -> str:
        self.enter()
        words, pipe = list(map(str, command)), subprocess.PIPE
        return subprocess.run(words, input=stdin, env=self._environment, stdout=pipe, text=True, check=True).stdout

    def name_the_chain_once_it_is_read(self) -> None:
        report, config = self.home / "state/apply.json", self.home.with_suffix(".yaml")
        while not (report.exists() and (status := json.loads(report.read_text()))["last_successful_poll"]):
            self.cpu_seconds()  # Raises if the daemon has ended.
            time.sleep(0.2)
        config.write_text(config.read_text().replace("index: []", "index: [BL]"))
        os.kill(status["pid"], signal.SIGHUP)

    def wait_for_index(self) -> None:
        while "committed" not in self.log.read_text():
            self.cpu_seconds()  # Raises if the daemon has ended.
            time.sleep(0.2)


def _worst_case(dump: str) -> int:
    planner = TablePlanner(parse(dump).tables[0], Config())
    index = planner.survey.indexes.get("BL")
    return worst_case(index.tree) if index else len(planner.rules["BL"])


def _flood(firewall: _Firewall, rate: int) -> tuple[int, list[str]]:
    """Prepend bans, and return the number of commands and a dump for each second.

    A ban is one command. If iptables itself falls behind, those that are due go into one, so that the rate holds.
    """
    tool, bans, dumps = f"iptables-{firewall.backend}", _bans(), []
    started, banned, commands = time.monotonic(), 0, 0
    while (seconds := time.monotonic() - started) < _FLOOD_SECONDS:
        if seconds >= len(dumps):
            dumps.append(firewall.run(f"{tool}-save", "-t", "filter"))
        if due := int(seconds * rate) - banned:
            lines = ["*filter", *(f"-I BL {next(bans)}" for _ in range(due)), "COMMIT\n"]
            firewall.run(f"{tool}-restore", "-w", "--noflush", stdin="\n".join(lines))
            banned, commands = banned + due, commands + 1
        else:
            time.sleep(0.002)
    return commands, dumps


def run(targets: Targets, scratch: Path) -> None:
    dump = scratch / "flood.rules"
    dump.write_text(_dump(blocklist.specs(blocklist.prefixes(2000))))
    for cases in ((("nft", 10), ("legacy", 50)), (("nft", 50), ("legacy", 10))):
        with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
            firewalls = [_Firewall(stack, scratch / f"flood-{name}-{rate}", name, dump) for name, rate in cases]
            for firewall in firewalls:
                firewall.wait_for_index()
            floods = list(threads.map(_flood, firewalls, (rate for _, rate in cases)))
        for (backend, rate), (commands, dumps) in zip(cases, floods, strict=True):
            fullest = sorted(dumps, key=lambda text: text.count("\n-A BL "))[-_DUMPS_ANALYSED:]
            settled, worst = _worst_case(dumps[0]), max(map(_worst_case, [*fullest, dumps[-1]]))
            what = f"{rate} bans a second on {backend}, in {commands:,} commands: the worst case, {settled} at rest"
            targets.at_most(what, worst, settled + _ALLOWED_SECONDS * rate)


def run_waits(targets: Targets, scratch: Path) -> None:
    """A long list gets its first index while the drop-in unbans an address every few seconds."""
    bans = _bans()
    specs, dump = [next(bans) for _ in range(100_000)], scratch / "waits.rules"
    dump.write_text(_dump(specs))
    make_drop_ins(scratch / "waits-drop-ins")
    for backend in ("nft", "legacy"):
        with contextlib.ExitStack() as stack:
            firewall = _Firewall(stack, scratch / f"waits-{backend}", backend, dump, index="")
            firewall.name_the_chain_once_it_is_read()
            longest, unbans, next_unban = 0.0, iter(specs), time.monotonic()
            deadline = time.monotonic() + _LONGEST_FIRST_INDEX_SECONDS
            while "committed" not in firewall.log.read_text():
                if time.monotonic() > deadline:
                    raise RuntimeError(f"the unbans kept the index from being committed:\n{firewall.log.read_text()}")
                longest = max(longest, _wait_for_lock(firewall.home / "state/commit.lock"))
                if time.monotonic() >= next_unban:
                    firewall.run(scratch / "waits-drop-ins/iptables", "-w", "-D", "BL", *next(unbans).split())
                    next_unban = time.monotonic() + 5
                firewall.cpu_seconds()  # Raises if the daemon has ended.
                time.sleep(0.05)
        restore = usage_of(f"iptables-{backend}-restore", dump).seconds
        what = f"the longest wait for the daemon's lock on {backend}, {longest:.1f} s, over a restore, {restore:.1f} s"
        targets.at_most(what, longest / restore, 2, open_because=_REFIT_IS_LOCKED)


def _wait_for_lock(path: Path) -> float:
    started = time.monotonic()
    with contextlib.suppress(FileNotFoundError), path.open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
    return time.monotonic() - started


def run_beside_bans(targets: Targets, scratch: Path, flat_dump: Path) -> None:
    """Two daemons on the same indexed list, one of them beside a ban every ten seconds in fail2ban's chain.

    A third makes a dry run on `flat_dump`.
    """
    dump, bans = scratch / "27000-indexed-prefixes.rules", _bans()
    dump.write_text(planned(_dump(blocklist.specs(blocklist.prefixes(27_000))), "BL")[1])
    with contextlib.ExitStack() as stack:
        names = [f"{backend}-{side}" for backend in ("nft", "legacy") for side in ("banning", "settled")]
        firewalls = [_Firewall(stack, scratch / name, name.split("-")[0], dump) for name in names]
        dry_runs = [Daemon(stack, scratch / f"{name}-dry-run", name, flat_dump, ()) for name in ("nft", "legacy")]
        daemons = [*firewalls, *dry_runs]

        def cpu_seconds_after(seconds: int) -> list[float]:
            for _ in range(seconds // 10):
                for firewall in firewalls[::2]:
                    firewall.run(f"iptables-{firewall.backend}", "-w", "-I", "f2b-sshd", *next(bans).split())
                send_for(10, daemons)
            return [daemon.cpu_seconds() for daemon in daemons]

        started = cpu_seconds_after(_SETTLING_SECONDS)
        used = [now - then for now, then in zip(cpu_seconds_after(_MEASURED_SECONDS), started, strict=True)]
        cpu = dict(zip(daemons, used, strict=True))
        for daemon in (*firewalls[1::2], *dry_runs):
            hold_settled(targets, daemon, cpu[daemon] / _MEASURED_SECONDS)
    for firewall, twin in zip(firewalls[::2], firewalls[1::2], strict=True):
        banning, settled = cpu[firewall], cpu[twin]
        what = f"CPU beside bans on {firewall.backend}, {banning:.2f} s, over the settled CPU, {settled:.2f} s"
        targets.at_most(what, banning / settled, 2, open_because=_WHOLE_TABLE_IS_READ)
