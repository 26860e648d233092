"""The legacy back end.

Every writer replaces the whole table, so the xtables lock is all that keeps one from erasing another.
It is held from reading the table to reading the result back, and never while planning. Counters are read
under it too: they are zero for a moment during anybody's commit.
"""

from collections.abc import Collection, Mapping
from functools import cache, partial

from reorderd.errors import KernelError
from reorderd.kernel.audit.confirm import audit
from reorderd.kernel.audit.legacy_rule import decode_legacy_rule
from reorderd.kernel.backend import Reorder
from reorderd.kernel.legacy.blob import UNLOCKED_WRITER, existing_tables, read_blob
from reorderd.kernel.legacy.change_detection import Watch
from reorderd.kernel.legacy.counter_refresh import SettledTable
from reorderd.kernel.legacy.entries import Entries, numbers_in, shape_of
from reorderd.kernel.legacy.layout import Layout
from reorderd.kernel.legacy.lock_users import LockUsers
from reorderd.kernel.legacy.rewrite import commit_orders, commit_rewrite
from reorderd.kernel.locks import xtables_lock
from reorderd.kernel.name_lookups import boot_id
from reorderd.kernel.texts import Audit, Printout, RuleTexts
from reorderd.rules.model import FAMILIES, Chain, Family, Table
from reorderd.rules.rewrite import Kept, Rewrite

_PRINTOUTS_UNDER_ONE_LOCK = (1, 2, 5)
"""For each attempt. One is mostly enough, but a busy chain changes between two turns at the lock."""


class _Known:
    """What is remembered of one table."""

    def __init__(self, family: Family, name: str, command_timeout: float) -> None:
        self.texts = RuleTexts("legacy", family, name, command_timeout, numbers_in, shape_of)
        self.watch = Watch(family, name)
        self.settled: SettledTable | None = None


class LegacyBackend:
    name = "legacy"
    replaces_whole_table = True

    def __init__(self, lock_timeout: float = 2.0, command_timeout: float = 10.0) -> None:
        self._lock_timeout = lock_timeout
        self._known = cache(partial(_Known, command_timeout=command_timeout))
        self._lock_users = LockUsers()

    def has_rules(self) -> bool:
        tables = (Layout(read_blob(family, name)) for family in FAMILIES for name in existing_tables(family))
        return any(first < last for layout in tables for first, last in layout.chains.values())

    def snapshot(self, family: Family, name: str) -> Table:
        if name not in existing_tables(family):
            return Table(family, name)
        known = self._known(family, name)
        with self._lock_users.unnoticed_lock(self._lock_timeout):
            blob = read_blob(family, name)
        layout = known.watch.layout_of(blob)
        if known.texts.forget_stale():
            known.settled = None
        unchanged = known.settled.unchanged_in(layout) if known.settled else {}
        entries = Entries(layout, unchanged)
        changed = [chain for chain in entries.chains.values() if chain.name not in unchanged]
        if (later := self._with_texts(name, entries, changed, known)) is not entries:
            entries, unchanged = later, {}
        table = known.texts.table_of(entries.chains.values(), unchanged)
        table.instance = boot_id()
        known.settled = SettledTable(entries.layout, table)
        return table

    def changed_chains(self, family: Family, table: str) -> frozenset[str] | None:
        return self._known(family, table).watch.changed_chains(self._lock_users.uses())

    @staticmethod
    def newest_handle(table: Table, chains: Collection[str]) -> int:
        return 0

    @staticmethod
    def audit_in(table: Table) -> Audit:
        return lambda raw, spec: audit(spec, table, lambda: decode_legacy_rule(raw, table.family, table.chains))

    def _with_texts(self, name: str, entries: Entries, changed: list[Chain], known: _Known) -> Entries:
        """Learn each chain's texts or mark it unreadable. Return these entries, or later ones if it took a new read."""
        family, texts = entries.blob.family, known.texts
        texts.guess(changed, self.audit_in(Table(family, name, entries.chains)))
        why = f"it kept changing while it was read. {UNLOCKED_WRITER}"
        try:
            for printouts in _PRINTOUTS_UNDER_ONE_LOCK:
                if not any(texts.lacks(chain) and not chain.unreadable for chain in changed):
                    break
                texts.look_up_numbers(changed)
                texts.rehearse()  # A command that hangs under the lock would stall every other writer.
                entries = self._read_and_learn(name, entries, known, printouts)
                changed = list(entries.chains.values())
        except KernelError as error:
            why = str(error)
        for chain in changed:
            if texts.lacks(chain):
                chain.unreadable = chain.unreadable or why
        return entries

    def _read_and_learn(self, name: str, entries: Entries, known: _Known, printouts: int) -> Entries:
        """Read and print the table under one lock, and audit the texts after releasing it, since that is slow."""
        family, texts = entries.blob.family, known.texts
        with xtables_lock(self._lock_timeout):
            blob = read_blob(family, name)
            ready = [texts.read() for _ in range(printouts)]
            later = read_blob(family, name)
        if not entries.layout.recounted(blob):
            entries = Entries(known.watch.layout_of(blob))
            texts.look_up_numbers(entries.chains.values())

        def printout(wanted: list[Chain]) -> Printout:
            nonlocal later
            if not ready:
                with xtables_lock(self._lock_timeout):
                    ready.append(texts.read())
                    later = read_blob(family, name)
            # A writer with a lock file of its own, as in a container, is not kept out.
            saved, changed = ready.pop(), entries.layout.followed_by(later).differing_from(entries.layout)
            still = (chain.name for chain in wanted if chain.name not in changed)
            return {name: saved.get(name) or Chain(name) for name in still}

        lacking = list(filter(texts.lacks, entries.chains.values()))
        texts.learn(lacking, printout, self.audit_in(Table(family, name, entries.chains)))
        return entries

    def rewrite(self, planned: Table, rewrite: Rewrite, stateful: Collection[Kept] = ()) -> bool:
        known = self._known(planned.family, planned.name)
        return commit_rewrite(planned, rewrite, self._lock_timeout, known.watch, known.texts)

    def commit(self, planned: Table, changes: Mapping[str, Reorder]) -> dict[str, list[int]]:
        orders = {name: list(change.order) for name, change in changes.items()}
        known = self._known(planned.family, planned.name)
        landed = commit_orders(planned, orders, self._lock_timeout, known.watch, known.texts)
        return {name: order for name, order in orders.items() if name in landed}
