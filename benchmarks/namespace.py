"""Several firewalls at once, for benchmarks that take turns between them."""

import contextlib
import ctypes
import os
from pathlib import Path

from reorderd.demo.namespace import enter_new_namespace


class Namespace:
    """A new network namespace, in which the calling thread is left. It lasts as long as `stack`."""

    def __init__(self, stack: contextlib.ExitStack, scratch: Path) -> None:
        enter_new_namespace(scratch)
        self._lock = os.environ["XTABLES_LOCKFILE"]
        self._handle = stack.enter_context(open("/proc/thread-self/ns/net"))  # noqa: SIM115

    def enter(self) -> None:
        """Move this thread back to it."""
        if ctypes.CDLL(None, use_errno=True).setns(self._handle.fileno(), 0):
            raise OSError(ctypes.get_errno(), "cannot enter a namespace")
        os.environ["XTABLES_LOCKFILE"] = self._lock
