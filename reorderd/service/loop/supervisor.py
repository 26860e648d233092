"""The daemon's ties to whoever runs it: signals, and systemd's notifications."""

import contextlib
import logging
import os
import select
import signal
import time
from collections.abc import Iterator
from types import FrameType

from reorderd.text import printable

log = logging.getLogger(__name__)


class Stop(BaseException):
    """Raised wherever the daemon is when it is told to end, unless that is inside a commit."""


class Supervisor:
    def __init__(self) -> None:
        self.reload_wanted = False
        self.starting = True
        self._stop_wanted = False
        self._shielded = False
        self._wake_up: int | None = None
        self._watchdog = int(os.environ.get("WATCHDOG_USEC") or 0) / 1e6
        self._notify = None
        if os.environ.get("NOTIFY_SOCKET"):
            try:
                from systemd.daemon import notify
            except ImportError:
                log.warning("systemd waits for notifications, which need the extra reorderd[systemd]")
            else:
                self._notify = notify

    @contextlib.contextmanager
    def handling_signals(self) -> Iterator[None]:
        self._wake_up, alarm = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        try:
            with contextlib.suppress(Stop):
                yield
        finally:
            self._shielded = True
            signal.set_wakeup_fd(-1)
            os.close(alarm)
            os.close(self._wake_up)

    def _on_signal(self, number: int, _: FrameType | None) -> None:
        if number == signal.SIGHUP:
            self.reload_wanted = True
            return
        self._stop_wanted = True
        self._stop_if_wanted()

    def _stop_if_wanted(self) -> None:
        if self._stop_wanted and not self._shielded:
            self._shielded = True  # A second signal must not cut the clean-up short.
            raise Stop

    @contextlib.contextmanager
    def shield(self) -> Iterator[None]:
        """Put off any stop until the end of the block."""
        self._shielded = True
        try:
            yield
        finally:
            self._shielded = False
            self._stop_if_wanted()

    def sleep_until(self, moment: float) -> None:
        """Sleep until that monotonic time, or until a reload is wanted."""
        self._shielded = False
        self._stop_if_wanted()  # In case the exception was lost in a finaliser.
        while (left := moment - time.monotonic()) > 0 and not self.reload_wanted and self._wake_up is not None:
            self.feed_watchdog()
            if select.select([self._wake_up], [], [], min(left, self._watchdog / 3 or left))[0]:
                os.read(self._wake_up, 4096)

    def feed_watchdog(self) -> None:
        if self._watchdog:
            self.notify("WATCHDOG=1")
            if self.starting:  # The first poll may have an index to build.
                self.notify(f"EXTEND_TIMEOUT_USEC={self._watchdog * 1e6:.0f}")

    def notify(self, *assignments: str) -> None:
        if self._notify:
            with contextlib.suppress(OSError):
                self._notify("\n".join(map(printable, assignments)))
