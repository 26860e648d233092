"""The legacy back end.

Every writer replaces the whole table, so the xtables lock is all that keeps one from erasing another.
It is held from reading the table to reading the result back, and never while planning. Counters are read
under it too: they are zero for a moment during anybody's commit.
"""

from collections.abc import Collection, Mapping
from pathlib import Path

from reorderd.errors import KernelError, PrivilegeError, ReadBackError
from reorderd.kernel.audit.confirm import audit
from reorderd.kernel.audit.legacy_rule import legacy_conduct
from reorderd.kernel.backend import Reorder
from reorderd.kernel.legacy.libiptc import LegacyTable
from reorderd.kernel.legacy.rewrite import commit_rewrite
from reorderd.kernel.locks import xtables_lock
from reorderd.kernel.texts import Audited, Printout, RuleTexts
from reorderd.ordering.moves import fewest_moves
from reorderd.rules.meaning.extensions import MATCHES, TARGETS, State
from reorderd.rules.model import FAMILIES, Chain, Family, Table
from reorderd.rules.rewrite import Kept, Rewrite

_PRINTOUTS_UNDER_ONE_LOCK = (1, 2, 5)
"""For each attempt. One is mostly enough, but a busy chain changes between two turns at the lock."""


def _existing_tables(family: Family) -> list[str]:
    """Asking the kernel for any other table would create it."""
    try:
        return Path(f"/proc/thread-self/net/{'ip' if family == 'ipv4' else 'ip6'}_tables_names").read_text().split()
    except FileNotFoundError:
        return []
    except PermissionError as error:
        raise PrivilegeError from error


def _bytes_of(chain: Chain) -> list[bytes]:
    return [rule.raw for rule in chain.rules]


def _read_chains(family: Family, name: str) -> list[Chain]:
    with LegacyTable(family, name) as table:
        return table.chains()


class LegacyBackend:
    name = "legacy"
    replaces_whole_table = True

    def __init__(self, lock_timeout: float = 2.0, command_timeout: float = 10.0) -> None:
        self._lock_timeout, self._command_timeout = lock_timeout, command_timeout
        self._texts: dict[tuple[Family, str], RuleTexts] = {}

    def has_rules(self) -> bool:
        for family in FAMILIES:
            for name in _existing_tables(family):
                with LegacyTable(family, name) as table:
                    if any(chain.rules for chain in table.chains()):
                        return True
        return False

    def snapshot(self, family: Family, name: str) -> Table:
        if name not in _existing_tables(family):
            return Table(family, name)
        texts = self._texts.setdefault((family, name), RuleTexts(self.name, family, name, self._command_timeout))
        with xtables_lock(self._lock_timeout):
            chains = _read_chains(family, name)
        why = "it kept changing while it was read. Does some program change it without taking the xtables lock?"
        try:
            for printouts in _PRINTOUTS_UNDER_ONE_LOCK:
                if not any(texts.lacks(chain) and not chain.unreadable for chain in chains):
                    break
                texts.rehearse()  # A command that hangs under the lock would stall every other writer.
                chains = self._read_with_texts(family, name, texts, printouts)
        except KernelError as error:
            why = str(error)
        for chain in filter(texts.lacks, chains):
            chain.unreadable = chain.unreadable or why
        return texts.table_of(chains)

    def _read_with_texts(self, family: Family, name: str, texts: RuleTexts, printouts: int) -> list[Chain]:
        """The audit is slow, and so never runs under the lock."""
        with xtables_lock(self._lock_timeout):
            chains = _read_chains(family, name)
            ready = [texts.read() for _ in range(printouts)]
            later = _read_chains(family, name)

        def printout(wanted: list[Chain]) -> Printout:
            nonlocal later
            if not ready:
                with xtables_lock(self._lock_timeout):
                    ready.append(texts.read())
                    later = _read_chains(family, name)
            # A writer with a lock file of its own, as in a container, is not kept out.
            saved, now = ready.pop(), {chain.name: _bytes_of(chain) for chain in later}
            still = (chain.name for chain in wanted if now.get(chain.name) == _bytes_of(chain))
            return {name: saved.get(name) or Chain(name) for name in still}

        def audited(raw: bytes, spec: str) -> Audited:
            return audit(spec, table, lambda: legacy_conduct(raw, family, table.chains))

        table = Table(family, name, {chain.name: chain for chain in chains})
        texts.learn(list(filter(texts.lacks, chains)), printout, audited)
        return chains

    def rewrite(self, planned: Table, rewrite: Rewrite, stateful: Collection[Kept] = ()) -> bool:
        return commit_rewrite(planned, rewrite, self._lock_timeout)

    def commit(self, planned: Table, changes: Mapping[str, Reorder]) -> dict[str, list[int]]:
        moved = {name: fewest_moves(change.order) for name, change in changes.items()}
        with xtables_lock(self._lock_timeout):
            with LegacyTable(planned.family, planned.name) as table:
                expected = {chain.name: _bytes_of(chain) for chain in table.chains()}
                landed = {
                    name: list(change.order)
                    for name, change in changes.items()
                    if expected.get(name) == _bytes_of(planned.chains[name])
                }
                if not landed or _gained_state(table, planned, expected):
                    return {}
                for name, order in landed.items():
                    table.move(name, order, moved[name])
                    expected[name] = [expected[name][old] for old in order]
                table.commit()
            with LegacyTable(planned.family, planned.name) as table:
                if {chain.name: _bytes_of(chain) for chain in table.chains()} != expected:
                    raise ReadBackError(
                        f"{planned.label} is not as it was written. Does some program change it without "
                        "taking the xtables lock?"
                    )
        return landed


def _gained_state(table: LegacyTable, planned: Table, live: Mapping[str, list[bytes]]) -> bool:
    """Whether a rule that the commit might refill has arrived, in any chain, since the plan allowed it."""
    seen = {rule.raw for chain in planned.chains.values() for rule in chain.rules}
    for raw in {raw for rules in live.values() for raw in rules} - seen:
        *matches, target = table.extension_names(raw)
        if target and target not in TARGETS and target not in live:
            return True
        if any(name not in MATCHES or MATCHES[name].state in (State.BUDGET, State.RATE) for name in matches):
            return True
    return False
