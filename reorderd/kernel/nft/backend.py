"""The nf_tables back end, for the tables of iptables-nft.

There is no lock to read under. A chain's bytes and its text belong together if no notification named the
chain while both were read.
"""

import contextlib
from collections.abc import Iterator, Mapping

from reorderd.errors import KernelError, PrivilegeError
from reorderd.kernel.backend import Reorder
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.audit import text_accounts_for
from reorderd.kernel.nft.commit import Commit
from reorderd.kernel.nft.writers import ChangeLog, Courtesy
from reorderd.kernel.texts import RuleTexts
from reorderd.rules.model import FAMILIES, OPAQUE_PREFIX, TABLE_NAMES, Chain, Family, Table

_READ_ATTEMPTS = 4
_FEW_CHAINS = 4
_CHANGING = "it kept changing while it was read"


@contextlib.contextmanager
def _connection() -> Iterator[Netlink]:
    try:
        with Netlink() as link:
            yield link
    except PermissionError as error:
        raise PrivilegeError from error
    except OSError as error:
        raise KernelError(f"nf_tables refused a request: {error.strerror}") from error


class NftBackend:
    name = "nft"
    replaces_whole_table = False

    def __init__(self, command_timeout: float = 10.0, *, max_batch_bytes: int | None = None) -> None:
        self._command_timeout, self._max_batch_bytes = command_timeout, max_batch_bytes
        self._texts: dict[tuple[Family, str], RuleTexts] = {}
        self._courtesy = Courtesy()
        self._first_rules: dict[str, set[bytes]] = {}

    def has_rules(self) -> bool:
        with _connection() as link:
            return any(
                nft.dump_rules(link, nft.ChainAddress.of(Table(family, table), chain.name))
                for family in FAMILIES
                for table, chain in nft.read_chains(link, family)
                if table in TABLE_NAMES
            )

    def snapshot(self, family: Family, name: str) -> Table:
        texts = self._texts.setdefault((family, name), RuleTexts(self.name, family, name, self._command_timeout))
        table = Table(family, name)
        with _connection() as link:
            first_generation = nft.generation(link)
            chains = {chain.name: chain for owner, chain in nft.read_chains(link, family) if owner == name}
            table.chains = chains
            unsettled = list(chains.values())
            for _ in range(_READ_ATTEMPTS):
                if unsettled:
                    unsettled = self._read(link, table, unsettled, texts)
            undisturbed = nft.generation(link) == first_generation
        for chain in unsettled:
            chain.unreadable = _CHANGING
        table = texts.table_of(chains.values())
        table.generation = first_generation if undisturbed else None
        if table.label not in self._first_rules and table.has_rules:
            self._first_rules[table.label] = {rule.raw for chain in chains.values() for rule in chain.rules}
        return table

    def _read(self, link: Netlink, table: Table, chains: list[Chain], texts: RuleTexts) -> list[Chain]:
        """Fill in the chains' rules and learn their texts. Returns those that changed meanwhile."""

        def audit(raw: bytes, spec: str) -> str:
            return spec if text_accounts_for(nft.expressions_in(raw), spec, table.family) else OPAQUE_PREFIX + spec

        with ChangeLog(link, table) as log:
            for chain in chains:
                chain.rules = nft.read_rules(link, nft.ChainAddress.of(table, chain.name))
            lacking = list(filter(texts.lacks, chains))
            saved = _saved_chains(texts, lacking, sum(len(chain.rules) for chain in table.chains.values()))
            log.catch_up()
        for chain in lacking:
            if not chain.unreadable and not log.touched(chain.name):
                texts.learn(chain, saved, audit)
        return [chain for chain in chains if log.touched(chain.name) and not chain.unreadable]

    def commit(self, planned: Table, changes: Mapping[str, Reorder]) -> dict[str, list[int]]:
        with _connection() as link:
            commit = Commit(link, planned, self._courtesy, self._first_rules.get(planned.label, set()))
            return commit.run(changes, self._max_batch_bytes or link.send_limit())


def _saved_chains(texts: RuleTexts, wanted: list[Chain], table_rules: int) -> dict[str, Chain]:
    """The chains as iptables prints them. Those that it cannot print are marked unreadable."""
    # iptables starts over on any change, so in a busy table it may finish one chain but never the whole.
    singly = len(wanted) <= _FEW_CHAINS and 2 * sum(len(chain.rules) for chain in wanted) < table_rules
    saved: dict[str, Chain] = {}
    for group in [[chain] for chain in wanted] if singly or not wanted else [wanted]:
        try:
            saved |= texts.read_one(group[0].name) if singly else texts.read()
        except KernelError as error:
            for chain in group:
                chain.unreadable = str(error)
    return saved
