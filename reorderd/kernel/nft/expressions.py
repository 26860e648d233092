"""Looking inside an nf_tables rule."""

import socket
import struct
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from reorderd.kernel.netlink import attribute, attribute_list, attributes, string

LINK_HEADER, NETWORK_HEADER, TRANSPORT_HEADER = 0, 1, 2
META_MARK, META_IIFNAME, META_OIFNAME, META_TRACE, META_L4PROTO, META_PKTTYPE = 3, 6, 7, 12, 16, 19
EQUAL, NOT_EQUAL, LESS, AT_MOST, GREATER, AT_LEAST = range(6)

_NAME, _DATA, _VALUE = 1, 2, 1
_COUNTER_NAME = struct.pack("HH", 12, _NAME) + b"counter\0"
_BLANK_COUNTER = struct.pack("HH", 16, 1) + _COUNTER_NAME
_SIZE = struct.Struct("H")
_COMPAT_PROTOCOL, _COMPAT_FLAGS, _COMPAT_INVERTED = 1, 2, 2
_PROTOCOL_OFFSET: dict[int, int] = {socket.AF_INET: 9, socket.AF_INET6: 6}
_JUMP, _GOTO = -3, -4
_PLAIN_VERDICT_BYTES = 48
_VERDICTS = {0: "DROP", 1: "ACCEPT", -5: "RETURN"}


class Expression(NamedTuple):
    """The attribute numbers are those of linux/netfilter/nf_tables.h."""

    name: str
    data: dict[int, bytes]

    def _number(self, key: int) -> int:
        return int.from_bytes(self.data.get(key, b""))

    def _value(self, key: int) -> bytes:
        return attributes(self.data.get(key, b"")).get(_VALUE, b"")

    @property
    def loads(self) -> tuple[int, ...] | None:
        """(header, offset, length) for a part of the packet, or (key,) for metadata."""
        if self.name == "payload" and 1 in self.data:
            return self._number(2), self._number(3), self._number(4)
        return (self._number(2),) if self.name == "meta" and 1 in self.data else None

    @property
    def sets_trace(self) -> bool:
        return self.name == "meta" and not self.loads and self._number(2) == META_TRACE

    @property
    def comparison(self) -> int:
        """Of cmp or range."""
        return self._number(2)

    @property
    def compared_with(self) -> bytes:
        return self._value(3)

    @property
    def operands(self) -> tuple[bytes, bytes]:
        """The two ends of a range, or twice the value of a cmp."""
        low = self._value(3)
        return low, self._value(4) if self.name == "range" else low

    @property
    def source_register(self) -> int:
        """Of cmp, range or bitwise."""
        return self._number(1)

    @property
    def destination_register(self) -> int:
        """Of a load or of bitwise."""
        return self._number(2 if self.name == "bitwise" else 1)

    @property
    def mask(self) -> bytes:
        return self._value(4)

    @property
    def only_masks(self) -> bool:
        """Of bitwise: no shift and no XOR."""
        return not self._number(6) and not any(self._value(5))

    @property
    def extension(self) -> str:
        """Of match or target."""
        return string(self.data[1])

    @property
    def revision(self) -> int:
        return self._number(2)

    @property
    def info(self) -> bytes:
        """The private data of a match or target."""
        return self.data[3]

    @property
    def logs_to_a_group(self) -> bool:
        return self.name == "log" and 1 in self.data

    @property
    def call(self) -> tuple[bool, bool]:
        """Of a verdict: whether it leads to a chain, and whether by goto."""
        code, _ = _verdict(self.data[2])
        return code in (_JUMP, _GOTO), code == _GOTO

    @property
    def verdict(self) -> str | None:
        """Of immediate: as iptables would name the target, or None for a plain value."""
        return _verdict(self.data[2])[1]


@lru_cache(256)
def _verdict(data: bytes) -> tuple[int | None, str | None]:
    verdict = attributes(attributes(data).get(2, b""))
    if not verdict:
        return None, None
    code = int.from_bytes(verdict[1], signed=True)
    return code, string(verdict[2]) if 2 in verdict else _VERDICTS.get(code, "")


@lru_cache(256)
def _decode(expression: bytes) -> Expression:
    found = attributes(expression)
    return Expression(string(found[_NAME]), attributes(found.get(_DATA, b"")))


def decode(expressions: bytes) -> list[Expression]:
    return [_decode(expression) for _, expression in attribute_list(expressions)]


def split_counter(expressions: bytes) -> tuple[bytes, int]:
    """The expressions without the counter, and its packets.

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
    """The same packets, straight from a rule's message."""
    start = message.rfind(_COUNTER_NAME) - 4
    if start < 0:
        return 0
    end = start + _SIZE.unpack_from(message, start)[0]
    return int.from_bytes(message[end - 8 : end])


def compat_attribute(expressions: bytes, family: int) -> bytes | None:
    """The rule's protocol, which matches such as multiport insist on and which a dump leaves out."""
    protocol = (META_L4PROTO,), (NETWORK_HEADER, _PROTOCOL_OFFSET[family], 1)
    for load, test in pairwise(decode(expressions)):
        if load.loads in protocol and test.name == "cmp":
            flags = _COMPAT_INVERTED if test.comparison == NOT_EQUAL else 0
            values = (_COMPAT_PROTOCOL, test.compared_with[0]), (_COMPAT_FLAGS, flags)
            return b"".join(attribute(key, value.to_bytes(4)) for key, value in values)
    return None
