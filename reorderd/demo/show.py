"""The demo itself. `reorderd demo` starts it with the right to make a namespace."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from reorderd.config import Config
from reorderd.demo import firewall
from reorderd.demo.namespace import enter_new_namespace
from reorderd.demo.traffic import Sender, zipf_weights
from reorderd.errors import ReorderdError
from reorderd.kernel.backend import Backend
from reorderd.kernel.detect import choose_backend
from reorderd.rules.check.verify import check_chain, refuse
from reorderd.rules.meaning.interpret import Context
from reorderd.rules.model import Rule
from reorderd.service.memory.directory import StateDirectory

_RULES = 2000
_MEASURE_SECONDS = 2.0
_SETTLE_SECONDS = 4.0
_PATIENCE_SECONDS = 12.0


@contextlib.contextmanager
def running_daemon(backend: str, scratch: Path, *flags: str) -> Iterator[Path]:
    """The real daemon, with none of this machine's config. Yields its log."""
    log = scratch / "daemon.log"
    command = [
        sys.executable,
        "-m",
        "reorderd",
        "run",
        "--apply",
        "--config",
        "/dev/null",
        "--backend",
        backend,
    ]
    command += ["--interval", "0.5", "--state-dir", str(scratch / "state"), *flags]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as daemon:
        try:
            yield log
        finally:
            daemon.terminate()


def send_until_settled(sender: Sender, log: Path) -> None:
    """Send until the daemon has committed, and for long enough after that for it to refine the order."""
    commits = log.read_text().count(" committed ")
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while log.read_text().count(" committed ") == commits:
        if time.monotonic() > deadline:
            raise ReorderdError("the daemon made no commit. Its log:", *log.read_text().splitlines())
        sender.send_for(0.25)
    sender.send_for(_SETTLE_SECONDS)


def _live_rules(backend: Backend) -> list[Rule]:
    return backend.snapshot("ipv4", "filter").chains["INPUT"].rules


def measure(backend: Backend, sender: Sender, seconds: float) -> tuple[float, float]:
    """Packets per second, and rule evaluations per packet by the kernel's counters. No rule may move."""
    before = _live_rules(backend)
    rate = max(sender.send_for(seconds / 10) for _ in range(10))  # Other load can only slow a slice down.
    hits = [now.packets - then.packets for now, then in zip(_live_rules(backend), before, strict=True)]
    return rate, sum(count * position for position, count in enumerate(hits, 1)) / sum(hits)


def _show(wanted_backend: str, scratch: Path, stack: contextlib.ExitStack) -> None:
    enter_new_namespace(scratch)
    backend = choose_backend(Config(backend=wanted_backend, families=("ipv4",))).backend
    rules = firewall.generate(_RULES)
    original = [rule.spec for rule in rules]
    firewall.load(backend.name, original)
    print(f"{_RULES:,} rules on the {backend.name} back end, in a private namespace; skewed UDP over loopback.\n")
    print(f"{'':32}{'packets/s':>10}{'evaluations/packet':>21}", flush=True)
    sender, directory = Sender(stack), StateDirectory(scratch / "state")
    directory.pause(None)
    log = None
    for seed, situation in enumerate(("original order", "after the traffic shifts")):
        sender.aim(rules, zipf_weights(_RULES, seed))
        slow, cost = measure(backend, sender, _MEASURE_SECONDS)
        print(f"{situation:32}{slow:>10,.0f}{cost:>21,.1f}", flush=True)
        log = log or stack.enter_context(running_daemon(backend.name, scratch, "--family", "ipv4"))
        directory.resume()
        send_until_settled(sender, log)
        directory.pause(None)
        fast, cost = measure(backend, sender, _MEASURE_SECONDS)
        print(
            f"{'  reordered by the daemon':32}{fast:>10,.0f}{cost:>21,.1f}   {fast / slow:.1f}x the packets",
            flush=True,
        )
    if violation := check_chain("INPUT", original, [rule.spec for rule in _live_rules(backend)], Context()):
        raise refuse(violation)
    print("\nVerified: the final order gives every packet the same verdict as the original.")


def main(backend: str) -> int:
    try:
        with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
            _show(backend, Path(scratch), stack)
    except ReorderdError as error:
        print("reorderd:", "\n".join(error.lines), file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
