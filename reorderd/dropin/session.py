"""One command's use of the state directory.

A command first runs without the commit lock, unless that is free. If it meets a chain that reorderd has changed, it
asks for the lock, and starts again once it has it. So other chains never wait for reorderd, and `marks`
keeps a first commit from overtaking them.

Trouble with the config or the state file only makes the administrator's order unknown. It stops no command that can do
without that order.
"""

import contextlib
import fcntl
import json
import os
from collections.abc import Callable

from reorderd.dropin.guard_tree import Tree, may_hold_guards, read_tree
from reorderd.dropin.launch import allow_all_imports
from reorderd.dropin.printout import UnprintableError
from reorderd.dropin.real import Outcome, Real
from reorderd.dropin.recorded_order import Order, RecordedOrders
from reorderd.dropin.settings import Settings
from reorderd.errors import LockTimeoutError, StateError
from reorderd.locations import STATE_DIR, default_state_dir, namespace
from reorderd.service.memory import marks

TYPE_CHECKING = False  # Without importing typing.
if TYPE_CHECKING:
    from reorderd.dropin.slow_path import SlowPath

_LOCK_WAIT_SECONDS = 120


class _LockNeeded(Exception):
    """The command has changed nothing yet, and starts again under the lock."""


class Session:
    def __init__(self, real: Real, settings: Settings) -> None:
        self.real, self._trouble = real, settings.trouble
        self._directory = _directory_for(settings.state_dir)
        # The daemon says which directory it uses. That helps if the config is gone, or its command line names another.
        is_in_use = not self._trouble and os.path.exists(f"{self._directory}/state.json")
        if not is_in_use and len(published := marks.published_state_dirs()) == 1:
            self._directory, self._trouble = published[0], None
        self._held = contextlib.ExitStack()
        self._is_locked = False
        self._stamp_at_start: object = None
        self._recorded: RecordedOrders | None = None
        self._slow_path: SlowPath | None = None
        self.warnings: list[str] = []

    def run(self, command: Callable[[], Outcome], *, is_a_listing: bool) -> Outcome:
        """Run `command`, and then save what it has recorded. A listing may be slow, and takes no lock unasked."""
        try:
            self._stamp_at_start = self._stamp()
            if is_a_listing or not self._lock_if_free():
                self._held.enter_context(marks.passing_by())
            return self._run_and_save(command)
        except _LockNeeded:
            self.release()
            self._lock()
            return self._run_and_save(command)
        finally:
            self.release()

    def _run_and_save(self, command: Callable[[], Outcome]) -> Outcome:
        self._recorded = self._slow_path = None
        outcome = command()
        try:
            if self._recorded and self._is_locked:
                self._recorded.save()
        except StateError as error:  # The command has been carried out, and the next look at the chain finds out.
            self.warnings.append(str(error))
        return outcome

    def require_lock(self) -> None:
        """Make sure that no commit can land from the start of the command on. Call it before changing anything."""
        if not self._is_locked:
            raise _LockNeeded

    def require_no_commit_since_the_start(self) -> None:
        """Start again under the lock if a commit may have torn what was read.

        nf_tables can skip or repeat rules in an answer while a transaction is open. reorderd writes state.json before
        and after each commit, and the file says `committing` in between.
        """
        if self.real.backend == "nft" and not self._is_locked:
            may_be_under_way = not self._lock_if_free() and self.recorded.is_committing
            if may_be_under_way or self._stamp() != self._stamp_at_start:
                raise _LockNeeded

    def _stamp(self) -> object:
        try:
            status = os.stat(f"{self._directory}/state.json")
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def release(self) -> None:
        """Let commits go on, while the command does something slow that needs the state no more."""
        self._held.close()
        self._is_locked = False

    def _lock_if_free(self) -> bool:
        with contextlib.suppress(OSError):
            self._held.callback(os.close, descriptor := os.open(f"{self._directory}/commit.lock", os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._is_locked = True
        return self._is_locked

    def _lock(self) -> None:
        if not self._lock_if_free():
            seconds = int(self.real.waiting[1]) if self.real.waiting[1:] else _LOCK_WAIT_SECONDS
            # Without a directory there is no lock to take, and no commit can be made with it either.
            with contextlib.suppress(OSError):
                if not self._why_unusable():
                    os.makedirs(self._directory, 0o700, exist_ok=True)
                    self._held.callback(os.close, _lock_file(f"{self._directory}/commit.lock", seconds))
        self._is_locked = True

    def _why_unusable(self) -> str | None:
        with contextlib.suppress(OSError):
            status = os.stat(self._directory)
            if status.st_mode & 0o022 or status.st_uid not in (0, os.geteuid()):
                return f"other users can write to {self._directory}. Make it root's own, with mode 700"
        return self._trouble

    @property
    def recorded(self) -> RecordedOrders:
        if not self._recorded:
            self._recorded = RecordedOrders(self._directory, self.real.family, self.real.backend, self._why_unusable())
            if self._recorded.trouble:
                self.warnings.append(f"{self._recorded.trouble}. Your own order of the rules is not known")
        return self._recorded

    def slow_path(self) -> "SlowPath":
        self.require_lock()
        if not self._slow_path:
            allow_all_imports()
            from reorderd.dropin.slow_path import SlowPath

            self._slow_path = SlowPath(self.real, self._directory, self.recorded)
        return self._slow_path

    def is_marked(self, table: str, chain: str | None) -> bool:
        """Tell, without reading state.json, whether reorderd may have committed to the chain."""
        return bool(self._why_unusable()) or marks.is_marked(self._directory, self.real.family, table, chain)

    def may_have_moved(self, table: str, chain: str | None) -> bool:
        """Tell whether the chain, or with None any chain of the table, may be out of the administrator's order."""
        return self.is_marked(table, chain) and (bool(self.recorded.trouble) or self.recorded.has_moved(table, chain))

    def is_untouched(self, table: str, tree: Tree) -> bool:
        """Tell whether the chain is the administrator's flat one, so that the real command is right."""
        return not tree.is_indexed and not (tree.specs and self.may_have_moved(table, tree.root))

    def tree_if_touched(self, table: str, root: str) -> Tree | None:
        """Print the chain and its guard chains. None if it is untouched, and then it need not be printable."""
        try:
            tree = read_tree(self.real, table, root)
        except UnprintableError:
            if self.may_have_moved(table, root) or may_hold_guards(self.real, table, root):
                raise
            return None
        return None if self.is_untouched(table, tree) else tree

    def order(self, table: str, tree: Tree) -> Order:
        """Look up the administrator's order. Its tree is a later one if rules were added meanwhile."""
        if self.is_untouched(table, tree):
            return Order.as_it_stands(tree)
        if trouble := self.recorded.trouble:
            raise StateError(
                f"nothing was changed, because this needs your own order of {tree.root}, and {trouble}. Mend that, or "
                "run `reorderd restore`. A rule can still be prepended, appended, or deleted by its specification"
            )
        return self.recorded.order_of(table, tree) or self.slow_path().order(table, tree)

    def do_without_a_damaged_state(self) -> None:
        """Set a damaged state file aside, as the daemon would at its next poll. The live order is then the original."""
        if self.recorded.is_damaged:
            self.require_lock()
            allow_all_imports()
            from pathlib import Path

            from reorderd.service.memory.state import StateFile

            StateFile(Path(self._directory, "state.json")).load()
            self._recorded = None

    def keep_a_copy(self, table: str, specs: list[str]) -> None:
        """Save rules that are about to go although the user's command did not name them."""
        from reorderd.service.memory.removed_rules import keep_removed_rules

        if specs:
            path = keep_removed_rules(self._directory, self.real.family, table, specs, "delete")
            self.warnings.append(f"unused guard chains were in the way. Their {len(specs)} rules are kept in {path}")


def _lock_file(path: str, seconds: float) -> int:
    from pathlib import Path

    from reorderd.kernel.locks import lock_file

    return lock_file(Path(path), seconds)


def _directory_for(state_dir: str) -> str:
    """Return the configured directory, or this network namespace's own if a daemon in another one uses that."""
    if os.path.normpath(state_dir) == STATE_DIR:
        return default_state_dir()
    try:
        with open(f"{state_dir}/apply.json", "rb") as report:
            if json.load(report)["namespace"] != namespace():
                os.close(_lock_file(f"{state_dir}/apply.lock", 0.02))
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        pass
    except LockTimeoutError:
        return default_state_dir()
    return state_dir
