"""The real daemon, started for a private namespace."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from reorderd.demo.crowd import Crowd
from reorderd.demo.traffic import Sender
from reorderd.errors import ReorderdError

_SETTLE_SECONDS = 4.0
_PATIENCE_SECONDS = 120.0  # In a user namespace, an index takes many small commits on nft.


@contextlib.contextmanager
def running_daemon(backend: str, scratch: Path, *flags: str) -> Iterator[Path]:
    """Run a daemon with none of this machine's config, and yield its log."""
    log = scratch / "daemon.log"
    command = [sys.executable, "-m", "reorderd", "run", "--apply", "--config", "/dev/null", "--backend", backend]
    command += ["--interval", "0.5", "--state-dir", str(scratch / "state"), *flags]
    with log.open("w") as output, subprocess.Popen(command, stderr=output) as daemon:
        try:
            yield log
        finally:
            daemon.terminate()


def commits_in(log: Path) -> int:
    return log.read_text().count(" committed ")


def send_until_commit(sender: Sender | Crowd, log: Path) -> None:
    commits, deadline = commits_in(log), time.monotonic() + _PATIENCE_SECONDS
    while commits_in(log) == commits:
        if time.monotonic() > deadline:
            raise ReorderdError("the daemon made no commit. Its log:", *log.read_text().splitlines())
        sender.send_for(0.25)


def send_until_settled(sender: Sender, log: Path) -> None:
    """Send until the daemon has committed, and for long enough after that for it to refine the order."""
    send_until_commit(sender, log)
    sender.send_for(_SETTLE_SECONDS)
