"""The daemon's loop.

It outlives any fault of the firewall, its tools or the disk: what cannot be done is reported, and tried
again at the next poll. It commits only with a way back on disk.
"""

import contextlib
import gc
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from reorderd import __version__
from reorderd.config import Config, unmatched_names
from reorderd.errors import HeldBackError, LockTimeoutError, ReorderdError, StateError
from reorderd.kernel.detect import choose_backend
from reorderd.service.firewall import Firewall, Hold, become_writer
from reorderd.service.loop.debounce import glance_seconds
from reorderd.service.loop.housekeeping import tidied_up
from reorderd.service.loop.pace import SETTLED_SECONDS, seconds_to_next_poll
from reorderd.service.loop.supervisor import Supervisor
from reorderd.service.loop.watcher import TableWatcher
from reorderd.service.memory.directory import DRY_RUN, WRITER, StateDirectory
from reorderd.service.memory.state_json import NewerStateError
from reorderd.service.reporting.cpu import CpuMeter
from reorderd.service.reporting.logs import Notices
from reorderd.service.reporting.report import Report
from reorderd.service.reporting.server import serving
from reorderd.service.reporting.status import status_line, status_of

_SAVE_EVERY_SECONDS = 300.0
_NEED_A_RESTART = ("backend", "listen", "state_dir", "lock_timeout", "command_timeout")

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, read_config: Callable[[], Config], supervisor: Supervisor | None = None) -> None:
        """Set up the daemon. `read_config` is called again for each reload."""
        self._read_config, self._supervisor = read_config, supervisor or Supervisor()
        self.config = read_config()
        self._choice = choose_backend(self.config)
        self._directory = StateDirectory(self.config.state_dir)
        self._firewall = Firewall(self._choice.backend, self.config, self._directory)
        self._notices, self._cpu, self._quiet_polls = Notices(), CpuMeter(), 0
        self._pause_stamp: object = None
        self._claims = contextlib.ExitStack()
        self._role: str | None = None
        self._report = Report("", "", "", 0.0, time.time())
        self._saved_at = time.monotonic()
        self._watchers: list[TableWatcher] = []
        self._build_watchers()
        self.latest = self._report.frozen()

    def __enter__(self) -> "Daemon":
        if self.config.apply:
            self._directory.require_private()
        try:
            self._firewall.sync_state()
            self._take_role(self.config)
        except NewerStateError:
            raise
        except StateError as error:
            self._notices.say(logging.WARNING, str(error))
        return self

    def __exit__(self, *_: object) -> None:
        self._claims.close()

    def run(self) -> None:
        """Poll until a signal ends it."""
        with contextlib.ExitStack() as stack:
            metrics = "no metrics"
            if self.config.listen:
                address = stack.enter_context(serving(self.config.listen, lambda: self.latest))
                metrics = f"metrics on http://{address}/metrics"
            slower = f" ({SETTLED_SECONDS:g} s while nothing changes)" if self.config.slows_down else ""
            log.info(
                "reorderd %s: %s, %s back end, polling every %g s%s, %s",
                *(__version__, self._report.mode, self._report.backend, self.config.interval, slower, metrics),
            )
            due = polled_at = time.monotonic()
            gc.freeze()  # The modules need no searching.
            with tidied_up():
                self.poll()
            self._supervisor.starting = False
            self._supervisor.notify("READY=1")
            while True:
                due = self._wait(due)
                if self._supervisor.reload_wanted:
                    self._supervisor.reload_wanted, due = False, time.monotonic()
                    self.reload()
                previous, polled_at = polled_at, time.monotonic()
                intervals = (polled_at - previous) / self.config.interval
                with tidied_up():
                    self.poll(intervals if self.config.slows_down else min(intervals, 1.0))

    def _wait(self, last_due: float) -> float:
        """Sleep until the next poll, and return when that was due. A changed index or `resume` ends the wait early."""
        interval, now = self.config.interval, time.monotonic()
        due, glance = max(last_due + self._report.interval, now + interval / 10), glance_seconds(self.config)
        watching = any(watcher.has_indexes for watcher in self._watchers)
        # Waking up costs as much as the glance, so a daemon that has slowed down does it half as often.
        step = glance * (2 if self._report.interval > interval else 1) if watching else interval
        while (look := time.monotonic() + step) < due - step / 10:
            self._sleep_until(look)
            rested = [watcher.glance() for watcher in self._watchers]
            if any(rested) or self._supervisor.reload_wanted or self._directory.pause_stamp() != self._pause_stamp:
                return time.monotonic()
            if any(watcher.glances.saw_a_change for watcher in self._watchers):
                due, step = min(due, time.monotonic() + interval), glance
        self._sleep_until(due)
        return due

    def _sleep_until(self, due: float) -> None:
        try:
            self._supervisor.sleep_until(due)
        except BaseException:
            # Only between polls is the history sure to be whole.
            self._supervisor.notify("STOPPING=1")
            self._save_history()
            raise

    def poll(self, intervals: float = 1.0) -> None:
        """Poll every table and publish the report. `intervals` of the config have passed since the last poll."""
        started = time.monotonic()
        last_stamp, self._pause_stamp = self._pause_stamp, self._directory.pause_stamp()
        self._follow_backend()
        if self._choice.note:
            self._notices.say(logging.WARNING, self._choice.note)
        sound = [self._poll_table(watcher, started + self.config.plan_budget, intervals) for watcher in self._watchers]
        quiet = all(sound) and all(watcher.quiet for watcher in self._watchers) and last_stamp == self._pause_stamp
        self._quiet_polls = self._quiet_polls + 1 if quiet else 0
        self._report.interval = seconds_to_next_poll(self.config, self._quiet_polls)
        if all(sound):
            self._report.last_good_poll = time.time()
            chains = {name for table in self._report.tables.values() for name in (*table.chains, *table.skipped)}
            self._report.warnings = unmatched_names(self.config, chains)
        for warning in self._report.warnings:
            self._notices.say(logging.WARNING, warning)
        self._report.polls["success" if all(sound) else "error"] += 1
        if started - self._saved_at > _SAVE_EVERY_SECONDS:
            self._save_history()
        self._report.poll_durations.observe(time.monotonic() - started)
        self._publish()
        self._notices.end_poll()

    def _poll_table(self, watcher: TableWatcher, deadline: float, intervals: float) -> bool:
        self._supervisor.feed_watchdog()
        try:
            watcher.poll(deadline, self._permit if self.config.apply else None, intervals)
        except Exception as error:
            log.debug("polling %s failed", watcher.label, exc_info=True)
            self._report.lock_timeouts += isinstance(error, LockTimeoutError)
            expected = isinstance(error, ReorderdError)
            watcher.report.error = str(error) if expected else f"a bug in reorderd; please report it: {error!r}"
            self._notices.say(
                logging.WARNING if expected else logging.ERROR, f"{watcher.label}: {watcher.report.error}"
            )
            return False
        watcher.report.error = None
        # A table of which nothing can be read is a failed poll; one unreadable chain is not.
        blind = any(skip.kind == "unreadable" for skip in watcher.report.skipped.values())
        return not blind or any(chain.rules for chain in watcher.report.chains.values())

    @contextlib.contextmanager
    def _permit(self) -> Iterator[None]:
        try:
            self._take_role(self.config)
        except HeldBackError as error:
            raise Hold("state_dir", str(error)) from error
        self._supervisor.feed_watchdog()  # Planning a long index takes a while, and so does its commit.
        with self._supervisor.shield():
            yield

    def _take_role(self, config: Config) -> None:
        """Become the writer or a dry run. Raises, and keeps the old role, if there is another writer."""
        role = WRITER if config.apply else DRY_RUN
        if role == self._role:
            return
        with contextlib.ExitStack() as claims:
            if config.apply:
                become_writer(self._directory, claims)
            else:
                self._claims.close()
                self._role = None
                if not self._directory.claim(DRY_RUN, claims):
                    log.warning("another dry run uses %s, and `status` shows that one", self._directory.path)
                    return
            self._claims.close()
            self._claims, self._role = claims.pop_all(), role

    def reload(self) -> None:
        self._supervisor.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        self._quiet_polls = 0
        try:
            wanted = self._read_config()
            config = replace(wanted, **{key: getattr(self.config, key) for key in _NEED_A_RESTART})
            with contextlib.suppress(StateError):  # As at the start, it is tried again before each commit.
                self._take_role(config)
        except ReorderdError as error:
            log.error("keeping the old config: %s", error)
            self._report.config_is_current = False
        else:
            if waiting := [key for key in _NEED_A_RESTART if getattr(wanted, key) != getattr(config, key)]:
                log.warning("a change to %s takes effect at the next restart", ", ".join(waiting))
            self.config, self._report.config_is_current = config, True
            self._firewall.reconfigure(config)
            self._build_watchers()
            log.info("reloaded the config: %s", self._report.mode)
        self._supervisor.notify("READY=1")

    def _follow_backend(self) -> None:
        """Switch to the back end in which rules turn up, if we started before any rule was loaded."""
        if self._choice.guessed:
            with contextlib.suppress(ReorderdError):
                choice = choose_backend(self.config)
                if choice.backend.name != self._firewall.backend.name:
                    log.info("now managing the %s back end, where the rules are", choice.backend.name)
                    self._firewall.backend = choice.backend
                    self._firewall.reconfigure(self.config)
                self._choice = choice
                self._build_watchers()

    def _build_watchers(self) -> None:
        config, report = self.config, self._report
        carried = {watcher.label: watcher.fall_through for watcher in self._watchers}
        self._watchers = [
            TableWatcher(self._firewall, family, name, report, self._notices, self._save_history)
            for family in config.families
            for name in config.tables
        ]
        for watcher in self._watchers:  # The histories go on, so what makes up for their gaps must too.
            watcher.fall_through = carried.get(watcher.label, watcher.fall_through)
        report.tables = {watcher.label: watcher.report for watcher in self._watchers}
        report.backend, report.note = self._firewall.backend.name, self._choice.note
        report.mode = WRITER if config.apply else DRY_RUN
        report.algorithm, report.interval = config.algorithm, config.interval

    def _save_history(self) -> None:
        self._saved_at = time.monotonic()
        if self._role == WRITER:
            try:
                self._firewall.save_state()
            except ReorderdError as error:
                log.warning("the traffic history was not saved: %s", error)

    def _publish(self) -> None:
        evaluations = {label: table.evaluations for label, table in self._report.tables.items()}
        self._report.cpu = self._cpu.read(self._report.backend, evaluations)
        self.latest = self._report.frozen()
        self._supervisor.feed_watchdog()
        self._supervisor.notify(f"STATUS={status_line(self.latest)}")
        if self._role:
            try:
                self._directory.publish(self._role, status_of(self.latest))
            except StateError as error:
                self._notices.say(logging.WARNING, str(error))
