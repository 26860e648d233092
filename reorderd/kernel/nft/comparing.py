"""Comparing the live chains with those that a rewrite was planned on, or should have left."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

from pyroute2.netlink import NLM_F_DUMP

from reorderd.kernel.edits import jumps_into
from reorderd.kernel.netlink import Netlink, message_attributes, message_family, string
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.encoding import EXPRESSIONS, HANDLE, USERDATA, attribute, message
from reorderd.kernel.nft.expressions import split_counter
from reorderd.kernel.nft.guards import jump_target
from reorderd.kernel.nft.writers import ChangeLog
from reorderd.rules.model import Table
from reorderd.text import encode

_GET_CHAIN, _GET_RULE = nft.NEW_CHAIN + 1, nft.NEW_RULE + 1
_CHAIN_POLICY, _CHAIN_USE = 5, 6
_POLICIES = {None: None, (0).to_bytes(4): "DROP", (1).to_bytes(4): "ACCEPT"}
# A dump walks past all that it has sent whenever it resumes, so a large table is faster chain by chain.
_RULES_FOR_ONE_DUMP = 20_000
_FEW_CHAINS = 16
_READ_ATTEMPTS = 3


class LiveRule(NamedTuple):
    handle: int
    expressions: bytes
    """With the counter."""
    userdata: bytes

    def has_bytes(self, raw: bytes) -> bool:
        expressions = nft.expressions_in(raw)
        return split_counter(self.expressions)[0] == expressions and raw[4 + len(expressions) :] == self.userdata


class LiveChain(NamedTuple):
    policy: str | None
    use: int
    """The kernel's count of its rules and of all that leads to it."""


def _dump(link: Netlink, table: Table, chain: str | None) -> dict[str, list[LiveRule]]:
    scope = attribute(nft.TABLE, encode(table.name) + b"\0")
    if chain is not None:
        scope += attribute(nft.RULE_CHAIN, encode(chain) + b"\0")
    return _by_chain(link.request(message(_GET_RULE, NLM_F_DUMP, nft.PROTOCOL_FAMILY[table.family], scope)))


def _by_chain(replies: list[bytes]) -> dict[str, list[LiveRule]]:
    rules = defaultdict(list)
    for found in map(message_attributes, replies):
        rule = LiveRule(int.from_bytes(found[HANDLE]), found.get(EXPRESSIONS, b""), found.get(USERDATA, b""))
        rules[found[nft.RULE_CHAIN]].append(rule)
    return {string(name): found for name, found in rules.items()}


def read_matching(
    link: Netlink, table: Table, chains: Collection[str], matches: Callable[[str, list[LiveRule]], bool]
) -> dict[str, list[LiveRule]] | None:
    """The chains' rules, or None if one is not as expected. Since a dump can tear, such a chain is read again."""
    small = sum(len(chain.rules) for chain in table.chains.values()) <= _RULES_FOR_ONE_DUMP
    whole = _dump(link, table, None) if small and len(chains) > _FEW_CHAINS else {}

    def readings(name: str) -> Iterator[list[LiveRule]]:
        if name in whole:
            yield whole[name]
        for _ in range(_READ_ATTEMPTS):
            yield _dump(link, table, name).get(name, [])

    found = {}
    for name in chains:
        if (rules := next((rules for rules in readings(name) if matches(name, rules)), None)) is None:
            return None
        found[name] = rules
    return found


def read_as_planned(
    link: Netlink, planned: Table, of_known_length: Collection[str], others: Collection[str] = ()
) -> dict[str, list[LiveRule]] | None:
    """A quick dump may lose a rule that was appended, so it serves only where the length is vouched for."""

    def matches(name: str, live: list[LiveRule]) -> bool:
        rules = planned.chains[name].rules
        return len(live) == len(rules) and all(
            now.handle == then.handle and now.has_bytes(then.raw) for now, then in zip(live, rules, strict=True)
        )

    found = {name: _by_chain(nft.dump_rules(link, nft.ChainAddress.of(planned, name))).get(name, []) for name in others}
    if not all(matches(name, rules) for name, rules in found.items()):
        return None
    rest = read_matching(link, planned, of_known_length, matches)
    return None if rest is None else found | rest


def chains_satisfy(link: Netlink, table: Table, test: Callable[[Mapping[str, LiveChain]], bool]) -> bool:
    """The list of chains can tear too, and a count includes transactions that may yet be rolled back."""
    request = message(_GET_CHAIN, NLM_F_DUMP, nft.PROTOCOL_FAMILY[table.family], b"")
    for _ in range(_READ_ATTEMPTS):
        chains = {
            string(found[nft.CHAIN_NAME]): LiveChain(
                _POLICIES[found.get(_CHAIN_POLICY)], int.from_bytes(found[_CHAIN_USE])
            )
            for found in map(message_attributes, link.request(request))
            if string(found[nft.TABLE]) == table.name
        }
        if test(chains):
            return True
    return False


def chains_are_as_planned(link: Netlink, planned: Table, relied_on: Collection[str], guarded: Collection[str]) -> bool:
    """Whether the same chains exist, and nothing new leads to a guarded one. Their rules are compared apart.

    The kernel's count shows a new jump from any chain, however busy, without a look at that chain.
    """
    jumps: Counter[str] = Counter()
    for name, chain in planned.chains.items():
        own = jumps_into(guarded, [chain], jump_target)
        if own and name not in relied_on:  # A jump that is gone must not excuse a new one.
            left = {rule.handle: rule for rule in _dump(link, planned, name).get(name, [])}
            own.subtract(
                target
                for rule in chain.rules
                if (target := jump_target(rule)) and not (rule.handle in left and left[rule.handle].has_bytes(rule.raw))
            )
        jumps.update(own)

    def is_as_planned(name: str, live: LiveChain | None) -> bool:
        chain = planned.chains.get(name)
        if chain is None or live is None:
            return chain is None and live is None
        return live.policy == chain.policy and (name not in guarded or live.use == len(chain.rules) + jumps[name])

    return chains_satisfy(link, planned, lambda live: all(is_as_planned(name, live.get(name)) for name in relied_on))


class JumpLog(ChangeLog):
    """Also counts a chain as touched when a new rule leads to it, if it is one of `guarded`."""

    def __init__(self, link: Netlink, table: Table, guarded: Collection[str]) -> None:
        super().__init__(link, table)
        self._guarded = guarded

    def _note(self, kind: int, message: bytes) -> None:
        super()._note(kind, message)
        if kind == nft.NEW_RULE and message_family(message) == nft.PROTOCOL_FAMILY[self._table.family]:
            rule = nft.rule_of(message)
            ours = string(message_attributes(message)[nft.TABLE]) == self._table.name
            if ours and (target := jump_target(rule)) and target in self._guarded:
                self._changed.add(target)
