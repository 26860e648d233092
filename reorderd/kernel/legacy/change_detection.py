"""Noticing between polls which chains of a legacy table have changed.

The kernel tells nobody, and a long table is too dear to read every second. So it is read only if its size or the
place of a built-in chain has changed, or if somebody has used the xtables lock. That misses only a change which keeps
all sizes and is made without that lock file. No look takes the lock: the kernel hands out whole tables, and
only their counters need it.
"""

from reorderd.errors import ReorderdError
from reorderd.kernel.legacy.blob import Blob, TableProbe, read_blob
from reorderd.kernel.legacy.layout import Layout
from reorderd.rules.model import Family


class Watch:
    """For one table. Every reading of it passes here, or a change that is soon undone would go untold."""

    def __init__(self, family: Family, name: str) -> None:
        self._family, self._name = family, name
        self._seen: Layout | None = None
        self._changed: set[str] | None = None
        self._probe, self._lock_uses = TableProbe(family), 0

    def changed_chains(self, lock_uses: int) -> frozenset[str] | None:
        family, name, seen = self._family, self._name, self._seen
        try:
            if name not in self._probe.tables():
                self.note(None)
            elif (
                not seen
                or lock_uses != self._lock_uses
                or self._probe.outline(name) != (seen.blob.built_in, len(seen.blob.data))
            ):
                self.layout_of(read_blob(family, name))
        except (ReorderdError, OSError):
            return None
        changed, self._changed, self._lock_uses = self._changed, set(), lock_uses
        return None if changed is None else frozenset(changed)

    def layout_of(self, blob: Blob) -> Layout:
        layout = self._seen.followed_by(blob) if self._seen else Layout(blob)
        self.note(layout)
        return layout

    def note(self, layout: Layout | None, *, own: bool = False) -> None:
        seen, self._seen = self._seen, layout
        if self._changed is not None and layout is not seen and not own:
            self._changed = self._changed | layout.differing_from(seen) if layout and seen else None
