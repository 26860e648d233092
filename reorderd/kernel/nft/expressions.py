"""Looking inside an nf_tables rule."""

import socket
import struct
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from reorderd.kernel.netlink import attribute, attribute_list, attributes, string
from reorderd.kernel.nft import protocol as nft

_COUNTER_NAME = attribute(nft.NFTA_EXPR_NAME, b"counter\0")
_BLANK_COUNTER = attribute(nft.NFTA_LIST_ELEM, _COUNTER_NAME)
_SIZE = struct.Struct("H")
_PROTOCOL_OFFSET: dict[int, int] = {socket.AF_INET: 9, socket.AF_INET6: 6}
_PLAIN_VERDICT_BYTES = 48
_VERDICTS = {nft.NF_DROP: "DROP", nft.NF_ACCEPT: "ACCEPT", nft.NFT_RETURN: "RETURN"}


class Verdict(NamedTuple):
    target: str
    """As iptables would name it. Empty for a verdict that iptables does not have."""
    calls_chain: bool
    goto: bool


class Expression(NamedTuple):
    name: str
    data: dict[int, bytes]

    def number(self, key: int) -> int:
        return int.from_bytes(self.data.get(key, b""))

    def value(self, key: int) -> bytes:
        return attributes(self.data.get(key, b"")).get(nft.NFTA_DATA_VALUE, b"")

    @property
    def loads(self) -> tuple[int, ...] | None:
        """What it loads into a register: (header, offset, length) for a part of the packet, or (key,) for metadata."""
        if self.name == "payload" and nft.NFTA_PAYLOAD_DREG in self.data:
            return tuple(map(self.number, (nft.NFTA_PAYLOAD_BASE, nft.NFTA_PAYLOAD_OFFSET, nft.NFTA_PAYLOAD_LEN)))
        return (self.number(nft.NFTA_META_KEY),) if self.name == "meta" and nft.NFTA_META_DREG in self.data else None

    @property
    def sets_trace(self) -> bool:
        return self.name == "meta" and not self.loads and self.number(nft.NFTA_META_KEY) == nft.NFT_META_NFTRACE

    @property
    def operands(self) -> tuple[bytes, bytes]:
        """The two ends of a range, or twice the value of a cmp."""
        if self.name == "range":
            return self.value(nft.NFTA_RANGE_FROM_DATA), self.value(nft.NFTA_RANGE_TO_DATA)
        return (self.value(nft.NFTA_CMP_DATA),) * 2

    @property
    def extension(self) -> tuple[str, int, bytes]:
        """The name, the revision and the private data of a match or target."""
        return string(self.data[nft.NFTA_MATCH_NAME]), self.number(nft.NFTA_MATCH_REV), self.data[nft.NFTA_MATCH_INFO]

    @property
    def verdict(self) -> Verdict | None:
        """What an immediate decides. None for any other expression, and for an immediate that loads a plain value."""
        return _verdict(self.data[nft.NFTA_IMMEDIATE_DATA]) if self.name == "immediate" else None


@lru_cache(256)
def _verdict(data: bytes) -> Verdict | None:
    verdict = attributes(attributes(data).get(nft.NFTA_DATA_VERDICT, b""))
    if not verdict:
        return None
    code, chain = int.from_bytes(verdict[nft.NFTA_VERDICT_CODE], signed=True), verdict.get(nft.NFTA_VERDICT_CHAIN)
    target = _VERDICTS.get(code, "") if chain is None else string(chain)
    return Verdict(target, code in (nft.NFT_JUMP, nft.NFT_GOTO), code == nft.NFT_GOTO)


@lru_cache(256)
def _decode(expression: bytes) -> Expression:
    found = attributes(expression)
    return Expression(string(found[nft.NFTA_EXPR_NAME]), attributes(found.get(nft.NFTA_EXPR_DATA, b"")))


def decode(expressions: bytes) -> list[Expression]:
    return [_decode(expression) for _, expression in attribute_list(expressions)]


def split_counter(expressions: bytes) -> tuple[bytes, int]:
    """Return the expressions without the counter, and its packets.

    A counter that stands ahead of a test is left in, without its values, since it is part of what the rule does.
    """
    # From the end, since only the matches before the counter can hold arbitrary bytes.
    start = expressions.rfind(_COUNTER_NAME) - 4
    if start < 0:
        return expressions, 0
    end = start + _SIZE.unpack_from(expressions, start)[0]
    rest, packets = expressions[end:], int.from_bytes(expressions[end - 8 : end])
    if len(rest) != _PLAIN_VERDICT_BYTES and rest and _SIZE.unpack_from(rest)[0] + 3 < len(rest):
        return expressions[:start] + _BLANK_COUNTER + rest, packets
    return expressions[:start] + rest, packets


def packets_in(message: bytes) -> int:
    """Return the same packets as `split_counter`, straight from a rule's message."""
    start = message.rfind(_COUNTER_NAME) - 4
    if start < 0:
        return 0
    end = start + _SIZE.unpack_from(message, start)[0]
    return int.from_bytes(message[end - 8 : end])


def compat_attribute(expressions: bytes, family: int) -> bytes | None:
    """Pack the rule's protocol, which matches such as multiport insist on and which a dump leaves out."""
    protocol = (nft.NFT_META_L4PROTO,), (nft.NFT_PAYLOAD_NETWORK_HEADER, _PROTOCOL_OFFSET[family], 1)
    for load, test in pairwise(decode(expressions)):
        if load.loads in protocol and test.name == "cmp":
            flags = nft.NFT_RULE_COMPAT_F_INV if test.number(nft.NFTA_CMP_OP) == nft.NFT_CMP_NEQ else 0
            values = (nft.NFTA_RULE_COMPAT_PROTO, test.operands[0][0]), (nft.NFTA_RULE_COMPAT_FLAGS, flags)
            return b"".join(attribute(key, value.to_bytes(4)) for key, value in values)
    return None
