"""The state directory, through which the commands and the daemon work together.

There is no control socket. Whoever may write here may control reorderd, and nobody else.

    state.json              see `state`
    changed/                see `marks`
    commit.lock             held for each commit, and for each change to state.json or pause.json
    pause.json              no commits while it exists, or until the time in it
    resumed                 touched by `resume`, so that a settled daemon polls again
    apply.lock, .json       held by the one writer; the daemon's latest report
    dry-run.lock, .json     the same for a dry run
"""

import contextlib
import json
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from reorderd.config import DEFAULT_STATE_DIR
from reorderd.errors import LockTimeoutError, StateError
from reorderd.files import TEMPORARY_SUFFIX, write_atomically
from reorderd.kernel.locks import lock_file
from reorderd.locations import default_state_dir, namespace
from reorderd.service.memory import marks
from reorderd.service.memory.state import StateFile

WRITER, DRY_RUN = "apply", "dry-run"
_COMMIT_WAIT_SECONDS = 120.0


class StateDirectory:
    def __init__(self, path: Path) -> None:
        self.path = Path(default_state_dir()) if path == DEFAULT_STATE_DIR else path
        self.state_file = StateFile(self.path / "state.json")
        self._holds_commit_lock = False

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            advice = "Use sudo, or" if isinstance(error, PermissionError) else "Mend that, or"
            raise StateError(
                f"cannot use the state directory {self.path}: {error.strerror}. {advice} choose another --state-dir"
            ) from error

    def require_private(self) -> None:
        """Refuse a directory that others can write to. They could pause us, or choose what `restore` does."""
        with self._explained():
            try:
                status = self.path.stat()
            except (FileNotFoundError, NotADirectoryError):
                return
        if status.st_mode & 0o022 or status.st_uid not in (0, os.geteuid()):
            raise StateError(
                f"other users can write to the state directory {self.path}. Make it root's own, with mode 700"
            )

    def _lock(self, name: str, timeout: float) -> int:
        with self._explained():
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            self.require_private()
            return lock_file(self.path / f"{name}.lock", timeout)

    @contextlib.contextmanager
    def commit_lock(self, timeout: float = _COMMIT_WAIT_SECONDS) -> Iterator[None]:
        if self._holds_commit_lock:
            yield
            return
        descriptor = self._lock("commit", timeout)
        self._holds_commit_lock = True
        try:
            yield
        finally:
            self._holds_commit_lock = False
            os.close(descriptor)

    def claim(self, role: str, stack: contextlib.ExitStack) -> bool:
        """Hold the role until `stack` is closed. False if another process has it."""
        try:
            # A short wait, since `is_held` takes the lock for a moment.
            stack.callback(os.close, self._lock(role, 0.25))
        except LockTimeoutError:
            return False
        marks.publish(self.path)
        with contextlib.suppress(OSError):
            (self.path / f"{role}.json").unlink(missing_ok=True)
            for leftover in self.path.glob(f".*{TEMPORARY_SUFFIX}"):  # Of a process that was killed.
                if time.time() - leftover.stat().st_mtime > 60:
                    leftover.unlink()
        return True

    def is_held(self, role: str) -> bool:
        with self._explained():
            if not (self.path / f"{role}.lock").exists():
                return False
            try:
                os.close(lock_file(self.path / f"{role}.lock", 0.02))
            except LockTimeoutError:
                return True
        return False

    def publish(self, role: str, report: dict[str, Any]) -> None:
        with self._explained():
            data = json.dumps(report | {"namespace": namespace()}).encode()
            write_atomically(self.path / f"{role}.json", data, durable=False)

    def published(self, role: str) -> dict[str, Any] | None:
        with self._explained(), contextlib.suppress(FileNotFoundError, ValueError):
            return dict(json.loads((self.path / f"{role}.json").read_bytes()))
        return None

    def writer_is_elsewhere(self) -> bool:
        """Return True if the daemon that holds this directory serves another network namespace."""
        report = self.published(WRITER)
        return report is not None and report.get("namespace") != namespace()

    def paused_until(self) -> float | None:
        """Return the pause's end in seconds since the epoch: infinite if it has no end, or that cannot be read."""
        try:
            until = float(json.loads((self.path / "pause.json").read_bytes())["until"] or math.inf)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, KeyError, TypeError):
            return math.inf
        return None if until <= time.time() else until

    def pause(self, seconds: float | None) -> None:
        """Pause commits. This waits for one that is under way, so that none can land after it returns."""
        with self.commit_lock(), self._explained():
            until = None if seconds is None else time.time() + seconds
            write_atomically(self.path / "pause.json", json.dumps({"until": until}).encode())

    def resume(self) -> None:
        with self.commit_lock(), self._explained():
            (self.path / "pause.json").unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                (self.path / "resumed").touch(0o600)

    def pause_stamp(self) -> object:
        """Return a value that changes when a pause begins or ends, even if both happen between two looks."""
        try:
            resumed = (self.path / "resumed").stat().st_mtime_ns
        except OSError:
            resumed = None
        return self.paused_until(), resumed
