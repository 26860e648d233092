"""The demo itself. `reorderd demo` starts it with the right to make a namespace."""

import contextlib
import sys
import tempfile
from pathlib import Path

from reorderd.config import Config
from reorderd.demo import blocklist, firewall
from reorderd.demo.counting import tests_per_packet
from reorderd.demo.crowd import Crowd
from reorderd.demo.daemon import commits_in, running_daemon, send_until_commit, send_until_settled
from reorderd.demo.namespace import enter_new_namespace
from reorderd.demo.traffic import Sender, zipf_weights
from reorderd.errors import ReorderdError
from reorderd.kernel.backend import Backend
from reorderd.kernel.detect import choose_backend
from reorderd.rules.check.verify import check_tables, refuse
from reorderd.rules.model import Table
from reorderd.rules.programs.owners import context_of
from reorderd.service.memory.directory import StateDirectory

_RULES = 2000
_PREFIXES = 3000
_SOURCES = 2000
_MEASURE_SECONDS = 1.5
_CHANCE_SECONDS = 4.0  # For reordering to find a gain where there is none.
_HEADING = f"{'':32}{'packets/s':>10}{'evaluations/packet':>21}"


def _live(backend: Backend) -> Table:
    return backend.snapshot("ipv4", "filter")


def measure(backend: Backend, sender: Sender, seconds: float) -> tuple[float, float]:
    """Measure packets per second, and rule evaluations per packet by the kernel's counters. No rule may move."""
    before = _live(backend)
    rate = max(sender.send_for(seconds / 10) for _ in range(10))  # Other load can only slow a slice down.
    return rate, tests_per_packet(_live(backend), 0, before)


def _measure_misses(backend: Backend, crowd: Crowd) -> tuple[float, float]:
    before, sent = _live(backend), crowd.sent
    rate = crowd.send_for(_MEASURE_SECONDS)
    return rate, tests_per_packet(_live(backend), crowd.sent - sent, before)


def _print_row(what: str, figures: tuple[float, float], against: tuple[float, float] | None = None) -> None:
    gain = f"   {figures[0] / against[0]:.1f}x the packets" if against else ""
    print(f"{what:32}{figures[0]:>10,.0f}{figures[1]:>21,.1f}{gain}", flush=True)


def _verify(original: Table, backend: Backend, result: str) -> None:
    if violations := check_tables([original], [_live(backend)], context_of):
        raise refuse(violations[0])
    print(f"\nVerified: {result} gives every packet the same verdict as the original.")


def _reordering(backend: Backend, scratch: Path, stack: contextlib.ExitStack) -> None:
    rules = firewall.generate(_RULES)
    firewall.load(backend.name, [rule.spec for rule in rules])
    original = _live(backend)
    print(f"{_RULES:,} rules on the {backend.name} back end, in a private namespace; skewed UDP over loopback.\n")
    print(_HEADING, flush=True)
    sender, directory = Sender(stack), StateDirectory(scratch / "state")
    directory.pause(None)
    log = None
    for seed, situation in enumerate(("original order", "after the traffic shifts")):
        sender.aim(rules, zipf_weights(_RULES, seed))
        slow = measure(backend, sender, _MEASURE_SECONDS)
        _print_row(situation, slow)
        log = log or stack.enter_context(running_daemon(backend.name, scratch, "--family", "ipv4"))
        directory.resume()
        send_until_settled(sender, log)
        directory.pause(None)
        _print_row("  reordered by the daemon", measure(backend, sender, _MEASURE_SECONDS), slow)
    _verify(original, backend, "the final order")


def _indexing(backend: Backend, scratch: Path, stack: contextlib.ExitStack) -> None:
    networks = blocklist.prefixes(_PREFIXES)
    firewall.load(backend.name, blocklist.specs(networks))
    original, crowd = _live(backend), Crowd(stack, blocklist.unlisted(networks, _SOURCES))
    print(f"\nA block list of {_PREFIXES:,} prefixes; UDP from {_SOURCES:,} addresses that are not on it.\n")
    print(_HEADING, flush=True)
    flat = _measure_misses(backend, crowd)
    _print_row("flat list", flat)
    with running_daemon(backend.name, scratch, "--family", "ipv4") as log:
        crowd.send_for(_CHANCE_SECONDS)
    _print_row(f"  reordering makes {commits_in(log)} commits", _measure_misses(backend, crowd), flat)
    with running_daemon(backend.name, scratch, "--family", "ipv4", "--index", "INPUT") as log:
        send_until_commit(crowd, log)
    _print_row("  indexed by the daemon", _measure_misses(backend, crowd), flat)
    _verify(original, backend, "the index")


def main(backend: str) -> int:
    try:
        for act in (_reordering, _indexing):
            with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
                enter_new_namespace(Path(scratch))
                act(choose_backend(Config(backend=backend, families=("ipv4",))).backend, Path(scratch), stack)
    except ReorderdError as error:
        print("reorderd:", "\n".join(error.lines), file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
