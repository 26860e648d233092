"""Looking inside an nf_tables rule: its counter, its protocol, and whether its text tells the truth."""

import socket
import struct
from collections.abc import Iterator
from functools import lru_cache

from reorderd.kernel.netlink import attribute_list, attributes, string
from reorderd.rules.words import split_words, unquote

_NAME, _DATA = 1, 2
_COUNTER_NAME = struct.pack("HH", 12, _NAME) + b"counter\0"
_SIZE = struct.Struct("H")
_META_REGISTER, _META_KEY = 1, 2
_META_L4PROTO, _META_TRACE = 16, 12
_PAYLOAD_REGISTER, _PAYLOAD_PLACE = 1, (2, 3, 4)
_LINK_HEADER, _NETWORK_HEADER, _TRANSPORT_HEADER = 0, 1, 2
_COMPARISON, _COMPARED, _NOT_EQUAL = 2, 3, 1
_BITWISE_XOR, _BITWISE_OPERATION = 5, 6
_IMMEDIATE_VERDICT, _VERDICT_CODE, _VERDICT_CHAIN = 2, 1, 2
_VERDICTS = {0: "DROP", 1: "ACCEPT", -5: "RETURN"}
_COMPAT_INVERTED = 2

# What iptables itself emits. Meta keys: mark, iifname, oifname, l4proto, pkttype.
_META_KEYS = {3, 6, 7, _META_L4PROTO, 19}
_PROTOCOL_PLACE = {socket.AF_INET: (_NETWORK_HEADER, 9, 1), socket.AF_INET6: (_NETWORK_HEADER, 6, 1)}
_PLACES = {
    "ipv4": {(6, 2), (8, 1), (9, 1)} | {(start, size) for start in (12, 16) for size in range(1, 5)},
    "ipv6": {(6, 1), (7, 1)} | {(start, size) for start in (8, 24) for size in range(1, 17)},
}
_TRANSPORT_PLACES = {(0, 2), (2, 2), (0, 4), (13, 1)}
# The kernel's name for an extension, where iptables may print another.
_PRINTED_AS = {"conntrack": "state", "CT": "NOTRACK"}


def split_counter(expressions: bytes) -> tuple[bytes, int]:
    """The expressions without the counter, and its packets."""
    # From the end, since only the matches before the counter can hold arbitrary bytes.
    start = expressions.rfind(_COUNTER_NAME) - 4
    if start < 0:
        return expressions, 0
    end = start + _SIZE.unpack_from(expressions, start)[0]
    return expressions[:start] + expressions[end:], int.from_bytes(expressions[end - 8 : end])


@lru_cache(4096)
def _decode(expression: bytes) -> tuple[str, dict[int, bytes]]:
    found = attributes(expression)
    return string(found[_NAME]), attributes(found.get(_DATA, b""))


def _each(expressions: bytes) -> Iterator[tuple[str, dict[int, bytes]]]:
    return (_decode(expression) for _, expression in attribute_list(expressions))


def _number(data: dict[int, bytes], key: int) -> int:
    return int.from_bytes(data.get(key, b""))


def _place(data: dict[int, bytes]) -> tuple[int, ...]:
    return tuple(_number(data, key) for key in _PAYLOAD_PLACE)


def compat_attribute(expressions: bytes, family: int) -> bytes | None:
    """The rule's protocol, which matches such as multiport insist on and which a dump leaves out."""
    loaded = False
    for name, data in _each(expressions):
        if loaded and name == "cmp":
            protocol = attributes(data[_COMPARED])[1][0]
            flags = _COMPAT_INVERTED if _number(data, _COMPARISON) == _NOT_EQUAL else 0
            return b"".join(struct.pack("HH", 8, key) + value.to_bytes(4) for key, value in ((1, protocol), (2, flags)))
        loaded = (name == "meta" and _number(data, _META_KEY) == _META_L4PROTO) or (
            name == "payload" and _place(data) == _PROTOCOL_PLACE[socket.AddressFamily(family)]
        )
    return None


def text_accounts_for(expressions: bytes, spec: str, family: str) -> bool:
    """False for what nft can put into an iptables table, and iptables-save would drop or misprint."""
    words = {unquote(word) for word in split_words(spec)}
    for name, data in _each(expressions):
        if name in ("match", "target"):
            extension = string(data[_NAME])
            shown = extension in words or _PRINTED_AS.get(extension) in words
        elif name == "payload":
            base, *place = _place(data)
            known = {
                _LINK_HEADER: {(6, 6)},
                _NETWORK_HEADER: _PLACES[family],
                _TRANSPORT_HEADER: _TRANSPORT_PLACES,
            }
            shown = _PAYLOAD_REGISTER in data and tuple(place) in known.get(base, ())
        elif name == "meta":
            key = _number(data, _META_KEY)
            shown = key in _META_KEYS if _META_REGISTER in data else key == _META_TRACE and "TRACE" in words
        elif name in ("cmp", "range"):
            shown = _number(data, _COMPARISON) <= _NOT_EQUAL
        elif name == "bitwise":
            flipped = attributes(data.get(_BITWISE_XOR, b"")).get(1, b"")
            shown = not _number(data, _BITWISE_OPERATION) and not any(flipped)
        elif name == "immediate":
            shown = _verdict(data) in words
        else:
            shown = {"limit": "limit", "log": "NFLOG", "exthdr": "--tcp-option"}.get(name) in words
        if not shown:
            return False
    return True


def _verdict(data: dict[int, bytes]) -> str | None:
    value = attributes(data[_DATA])
    if _IMMEDIATE_VERDICT not in value:
        return "TRACE"  # The only value that iptables loads into a register.
    verdict = attributes(value[_IMMEDIATE_VERDICT])
    if _VERDICT_CHAIN in verdict:
        return string(verdict[_VERDICT_CHAIN])
    return _VERDICTS.get(int.from_bytes(verdict[_VERDICT_CODE], signed=True))
