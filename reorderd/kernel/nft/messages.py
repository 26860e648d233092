"""Reading chains and rules out of the kernel's messages."""

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from reorderd.kernel.netlink import Netlink, attributes, message_attributes, string
from reorderd.kernel.nft import dumps
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.encoding import ChainRequests, table_request
from reorderd.kernel.nft.expressions import split_counter
from reorderd.kernel.nft.protocol import ChainAddress
from reorderd.rules.model import Chain, Family, Rule, Table

_LENGTH = struct.Struct("I")
_USUAL_LAYOUT = struct.Struct("=2xH8s2xH8xHH")
_USUAL_ATTRIBUTES = (nft.NFTA_RULE_HANDLE, nft.NFTA_RULE_POSITION, nft.NFTA_RULE_EXPRESSIONS)


class LiveRule(NamedTuple):
    """All that it takes to add a rule again."""

    handle: int
    expressions: bytes
    """With the counter."""
    userdata: bytes

    @classmethod
    def of(cls, message: bytes) -> "LiveRule":
        found = message_attributes(message)
        handle = int.from_bytes(found[nft.NFTA_RULE_HANDLE])
        return cls(handle, found.get(nft.NFTA_RULE_EXPRESSIONS, b""), found.get(nft.NFTA_RULE_USERDATA, b""))

    @property
    def raw(self) -> bytes:
        return raw_of(self.expressions, self.userdata)


def are_the_same(now: Sequence[LiveRule | Rule], then: Sequence[Rule]) -> bool:
    return len(now) == len(then) and all(
        a.handle == b.handle and a.raw == b.raw for a, b in zip(now, then, strict=True)
    )


def read_chains(link: Netlink, family: Family) -> Iterator[tuple[str, Chain]]:
    """Yield every table's chains, without their rules. The list is proven whole, or else TornReadError is raised."""
    for found in dumps.whole_chain_list(link, nft.PROTOCOL_FAMILY[family]):
        yield string(found[nft.NFTA_CHAIN_TABLE]), chain_from(found)


def table_handle(link: Netlink, table: Table) -> int:
    """Return the table's handle, or 0 if there is no such table. One that is deleted and made again gets another."""
    family, name, _ = ChainAddress.of(table, "")
    try:
        reply = link.request(table_request(family, name))
    except FileNotFoundError:
        return 0
    return int.from_bytes(message_attributes(reply[0]).get(nft.NFTA_TABLE_HANDLE, b""))


def fetch_chain(link: Netlink, address: ChainAddress) -> Chain:
    return chain_from(message_attributes(link.request(ChainRequests(address).fetch())[0]))


def has_chain(link: Netlink, table: Table, name: str) -> bool:
    try:
        fetch_chain(link, ChainAddress.of(table, name))
    except FileNotFoundError:
        return False
    return True


def chain_from(found: dict[int, bytes]) -> Chain:
    chain = Chain(string(found[nft.NFTA_CHAIN_NAME]))
    if nft.NFTA_CHAIN_HOOK in found:
        chain.policy = "ACCEPT" if int.from_bytes(found.get(nft.NFTA_CHAIN_POLICY, b"\1")) else "DROP"
        chain.counts_policy = nft.NFTA_CHAIN_COUNTERS in found
        counters = attributes(found.get(nft.NFTA_CHAIN_COUNTERS, b""))
        chain.policy_packets = int.from_bytes(counters.get(nft.NFTA_COUNTER_PACKETS, b""))
    return chain


def dump_rules(link: Netlink, address: ChainAddress) -> list[bytes]:
    """Dump one chain, proven whole, or raise TornReadError. For many chains, `dump_chains` is much faster."""
    messages = dumps.whole_chains(link, [address]).get(address)
    if messages is None:
        raise dumps.TornReadError(f"chain {string(address.chain)}")
    return messages


def dump_chains(link: Netlink, table: Table, names: Iterable[str]) -> dict[str, list[bytes]]:
    """Dump the chains, and leave out those that could not be proven whole.

    Chain by chain, since a dump walks past all that it has sent whenever it resumes.
    """
    addresses = (ChainAddress.of(table, name) for name in names)
    return {string(address.chain): messages for address, messages in dumps.whole_chains(link, addresses).items()}


def rule_of(message: bytes) -> Rule:
    live = LiveRule.of(message)
    return Rule("", split_counter(live.expressions)[1], live.handle, live.raw)


def rules_of(address: ChainAddress, messages: list[bytes]) -> list[Rule]:
    """Make rules of the messages. This is a poll's hot loop, so the usual layout is read without a walk."""
    start = dumps.handle_offset(address) - 4
    expressions = start + _USUAL_LAYOUT.size
    rules = []
    for message in messages:
        if len(message) >= expressions:
            first, handle, second, size, third = _USUAL_LAYOUT.unpack_from(message, start)
            if (first, second, third) == _USUAL_ATTRIBUTES and expressions + size - 4 == len(message):
                kept, packets = split_counter(message[expressions:])
                rules.append(Rule._make(("", packets, int.from_bytes(handle), _LENGTH.pack(len(kept)) + kept)))
                continue
        rules.append(rule_of(message))
    return rules


def chain_of(message: bytes) -> bytes:
    return message_attributes(message)[nft.NFTA_RULE_CHAIN]


def predecessor_of(message: bytes) -> int:
    """Return the handle of the rule before an echoed one, or 0 at either end of the chain."""
    return int.from_bytes(message_attributes(message).get(nft.NFTA_RULE_POSITION, b""))


def raw_of(expressions: bytes, userdata: bytes = b"") -> bytes:
    """Join a rule's parts into the form of `Rule.raw`."""
    kept = split_counter(expressions)[0]
    return _LENGTH.pack(len(kept)) + kept + userdata


def expressions_in(raw: bytes) -> bytes:
    return raw[_LENGTH.size : _LENGTH.size + _LENGTH.unpack_from(raw)[0]]


def userdata_in(raw: bytes) -> bytes:
    return raw[_LENGTH.size + _LENGTH.unpack_from(raw)[0] :]
