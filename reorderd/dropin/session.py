"""One command's hold on the state directory. No commit can land while it lasts."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator

from reorderd.dropin.launch import allow_all_imports
from reorderd.dropin.printout import Tree, read_chains
from reorderd.dropin.real import Real
from reorderd.dropin.recorded_order import Order, RecordedOrders
from reorderd.errors import HeldBackError, LockTimeoutError, StateError
from reorderd.locations import STATE_DIR, default_state_dir, namespace

TYPE_CHECKING = False
if TYPE_CHECKING:
    from reorderd.dropin.slow_path import SlowPath
    from reorderd.rules.model import Family

_LOCK_WAIT_SECONDS = 120


class Session:
    def __init__(self, real: Real, directory: str) -> None:
        self.real, self._directory = real, directory
        self._family: Family = "ipv4" if real.stem == "iptables" else "ipv6"
        self.recorded = RecordedOrders(directory, self._family, real.backend)
        self._slow_path: SlowPath | None = None

    def slow_path(self) -> "SlowPath":
        if not self._slow_path:
            allow_all_imports()
            from reorderd.dropin.slow_path import SlowPath

            self._slow_path = SlowPath(self.real, self._family, self._directory, self.recorded)
        return self._slow_path

    def is_untouched(self, table: str, tree: Tree) -> bool:
        return not (tree.guards or self.recorded.is_strange or self.recorded.has_moved(table, tree.root))

    def order(self, table: str, tree: Tree) -> Order:
        """Its tree is a later one if rules were added meanwhile."""
        if self.is_untouched(table, tree) or not (tree.specs or tree.guards):
            return Order.as_it_stands(tree)
        return self.recorded.order_of(table, tree) or self.slow_path().order(table, tree)


def _lock_file(path: str, seconds: float) -> int:
    """A lock that is free needs no further import."""
    descriptor = os.open(path, os.O_RDONLY | (0 if os.path.exists(path) else os.O_CREAT), 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        from pathlib import Path

        from reorderd.kernel.locks import lock_file

        return lock_file(Path(path), seconds)
    return descriptor


def _lock(directory: str, seconds: float) -> int | None:
    """None if there is no such directory and none can be made, since no reorderd can then commit with it either."""
    try:
        os.makedirs(directory, 0o700, exist_ok=True)
    except OSError as error:
        if not isinstance(error, PermissionError) and not os.path.lexists(directory):
            return None
    status = os.stat(directory)
    if status.st_mode & 0o022 or status.st_uid not in (0, os.geteuid()):
        raise StateError(f"other users can write to the state directory {directory}. Make it root's own, with mode 700")
    return _lock_file(f"{directory}/commit.lock", seconds)


def _serves_another_namespace(directory: str) -> bool:
    try:
        with open(f"{directory}/apply.json", "rb") as report:
            if json.load(report)["namespace"] != namespace():
                os.close(_lock_file(f"{directory}/apply.lock", 0.02))
    except (OSError, ValueError, KeyError, TypeError):
        pass
    except LockTimeoutError:
        return True
    return False


@contextlib.contextmanager
def locked(real: Real, state_dir: str) -> Iterator[Session]:
    directory = default_state_dir() if os.path.normpath(state_dir) == STATE_DIR else state_dir
    try:
        lock = _lock(directory, int(real.waiting[1]) if real.waiting[1:] else _LOCK_WAIT_SECONDS)
    except OSError as error:
        read_chains(real, "filter", "INPUT")  # Somebody who is not root hears it from iptables.
        raise StateError(f"cannot use the state directory {directory}: {error.strerror}") from error
    try:
        if _serves_another_namespace(directory):
            raise HeldBackError(f"{directory} belongs to a daemon in another network namespace")
        yield Session(real, directory)
    finally:
        if lock is not None:
            os.close(lock)
