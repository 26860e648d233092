"""What lint, trace and diff cost beside a plan, and what judging new rules costs the daemon."""

import contextlib
import logging
import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

from benchmarks.index import lists
from benchmarks.measuring import Targets, Usage, report, usage_of
from benchmarks.namespace import Namespace
from reorderd import lint, read_file
from reorderd.config import Config
from reorderd.service.loop.daemon import Daemon
from reorderd.service.reporting.dead_rules import JoiningRules

_TRIES = 2
_BANS = 30
_FAIL2BAN = "*filter\n:f2b-sshd - [0:0]\n-I INPUT -p tcp --dport 22 -j f2b-sshd\n-A f2b-sshd -j RETURN\nCOMMIT\n"


def _usage(*arguments: object, tries: int = _TRIES) -> Usage:
    """Status 1 is an answer here, not a failure."""
    command = (
        "sh",
        "-c",
        '"$@"; [ $? -le 1 ]',
        "sh",
        sys.executable,
        "-m",
        "reorderd",
        *arguments,
        "--config",
        os.devnull,
    )
    return min((usage_of(*command) for _ in range(tries)), key=lambda usage: usage.cpu_seconds)


def _edits(dump: Path) -> dict[str, str]:
    """One line each, in the longest chain."""
    file = read_file(dump)
    (_, chain), places = max(file.rule_lines.items(), key=lambda item: len(item[1]))
    lines, edits = file.lines, {}
    for name, at in (("the middle rule deleted", places[len(places) // 2]), ("the last rule deleted", places[-1])):
        edits[name] = [*lines[:at], *lines[at + 1 :]]
    opening = f"-A {chain} -p tcp --dport 8443 -j ACCEPT"
    edits["a port opened at the top"] = [*lines[: places[0]], opening, *lines[places[0] :]]
    return {name: "\n".join([*edited, ""]) for name, edited in edits.items()}


def run(targets: Targets, scratch: Path, dumps: Sequence[Path]) -> None:
    for dump in dumps:
        plan = _usage("plan", "--no-lint", dump).cpu_seconds
        over = f"over a plan's {plan:.2f} s"
        report(f"{dump.stem}: a plan with lint's line, {over}", _usage("plan", dump, tries=1).cpu_seconds / plan)
        targets.at_most(f"{dump.stem}: lint, {over}", _usage("lint", dump).cpu_seconds / plan, 4)
        found = lint(read_file(dump).tables)
        targets.at_most(f"{dump.stem}: undecided rules, %", 100 * found.undecided / found.rules, 1)
        packet = "--src=192.0.2.66", "--dst=203.0.113.2", "--proto=tcp", "--sport=40000", "--dport=443", "--in=eth0"
        targets.at_most(f"{dump.stem}: trace, {over}", _usage("trace", dump, *packet).cpu_seconds / plan, 1)
        for name, text in _edits(dump).items():
            (edited := scratch / "edited.rules").write_text(text)
            targets.at_most(
                f"{dump.stem}: diff with {name}, {over}", _usage("diff", dump, edited, tries=1).cpu_seconds / plan, 4
            )
    small, large = (
        _usage("lint", lists.write(scratch, count, in_firewall=True), tries=1) for count in (10_000, 100_000)
    )
    targets.at_most(
        f"lint on 100,000 prefixes, over {small.cpu_seconds:.2f} s on 10,000", large.cpu_seconds / small.cpu_seconds, 15
    )
    targets.at_most("lint on 100,000 prefixes: MB", large.megabytes, 1000)
    for backend in ("nft", "legacy"):
        for dump in (dumps[0], lists.write(scratch, 10_000, in_firewall=True)):
            _run_daemon(targets, scratch / f"lint-{backend}-{dump.stem}", backend, dump)


def _cpu_seconds() -> float:
    """With the children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


class _Timed(JoiningRules):
    seconds = 0.0

    def poll(self, *arguments) -> None:
        started = time.process_time()
        super().poll(*arguments)
        _Timed.seconds += time.process_time() - started


def _run_daemon(targets: Targets, home: Path, backend: str, dump: Path) -> None:
    """A dry run in this process, so that the CPU of its polls can be told from that of judging new rules."""
    home.mkdir()
    logging.disable()
    with contextlib.ExitStack() as stack:
        stack.callback(logging.disable, logging.NOTSET)
        stack.enter_context(mock.patch("reorderd.service.loop.watcher.JoiningRules", _Timed))
        Namespace(stack, home)
        subprocess.run([f"iptables-{backend}-restore", dump], check=True)
        subprocess.run([f"iptables-{backend}-restore", "--noflush"], input=_FAIL2BAN, text=True, check=True)
        config = Config(backend=backend, families=("ipv4",), state_dir=home / "state", listen=None)
        daemon = stack.enter_context(Daemon(lambda: config))
        bans = (f"-I f2b-sshd -s 198.51.100.{host} -j REJECT".split() for host in range(256))

        def ratio(polls: int, *, banning: bool) -> float:
            _Timed.seconds = total = 0.0
            for _ in range(polls):
                if banning:
                    subprocess.run([f"iptables-{backend}", "-w", *next(bans)], check=True)
                started = _cpu_seconds()
                daemon.poll()
                total += _cpu_seconds() - started
            return total / (total - _Timed.seconds)

        ratio(3, banning=True)
        for what, banning in (("settled", False), ("with a ban before each poll", True)):
            targets.at_most(
                f"daemon on {backend}, {dump.stem}, {what}: CPU over that without judging",
                ratio(_BANS, banning=banning),
                1.1,
            )
