"""The nf_tables requests that reorderd makes, and the parts of the replies that it reads."""

import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink import NLM_F_APPEND, NLM_F_CREATE, NLM_F_ECHO
from pyroute2.netlink.nfnetlink import NFNL_SUBSYS_NFTABLES, nfgen_msg

from reorderd.kernel.netlink import Netlink, attributes, encoded, message_attributes, plain_request, string
from reorderd.kernel.nft import dumps
from reorderd.kernel.nft.expressions import compat_attribute, split_counter
from reorderd.rules.model import Chain, Family, Rule, Table
from reorderd.text import encode

PROTOCOL_FAMILY: dict[Family, int] = {"ipv4": socket.AF_INET, "ipv6": socket.AF_INET6}
_BASE = NFNL_SUBSYS_NFTABLES << 8
DELETE_TABLE, NEW_CHAIN, _GET_CHAIN, DELETE_CHAIN = _BASE + 2, _BASE + 3, _BASE + 4, _BASE + 5
NEW_RULE, _GET_RULE, DELETE_RULE = _BASE + 6, _BASE + 7, _BASE + 8
NEW_GENERATION = _BASE + 15
_BATCH_BEGIN, _BATCH_END = 16, 17

TABLE, RULE_CHAIN, _RULE_HANDLE, _RULE_EXPRESSIONS, _RULE_POSITION, _RULE_USERDATA = 1, 2, 3, 4, 6, 7
CHAIN_NAME, _CHAIN_HOOK, _CHAIN_POLICY, _CHAIN_COUNTERS = 3, 4, 5, 8
GENERATION_ID, _COUNTER_PACKETS = 1, 2
_LENGTH = struct.Struct("I")
_USUAL_LAYOUT = struct.Struct("=2xH8s2xH8xHH")
_USUAL_ATTRIBUTES = (_RULE_HANDLE, _RULE_POSITION, _RULE_EXPRESSIONS)


class _RuleMessage(nfgen_msg):  # type: ignore[misc]
    """Unlike pyroute2's own rule message, this one passes names and expressions through as bytes."""

    nla_map = (
        ("unspecified", "none"),
        ("table", "cdata"),
        ("chain", "cdata"),
        ("handle", "be64"),
        ("expressions", "cdata"),
        ("compat", "cdata"),
        ("position", "be64"),
        ("userdata", "cdata"),
    )


class _BatchMessage(nfgen_msg):  # type: ignore[misc]
    nla_map = (("unspecified", "none"), ("generation", "be32"))


class ChainAddress(NamedTuple):
    family: int
    table: bytes
    chain: bytes

    @classmethod
    def of(cls, table: Table, chain: str) -> "ChainAddress":
        return cls(PROTOCOL_FAMILY[table.family], encode(table.name) + b"\0", encode(chain) + b"\0")


def generation(link: Netlink) -> int:
    """A number that every change to any table of the namespace raises. Its commit has ended."""
    return dumps.generation(link)


def read_chains(link: Netlink, family: Family) -> Iterator[tuple[str, Chain]]:
    """Every table's chains, without their rules. The list is proven whole, or else TornReadError is raised."""
    for found in dumps.whole_chain_list(link, PROTOCOL_FAMILY[family]):
        yield string(found[TABLE]), _chain(found)


def fetch_chain(link: Netlink, address: ChainAddress) -> Chain:
    request = plain_request(_GET_CHAIN, address.family, (TABLE, address.table), (CHAIN_NAME, address.chain))
    return _chain(message_attributes(link.request(request)[0]))


def has_chain(link: Netlink, table: Table, name: str) -> bool:
    try:
        fetch_chain(link, ChainAddress.of(table, name))
    except FileNotFoundError:
        return False
    return True


def _chain(found: dict[int, bytes]) -> Chain:
    chain = Chain(string(found[CHAIN_NAME]))
    if _CHAIN_HOOK in found:
        chain.policy = "ACCEPT" if int.from_bytes(found.get(_CHAIN_POLICY, b"\1")) else "DROP"
        chain.counts_policy = _CHAIN_COUNTERS in found
        counters = attributes(found.get(_CHAIN_COUNTERS, b""))
        chain.policy_packets = int.from_bytes(counters.get(_COUNTER_PACKETS, b""))
    return chain


def dump_rules(link: Netlink, address: ChainAddress) -> list[bytes]:
    """The chain's messages, proven whole, or else TornReadError. For many chains, `dump_chains` is much faster."""
    messages = dumps.whole_chains(link, [address]).get(address)
    if messages is None:
        raise dumps.TornReadError(f"chain {string(address.chain)}")
    return messages


def dump_chains(link: Netlink, table: Table, names: Iterable[str]) -> dict[str, list[bytes]]:
    """The messages of those of the chains that could be proven whole.

    Chain by chain, since a dump walks past all that it has sent whenever it resumes.
    """
    addresses = (ChainAddress.of(table, name) for name in names)
    return {string(address[2]): messages for address, messages in dumps.whole_chains(link, addresses).items()}


@lru_cache(16)
def _request_before_handle(kind: int, address: ChainAddress) -> bytes:
    """Encoding is slow, and these requests differ only in their last eight bytes."""
    family, table, chain = address
    return encoded(_RuleMessage(), kind, family, table=table, chain=chain, handle=0)[:-8]


def fetch_rule(link: Netlink, address: ChainAddress, handle: int) -> bytes:
    return link.request(_request_before_handle(_GET_RULE, address) + handle.to_bytes(8))[0]


def rule_of(message: bytes) -> Rule:
    found = message_attributes(message)
    handle = int.from_bytes(found[_RULE_HANDLE])
    return _rule(handle, found.get(_RULE_EXPRESSIONS, b""), found.get(_RULE_USERDATA, b""))


def _rule(handle: int, expressions: bytes, userdata: bytes) -> Rule:
    expressions, packets = split_counter(expressions)
    return Rule("", packets, handle, _LENGTH.pack(len(expressions)) + expressions + userdata)


def read_rules(link: Netlink, address: ChainAddress) -> list[Rule]:
    return rules_of(address, dump_rules(link, address))


def rules_of(address: ChainAddress, messages: list[bytes]) -> list[Rule]:
    """A poll's hot loop: messages that have the usual layout are read without a walk over their attributes."""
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
    return message_attributes(message)[RULE_CHAIN]


def predecessor_of(message: bytes) -> int:
    """The handle of the rule before an echoed one. 0 at either end of the chain."""
    return int.from_bytes(message_attributes(message).get(_RULE_POSITION, b""))


def expressions_in(raw: bytes) -> bytes:
    return raw[_LENGTH.size : _LENGTH.size + _LENGTH.unpack_from(raw)[0]]


def userdata_in(raw: bytes) -> bytes:
    return raw[_LENGTH.size + _LENGTH.unpack_from(raw)[0] :]


def move_size(address: ChainAddress, rule: Rule) -> int:
    """At least the bytes of a `delete` and an `add`."""
    return len(rule.raw) + 2 * (len(address.table) + len(address.chain)) + 200


def delete(address: ChainAddress, handle: int) -> bytes:
    return _request_before_handle(DELETE_RULE, address) + handle.to_bytes(8)


def add(address: ChainAddress, message: bytes, before: int | None, *, echo: bool) -> bytes:
    """Add a dumped rule again, in front of the rule with the handle `before`, or else at the end."""
    family, table, chain = address
    found = message_attributes(message)
    return encoded(
        _RuleMessage(),
        NEW_RULE,
        family,
        NLM_F_CREATE | (NLM_F_APPEND if before is None else 0) | (NLM_F_ECHO if echo else 0),
        table=table,
        chain=chain,
        position=before,
        expressions=found.get(_RULE_EXPRESSIONS) or None,
        compat=compat_attribute(found.get(_RULE_EXPRESSIONS, b""), family),
        userdata=found.get(_RULE_USERDATA),
    )


def batch(moves: Sequence[bytes], expected_generation: int) -> bytes:
    """One transaction, which the kernel refuses with ERESTART unless the generation is the expected one."""
    begin, end = _BatchMessage(), _BatchMessage()
    begin["res_id"] = end["res_id"] = NFNL_SUBSYS_NFTABLES
    opening = encoded(begin, _BATCH_BEGIN, socket.AF_UNSPEC, generation=expected_generation)
    return b"".join([opening, *moves, encoded(end, _BATCH_END, socket.AF_UNSPEC)])
