"""Noticing between polls which chains of a legacy table have changed.

The kernel tells nobody, and a long table is too dear to read every second. So it is read only if its size or the
place of a built-in chain has changed, or if somebody has used the xtables lock. That misses only a change which keeps
all sizes and is made without that lock file. No look takes the lock: the kernel hands out whole tables, and
only their counters need it.
"""

import contextlib
from collections.abc import Iterator

from reorderd.errors import ReorderdError
from reorderd.kernel.changes import Changes
from reorderd.kernel.legacy.blob import existing_tables, read_blob, read_outline
from reorderd.kernel.legacy.layout import Layout
from reorderd.kernel.legacy.lock_users import LockUsers
from reorderd.rules.model import Family


class Watch:
    def __init__(self) -> None:
        self._users, self._changes = LockUsers(), Changes()
        self._seen: dict[tuple[Family, str], Layout | None] = {}
        """Each table that was asked for. None if it did not exist."""
        self._stale: set[tuple[Family, str]] = set()

    def changed_chains(self, family: Family, table: str) -> frozenset[str] | None:
        key = family, table
        if self._users.came_by():
            self._stale.update(self._seen)
        seen = self._seen.setdefault(key, None)
        try:
            if table not in existing_tables(family):
                self.note(family, table, None)
            elif not seen or key in self._stale or read_outline(family, table) != (seen.built_in, seen.starts[-1]):
                self.note(family, table, Layout(read_blob(family, table)))
        except (ReorderdError, OSError):
            self._changes.note(family, table, None)
        else:
            self._stale.discard(key)
        return self._changes.take(family, table)

    def note(self, family: Family, table: str, layout: Layout | None, *, own: bool = False) -> None:
        """Every reading counts, or else a change that is undone before the next question would go untold."""
        key = family, table
        if key in self._seen and layout is not (seen := self._seen[key]):
            self._seen[key] = layout
            if not own:
                self._changes.note(family, table, layout.differing_from(seen) if layout and seen else None)

    @contextlib.contextmanager
    def locked(self, timeout: float) -> Iterator[None]:
        with self._users.unnoticed_lock(timeout):
            yield
