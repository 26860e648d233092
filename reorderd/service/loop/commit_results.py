"""What becomes of a table's attempts to commit. No failure ends the daemon, and one of our own halts the table."""

import contextlib
import logging
from collections.abc import Callable

from reorderd.errors import KernelError, LockTimeoutError, ReadBackError, StateError, UnsafeOrderError
from reorderd.rules.model import Table
from reorderd.service.firewall import Hold, Landed
from reorderd.service.reporting.logs import Notices, journal_fields
from reorderd.service.reporting.report import Report, TableReport
from reorderd.service.transaction import Commit

log = logging.getLogger(__name__)

_HALTED = (
    "a commit failed its check, so reorderd no longer changes this table. Read the log, compare the rules with your "
    "own, and reload the daemon to go on"
)

Permit = Callable[[], contextlib.AbstractContextManager[object]]
"""Wraps each commit, and may raise to forbid it."""


class AbandonedError(Exception):
    """Ends a transaction whose failure has been reported."""


class Attempts:
    def __init__(self, totals: Report, report: TableReport, notices: Notices, clock: Callable[[], float]) -> None:
        self._totals, self._report, self._notices, self._clock = totals, report, notices, clock
        self.last_action = -float("inf")
        """When, on the clock, something was last committed, or failed to be, or was announced."""
        self.is_well = True
        """False after a commit that failed."""
        self.halted: str | None = None

    def make(self, table: Table, permit: Permit, commit: Commit) -> Landed | None:
        """Run the commit and count its result. Raises AbandonedError after reporting any failure but a conflict."""
        started, landed = self._clock(), None
        try:
            with permit():
                landed = commit()
            result = "conflict" if landed is None else "success"
            self.last_action = self.last_action if landed is None else self._clock()
        except (Hold, StateError) as error:
            self._report.holds[error.kind if isinstance(error, Hold) else "state_dir"] = str(error)
            raise AbandonedError from error
        except LockTimeoutError as error:
            self._totals.lock_timeouts += 1
            self._notices.say(logging.WARNING, f"{table.label}: no commit: {error}")
            result = "lock_timeout"
        except (UnsafeOrderError, ReadBackError) as error:
            for line in error.lines:
                log.critical("%s", line, extra=journal_fields("halt", table))
            self.halted = self._report.holds["halted"] = _HALTED
            result = "unsafe" if isinstance(error, UnsafeOrderError) else "error"
        except KernelError as error:
            log.error("%s: the commit failed: %s", table.label, error)
            self.last_action = self._clock()
            result = "error"
        self.is_well = result != "error"
        self._totals.commits[result] += 1
        self._totals.commit_durations.observe(self._clock() - started)
        if result not in ("success", "conflict"):
            raise AbandonedError
        return landed
