"""The nf_tables back end, for the tables of iptables-nft. There is no lock to read or write under. Its goals:

- Show each chain as it was at one moment, or mark it unreadable. A chain's bytes and its text belong together if each
  is proven whole (`dumps`, `texts`), and no notification named the chain while both were read.
- Commit only to chains that are still as planned (`commit`, `rewrite`), and let no busy chain starve the others.
- Cost little while nothing changes (`counter_refresh`, `change_detection`).
"""

import contextlib
import hashlib
import time
from collections.abc import Collection, Iterator, Mapping
from functools import cache, partial
from itertools import count

from reorderd.errors import KernelError, PrivilegeError
from reorderd.kernel.audit.confirm import audit
from reorderd.kernel.audit.nft_rule import decode_nft_rule
from reorderd.kernel.backend import Reorder
from reorderd.kernel.name_lookups import boot_id
from reorderd.kernel.netlink import BODY, Netlink
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.change_detection import Watch
from reorderd.kernel.nft.commit import OrderCommit
from reorderd.kernel.nft.comparing import live_rules
from reorderd.kernel.nft.counter_refresh import SettledTable
from reorderd.kernel.nft.dumps import TornReadError, latest_generation
from reorderd.kernel.nft.other_writers import ChangeLog, OtherWriters
from reorderd.kernel.nft.protocol import ChainAddress
from reorderd.kernel.nft.rewrite import RewriteCommit
from reorderd.kernel.nft.rule_bytes import numbers_in, shape_of
from reorderd.kernel.texts import Audit, Printout, RuleTexts
from reorderd.rules.model import FAMILIES, TABLE_NAMES, Chain, Family, Rule, Table
from reorderd.rules.rewrite import Kept, Rewrite

_READ_ATTEMPTS = 4
_QUICK_READ_ATTEMPTS, _QUICK_SECONDS = 30, 0.5  # To find a gap between the bans of a flood.
_FEW_CHAINS = 4
_CHANGING = "it kept changing while it was read"

_Dumped = dict[str, tuple[bytes, list[Rule]]]
"""For each chain, a digest of its last messages, and the rules that were made of them."""


@contextlib.contextmanager
def _connection() -> Iterator[Netlink]:
    try:
        with Netlink() as link:
            yield link
    except PermissionError as error:
        raise PrivilegeError from error
    except OSError as error:
        raise KernelError(f"nf_tables refused a request: {error.strerror}") from error


class _Known:
    """What is remembered of one table."""

    def __init__(self, family: Family, name: str, command_timeout: float) -> None:
        self.texts = RuleTexts("nft", family, name, command_timeout, numbers_in, shape_of)
        self.watch = Watch(Table(family, name))
        self.settled: SettledTable | None = None
        self.dumped: _Dumped = {}
        self.first_rules: list[bytes] = []

    def rules_for(self, chain: str, digest: bytes) -> list[Rule] | None:
        last, rules = self.dumped.get(chain, (None, None))
        return rules if last == digest else None

    def forget_stale(self) -> bool:
        if stale := self.texts.forget_stale():
            self.settled, self.dumped = None, {}
        return stale


class NftBackend:
    name = "nft"
    replaces_whole_table = False

    def __init__(self, command_timeout: float = 10.0, *, max_batch_bytes: int | None = None) -> None:
        self._max_batch_bytes = max_batch_bytes
        self._known = cache(partial(_Known, command_timeout=command_timeout))
        self._writers = OtherWriters()

    def has_rules(self) -> bool:
        try:
            with _connection() as link:
                return any(
                    nft.dump_rules(link, ChainAddress.of(Table(family, table), chain.name))
                    for family in FAMILIES
                    for table, chain in nft.read_chains(link, family)
                    if table in TABLE_NAMES
                )
        except TornReadError:  # Only a table in use can be torn.
            return True

    def snapshot(self, family: Family, name: str) -> Table:
        known = self._known(family, name)
        with _connection() as link:
            known.forget_stale()
            if known.settled and (table := known.settled.recount(link)):
                return table
            known.settled, handle = None, nft.table_handle(link, Table(family, name))
            table = self._read_table(link, Table(family, name), known)
            if known.forget_stale():
                table = self._read_table(link, Table(family, name), known)
        table.instance = f"{boot_id()} table {handle}"
        if table.generation is not None and not any(chain.unreadable for chain in table.chains.values()):
            known.settled = SettledTable(table)
        known.first_rules = known.first_rules or [rule.raw for chain in table.chains.values() for rule in chain.rules]
        return table

    def changed_chains(self, family: Family, table: str) -> frozenset[str] | None:
        return self._known(family, table).watch.changed_chains()

    @staticmethod
    def newest_handle(table: Table, chains: Collection[str]) -> int:
        with _connection() as link:
            return max((rule.handle for rules in live_rules(link, table, chains).values() for rule in rules), default=0)

    @staticmethod
    def audit_in(table: Table) -> Audit:
        return lambda raw, spec: audit(
            spec, table, lambda: decode_nft_rule(nft.expressions_in(raw), nft.userdata_in(raw), table.family)
        )

    def _read_table(self, link: Netlink, table: Table, known: _Known) -> Table:
        family, name = table.family, table.name
        first_generation = latest_generation(link)
        done: dict[str, Chain] = {}
        digests: dict[str, bytes] = {}
        list_is_stale, retrying = True, 0.0
        for attempt in count(1):
            started = time.monotonic()
            with ChangeLog(link, table) as log:
                if list_is_stale:
                    listed = (chain for owner, chain in nft.read_chains(link, family) if owner == name)
                    table.chains = {chain.name: done.get(chain.name, chain) for chain in listed}
                unsettled = [chain for chain in table.chains.values() if chain.name not in done]
                done |= {chain.name: chain for chain in _read(link, log, table, unsettled, known, digests)}
            list_is_stale = log.chains_changed
            retrying += time.monotonic() - started if attempt > 1 else 0
            is_whole = not list_is_stale and table.chains.keys() <= done.keys()
            if is_whole or attempt >= (_QUICK_READ_ATTEMPTS if retrying < _QUICK_SECONDS else _READ_ATTEMPTS):
                break
        for chain in table.chains.values():
            if chain.name not in done:
                chain.unreadable = _CHANGING
        undisturbed = latest_generation(link) == first_generation
        unchanged = {name for name in done if known.rules_for(name, digests[name]) is done[name].rules}
        table = known.texts.table_of(table.chains.values(), unchanged)
        known.dumped = {
            name: (digests[name], chain.rules) for name, chain in table.chains.items() if not chain.unreadable
        }
        table.generation = first_generation if undisturbed else None
        return table

    def rewrite(self, planned: Table, rewrite: Rewrite, stateful: Collection[Kept] = ()) -> bool:
        known = self._known(planned.family, planned.name)
        with _connection() as link:
            commit = partial(RewriteCommit, link, self._writers, planned, rewrite, stateful, texts=known.texts)
            return known.watch.own_commit(link, lambda: commit(max_batch_bytes=self._max_batch_bytes).run())

    def commit(self, planned: Table, changes: Mapping[str, Reorder]) -> dict[str, list[int]]:
        known = self._known(planned.family, planned.name)
        with _connection() as link:
            commit = OrderCommit(link, planned, self._writers, set(known.first_rules), known.texts)
            return known.watch.own_commit(link, lambda: commit.run(changes, self._max_batch_bytes or link.send_limit()))


def _read(
    link: Netlink, log: ChangeLog, table: Table, chains: list[Chain], known: _Known, digests: dict[str, bytes]
) -> list[Chain]:
    """Fill in the chains' rules and learn their texts. Returns those that did not change meanwhile."""

    def printout(wanted: list[Chain]) -> Printout:
        saved = _saved_chains(texts, wanted, sum(len(chain.rules) for chain in table.chains.values()))
        log.catch_up()
        still = (chain.name for chain in wanted if not chain.unreadable and not log.touched(chain.name))
        return {name: saved.get(name) or Chain(name) for name in still}

    texts, audited = known.texts, NftBackend.audit_in(table)
    dumped = nft.dump_chains(link, table, [chain.name for chain in chains])
    log.catch_up()
    whole = [chain for chain in chains if chain.name in dumped and not log.touched(chain.name)]
    if log.chains_changed:  # A chain that was renamed reads as empty.
        whole = [chain for chain in whole if dumped[chain.name] or nft.has_chain(link, table, chain.name)]
    changed = []
    for chain in whole:
        messages = dumped.pop(chain.name)
        digests[chain.name] = hashlib.sha256(b"".join([message[BODY:] for message in messages])).digest()
        if (rules := known.rules_for(chain.name, digests[chain.name])) is None:
            rules = nft.rules_of(ChainAddress.of(table, chain.name), messages)
            changed.append(chain)
        chain.rules = rules
    texts.guess(changed, audited)
    lacking = list(filter(texts.lacks, changed))
    texts.look_up_numbers(lacking)
    texts.learn(lacking, printout, audited)
    untold = {chain.name for chain in lacking if not chain.unreadable and texts.lacks(chain)}
    return [chain for chain in whole if chain.name not in untold]


def _saved_chains(texts: RuleTexts, wanted: list[Chain], table_rules: int) -> dict[str, Chain]:
    """Have iptables print the chains. Those that it cannot print are marked unreadable."""
    # iptables starts over on any change, so in a busy table it may finish one chain but never the whole.
    singly = len(wanted) <= _FEW_CHAINS and 2 * sum(len(chain.rules) for chain in wanted) < table_rules
    saved: dict[str, Chain] = {}
    for group in [[chain] for chain in wanted] if singly else [wanted]:
        try:
            saved |= texts.read_one(group[0].name) if singly else texts.read()
        except KernelError as error:
            for chain in group:
                chain.unreadable = str(error)
    return saved
