"""The legacy back end.

Every writer replaces the whole table, so the xtables lock is all that keeps one from erasing another.
It is held from reading the table to reading the result back, and never while planning. Counters are read
under it too: they are zero for a moment during anybody's commit.
"""

from collections.abc import Collection, Mapping

from reorderd.errors import KernelError
from reorderd.kernel.audit.confirm import audit
from reorderd.kernel.audit.legacy_rule import legacy_conduct
from reorderd.kernel.backend import Reorder
from reorderd.kernel.legacy.blob import UNLOCKED_WRITER, existing_tables, read_blob
from reorderd.kernel.legacy.entries import Entries, raws_of
from reorderd.kernel.legacy.rewrite import commit_orders, commit_rewrite
from reorderd.kernel.legacy.settled import SettledTable
from reorderd.kernel.legacy.watch import Watch
from reorderd.kernel.locks import xtables_lock
from reorderd.kernel.texts import Audit, Printout, RuleTexts
from reorderd.rules.model import FAMILIES, Chain, Family, Table
from reorderd.rules.rewrite import Kept, Rewrite

_PRINTOUTS_UNDER_ONE_LOCK = (1, 2, 5)
"""For each attempt. One is mostly enough, but a busy chain changes between two turns at the lock."""


class LegacyBackend:
    name = "legacy"
    replaces_whole_table = True

    def __init__(self, lock_timeout: float = 2.0, command_timeout: float = 10.0) -> None:
        self._lock_timeout, self._command_timeout = lock_timeout, command_timeout
        self._texts: dict[tuple[Family, str], RuleTexts] = {}
        self._settled: dict[tuple[Family, str], SettledTable] = {}
        self._watch = Watch()

    def has_rules(self) -> bool:
        tables = (Entries(read_blob(family, name)) for family in FAMILIES for name in existing_tables(family))
        return any(chain.rules for entries in tables for chain in entries.chains.values())

    def snapshot(self, family: Family, name: str) -> Table:
        key = family, name
        if name not in existing_tables(family):
            return Table(family, name)
        with self._watch.locked(self._lock_timeout):
            blob = read_blob(family, name)
        if key in self._settled and (table := self._settled[key].recount(blob)):
            return table
        self._settled.pop(key, None)
        texts = self._texts.setdefault(key, RuleTexts(self.name, family, name, self._command_timeout))
        entries = self._with_texts(name, Entries(blob), texts)
        self._watch.note(family, name, entries.layout)
        table = texts.table_of(entries.chains.values())
        if not any(chain.unreadable for chain in table.chains.values()):
            self._settled[key] = SettledTable(entries, table)
        return table

    def changed_chains(self, family: Family, table: str) -> frozenset[str] | None:
        return self._watch.changed_chains(family, table)

    @staticmethod
    def audit_in(table: Table) -> Audit:
        return lambda raw, spec: audit(spec, table, lambda: legacy_conduct(raw, table.family, table.chains))

    def _with_texts(self, name: str, entries: Entries, texts: RuleTexts) -> Entries:
        """These entries or later ones, with every chain either known to `texts` or marked unreadable."""
        family = entries.blob.family
        texts.confirm_expected(self.audit_in(Table(family, name, entries.chains)))
        why = f"it kept changing while it was read. {UNLOCKED_WRITER}"
        try:
            for printouts in _PRINTOUTS_UNDER_ONE_LOCK:
                if not any(texts.lacks(chain) and not chain.unreadable for chain in entries.chains.values()):
                    break
                texts.rehearse()  # A command that hangs under the lock would stall every other writer.
                entries = self._read_and_learn(family, name, texts, printouts)
        except KernelError as error:
            why = str(error)
        for chain in filter(texts.lacks, entries.chains.values()):
            chain.unreadable = chain.unreadable or why
        return entries

    def _read_and_learn(self, family: Family, name: str, texts: RuleTexts, printouts: int) -> Entries:
        """The audit is slow, and so never runs under the lock."""
        with xtables_lock(self._lock_timeout):
            blob = read_blob(family, name)
            ready = [texts.read() for _ in range(printouts)]
            later = read_blob(family, name)
        entries = Entries(blob)

        def printout(wanted: list[Chain]) -> Printout:
            nonlocal later
            if not ready:
                with xtables_lock(self._lock_timeout):
                    ready.append(texts.read())
                    later = read_blob(family, name)
            # A writer with a lock file of its own, as in a container, is not kept out.
            saved, now = ready.pop(), (Entries(later) if entries.packets_in(later) is None else entries).raws()
            still = (chain.name for chain in wanted if now.get(chain.name) == raws_of(chain))
            return {name: saved.get(name) or Chain(name) for name in still}

        lacking = list(filter(texts.lacks, entries.chains.values()))
        texts.learn(lacking, printout, self.audit_in(Table(family, name, entries.chains)))
        return entries

    def rewrite(self, planned: Table, rewrite: Rewrite, stateful: Collection[Kept] = ()) -> bool:
        texts = self._texts.get((planned.family, planned.name))
        return commit_rewrite(planned, rewrite, self._lock_timeout, self._watch, texts)

    def commit(self, planned: Table, changes: Mapping[str, Reorder]) -> dict[str, list[int]]:
        orders = {name: list(change.order) for name, change in changes.items()}
        landed = commit_orders(planned, orders, self._lock_timeout, self._watch)
        return {name: order for name, order in orders.items() if name in landed}
