"""Whether an iptables command has ended lately. Each one opens the xtables lock, and inotify tells of its closing."""

import contextlib
import fcntl
import os
import select
import weakref
from collections.abc import Iterator

from reorderd.kernel.getsockopt import libc
from reorderd.kernel.locks import wait_for_lock, xtables_lock, xtables_lock_path

IN_ATTRIB, IN_CLOSE, IN_MOVE_SELF = 0x04, 0x18, 0x800
_EVENTS = IN_CLOSE | IN_ATTRIB | IN_MOVE_SELF  # Unlinking a file changes an attribute: its count of links.


class _Inotify:
    def __init__(self) -> None:
        with contextlib.ExitStack() as stack:
            self.lock = os.open(xtables_lock_path(), os.O_RDONLY)
            stack.callback(os.close, self.lock)
            self.events: int = libc().inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
            if self.events >= 0:
                stack.callback(os.close, self.events)
            if libc().inotify_add_watch(self.events, b"/proc/self/fd/%d" % self.lock, _EVENTS) < 0:
                raise OSError("inotify is not available")
            self.waiting = select.poll()
            self.waiting.register(self.events, select.POLLIN)
            self._file = os.fstat(self.lock)
            weakref.finalize(self, stack.pop_all().close)

    def is_current(self) -> bool:
        """Return False if somebody has removed or replaced the lock file."""
        try:
            return os.path.samestat(os.stat(xtables_lock_path()), self._file)
        except OSError:
            return False


class LockUsers:
    def __init__(self) -> None:
        self._inotify: _Inotify | None = None
        self._uses = 0

    def uses(self) -> int:
        """Return a number that rises after others have used the lock. Without inotify it stands still."""
        self._uses += self._came_by()
        return self._uses

    def _came_by(self) -> bool:
        if self._inotify:
            if not self._inotify.waiting.poll(0):
                return False
            os.read(self._inotify.events, 4096)
            if self._inotify.is_current():
                return True
        self._inotify = None
        with contextlib.suppress(OSError):
            self._inotify = _Inotify()
        return self._inotify is not None

    @contextlib.contextmanager
    def unnoticed_lock(self, timeout: float) -> Iterator[None]:
        """Hold the xtables lock through a descriptor that stays open, so that this does not count as a use."""
        if not (inotify := self._inotify) or not inotify.is_current():
            self._inotify = None
            with xtables_lock(timeout):
                yield
            return
        try:
            wait_for_lock(inotify.lock, xtables_lock_path(), timeout)
            yield
        finally:
            fcntl.flock(inotify.lock, fcntl.LOCK_UN)
