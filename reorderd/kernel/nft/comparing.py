"""Comparing the live chains with those that a rewrite was planned on, or should have left.

Every read here is proven whole, or else raises TornReadError.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from reorderd.kernel.edits import jumps_into
from reorderd.kernel.netlink import Netlink, string
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.dumps import TornReadError, whole_chain_list
from reorderd.kernel.nft.guards import jump_target
from reorderd.kernel.nft.messages import LiveRule, are_the_same, chain_from, dump_chains, rule_of
from reorderd.kernel.nft.other_writers import ChangeLog
from reorderd.rules.model import Table

_COUNTS, _AGREEING_COUNTS = 5, 2


class ListedChain(NamedTuple):
    policy: str | None
    use: int
    """The kernel's count of its rules and of all that leads to it, with what an open transaction has changed."""


def live_chains(link: Netlink, table: Table) -> dict[str, ListedChain]:
    return {
        string(found[nft.NFTA_CHAIN_NAME]): ListedChain(
            chain_from(found).policy, int.from_bytes(found[nft.NFTA_CHAIN_USE])
        )
        for found in whole_chain_list(link, nft.PROTOCOL_FAMILY[table.family])
        if string(found[nft.NFTA_CHAIN_TABLE]) == table.name
    }


def live_rules(link: Netlink, table: Table, names: Collection[str]) -> dict[str, list[LiveRule]]:
    dumped = dump_chains(link, table, names)
    if torn := [name for name in names if name not in dumped]:
        raise TornReadError(f"chain {torn[0]}")
    return {name: _consumed(dumped.pop(name)) for name in names}


def _consumed(messages: list[bytes]) -> list[LiveRule]:
    """Turn messages into rules, and free each at once, since a process seldom gets its peak of memory back."""
    return [LiveRule.of(messages.pop()) for _ in range(len(messages))][::-1]


def read_as_planned(
    link: Netlink, planned: Table, names: Collection[str], open_ended: Collection[str]
) -> dict[str, list[LiveRule]] | None:
    """Read the planned rules with their latest counters. Return None if a chain has changed.

    New rules in the `open_ended` chains are passed over here, wherever they stand.
    """
    live = live_rules(link, planned, names)
    for name in live.keys() & open_ended:
        handles = {rule.handle for rule in planned.chains[name].rules}
        live[name] = [rule for rule in live[name] if rule.handle in handles]
    return live if all(are_the_same(live[name], planned.chains[name].rules) for name in live) else None


def chains_are_as_planned(link: Netlink, planned: Table, relied_on: Collection[str], guarded: Collection[str]) -> bool:
    """Return True if the same chains exist, and nothing new leads to a guarded one. Rules are compared apart.

    The kernel's count shows a new jump from any chain, however busy, without a look at that chain. An open
    transaction shifts the count, so it must be right in two lists, between which every such transaction has ended.
    """
    jumps = _remaining_jumps(link, planned, relied_on, guarded)
    policies = {name: planned.chains[name].policy for name in relied_on if name in planned.chains}
    agreeing = 0
    for _ in range(_COUNTS):
        live = live_chains(link, planned)
        if {name: live[name].policy for name in relied_on if name in live} != policies:
            return False
        is_right = all(live[name].use == len(planned.chains[name].rules) + jumps[name] for name in guarded)
        agreeing = agreeing + 1 if is_right else 0
        if agreeing == _AGREEING_COUNTS or not guarded:
            return True
    return False


def _remaining_jumps(
    link: Netlink, planned: Table, relied_on: Collection[str], guarded: Collection[str]
) -> Counter[str]:
    """Count the planned jumps into guarded chains, less those that are gone, which must not excuse a new one."""
    jumps: Counter[str] = Counter()
    for name, chain in planned.chains.items():
        own = jumps_into(guarded, [chain], jump_target)
        if own and name not in relied_on:
            left = {(rule.handle, rule.raw) for rule in live_rules(link, planned, [name])[name]}
            gone = (rule for rule in chain.rules if (rule.handle, rule.raw) not in left)
            own.subtract(filter(None, map(jump_target, gone)))
        jumps.update(own)
    return jumps


class JumpLog(ChangeLog):
    """The change log for a rewrite. A new jump to a `guarded` chain touches that chain.

    An `open_ended` chain is touched only by changes to the chain itself or to its planned rules.
    """

    def __init__(self, link: Netlink, table: Table, guarded: Collection[str], open_ended: Collection[str]) -> None:
        self._guarded = guarded
        self._planned_handles = {name: {rule.handle for rule in table.chains[name].rules} for name in open_ended}
        super().__init__(link, table)

    def _note_change(self, chain: str, kind: int, message: bytes) -> None:
        if kind in (nft.NFT_MSG_NEWRULE, nft.NFT_MSG_DELRULE):
            rule = rule_of(message)
            if kind == nft.NFT_MSG_NEWRULE and (target := jump_target(rule)) and target in self._guarded:
                self._changed.add(target)
            if chain in self._planned_handles and rule.handle not in self._planned_handles[chain]:
                return
        self._changed.add(chain)
