"""File locks that time out."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from reorderd.errors import KernelError, LockTimeoutError


def lock_file(path: Path, timeout: float) -> int:
    """Lock a file, and return a descriptor that holds the lock until it is closed.

    Whoever can open a file can lock it, so a new one is private. It is opened for reading, which is all
    that flock needs and works on a read-only file system.
    """
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o600)
    try:
        wait_for_lock(descriptor, path, timeout)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def wait_for_lock(descriptor: int, path: Path, timeout: float) -> None:
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        if time.monotonic() >= deadline:
            raise LockTimeoutError(f"another process has held {path} for more than {timeout:g} s. Try again later")
        time.sleep(0.001)


def xtables_lock_path() -> Path:
    return Path(os.environ.get("XTABLES_LOCKFILE") or "/run/xtables.lock")


@contextlib.contextmanager
def xtables_lock(timeout: float) -> Iterator[None]:
    """Hold the lock that every legacy iptables command takes."""
    path = xtables_lock_path()
    try:
        descriptor = lock_file(path, timeout)
    except OSError as error:
        raise KernelError(f"cannot open the xtables lock {path}: {error.strerror}") from error
    try:
        yield
    finally:
        os.close(descriptor)
