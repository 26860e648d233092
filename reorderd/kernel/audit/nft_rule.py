"""Decoding an nf_tables rule from its expressions."""

import socket
import sys
from functools import lru_cache
from typing import NamedTuple

from reorderd.kernel.audit.decoded_rule import DecodedRule, Effect, Step, Test, UnfamiliarError, masked, named, span
from reorderd.kernel.audit.extensions import add_match, set_target
from reorderd.kernel.audit.transport import flags_test, flags_words, port_words
from reorderd.kernel.netlink import string
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.expressions import Expression, decode
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import DESTINATION_PORT, SOURCE_PORT, Field
from reorderd.rules.model import Family

Load = tuple[int, ...]
NFTNL_UDATA_RULE_COMMENT = 0
_NETWORK, _TRANSPORT = nft.NFT_PAYLOAD_NETWORK_HEADER, nft.NFT_PAYLOAD_TRANSPORT_HEADER
_PORTS = {(_TRANSPORT, 0, 2): SOURCE_PORT, (_TRANSPORT, 2, 2): DESTINATION_PORT}
_BOTH_PORTS, _TCP_FLAGS, _FRAGMENT = (_TRANSPORT, 0, 4), (_TRANSPORT, 13, 1), (_NETWORK, 6, 2)
_ICMP_TYPE, _ICMP_CODE = (_TRANSPORT, 0, 1), (_TRANSPORT, 1, 1)
_INTERFACES: dict[Load, Field] = {
    (nft.NFT_META_IIFNAME,): fields.IN_INTERFACE,
    (nft.NFT_META_OIFNAME,): fields.OUT_INTERFACE,
}
_ADDRESSES = {
    (family, offset): side[family]
    for family, offsets in nft.ADDRESS_OFFSETS.items()
    for offset, side in zip(offsets, (fields.SOURCE, fields.DESTINATION), strict=True)
}
_IN_BOTH_FAMILIES: dict[Load, tuple[Field, str]] = {
    (nft.NFT_META_L4PROTO,): (fields.PROTOCOL, ""),
    (nft.NFT_META_MARK,): (fields.MARK, "mark"),
    (nft.NFT_META_PKTTYPE,): (fields.PACKET_TYPE, "pkttype"),
    (nft.NFT_PAYLOAD_LL_HEADER, 6, 6): (fields.MAC, "mac"),
}
# IPv6's "next header" is missing on purpose: behind an extension header it is not the protocol.
_NUMBERS: dict[Family, dict[Load, tuple[Field, str]]] = {
    "ipv4": _IN_BOTH_FAMILIES | {(_NETWORK, 9, 1): (fields.PROTOCOL, ""), (_NETWORK, 8, 1): (fields.TTL, "ttl")},
    "ipv6": _IN_BOTH_FAMILIES | {(_NETWORK, 7, 1): (fields.TTL, "hl")},
}
_TRANSPORTS = {socket.IPPROTO_TCP: "tcp", socket.IPPROTO_UDP: "udp"}
_ICMP: dict[tuple[str, int | None], str] = {
    ("ipv4", socket.IPPROTO_ICMP): "icmp",
    ("ipv6", socket.IPPROTO_ICMPV6): "icmp6",
}


class _Register(NamedTuple):
    """The value that was loaded last. A comparison with any other is not followed."""

    number: int
    load: Load
    mask: bytes | None = None


def decode_nft_rule(expressions: bytes, userdata: bytes, family: Family) -> DecodedRule:
    decoded = DecodedRule()
    register, protocol, ended = None, None, False
    steps = iter(decode(expressions))
    for step in steps:
        name = step.name
        if ended:
            raise UnfamiliarError
        if name in ("cmp", "range", "bitwise"):
            # The three number their source register alike, and cmp and range their operator.
            if register is None or step.number(nft.NFTA_CMP_SREG) != register.number:
                raise UnfamiliarError
            if name == "bitwise":
                if (
                    step.number(nft.NFTA_BITWISE_OP)
                    or any(step.value(nft.NFTA_BITWISE_XOR))
                    or register.mask is not None
                ):
                    raise UnfamiliarError
                register = _Register(
                    step.number(nft.NFTA_BITWISE_DREG), register.load, step.value(nft.NFTA_BITWISE_MASK)
                )
                continue
            found = _comparison(family, protocol, register, operator := step.number(nft.NFTA_CMP_OP), *step.operands)
            decoded.steps.append(found)
            if found.tests and found.tests[0][0] is fields.PROTOCOL and operator == nft.NFT_CMP_EQ:
                protocol = step.operands[0][0]
        elif load := step.loads:
            register = _Register(step.number(nft.NFTA_META_DREG if name == "meta" else nft.NFTA_PAYLOAD_DREG), load)
        elif name == "match":
            add_match(decoded, *step.extension, family)
        elif name == "limit":
            decoded.steps.append(Step("limit", tests_more=True, effect=Effect.STATE))
        elif name == "counter":  # The rule's own is still here only if more than a verdict follows it.
            decoded.steps.append(Step("counter", effect=Effect.STATE))
        else:
            _read_target(decoded, step, next(steps, None), family)
            ended = True
    if decoded.target == "TRACE" and decoded.steps and decoded.steps[-1].name == "counter":
        decoded.steps.pop()
    while userdata:
        kind, size = userdata[:2]
        if kind == NFTNL_UDATA_RULE_COMMENT:
            decoded.comments.append(string(userdata[2 : 2 + size]))
        userdata = userdata[2 + size :]
    return decoded


def _read_target(decoded: DecodedRule, step: Expression, following: Expression | None, family: Family) -> None:
    if following:
        if step.name != "immediate" or step.verdict or not following.sets_trace:
            raise UnfamiliarError
        decoded.target = "TRACE"
    elif step.verdict and step.verdict.target:
        decoded.target, decoded.calls_chain, decoded.goto = step.verdict
    elif step.name == "target":
        set_target(decoded, *step.extension, family)
    elif step.name == "log" and nft.NFTA_LOG_GROUP in step.data:
        decoded.target = "NFLOG"
    else:
        raise UnfamiliarError


@lru_cache(1024)
def _comparison(
    family: Family, protocol: int | None, register: _Register, operator: int, low: bytes, high: bytes
) -> Step:
    """Decode a cmp or a range. `low` and `high` differ only for a range."""
    load, mask = register.load, register.mask
    negated, is_equality = operator == nft.NFT_CMP_NEQ, low == high and operator in (nft.NFT_CMP_EQ, nft.NFT_CMP_NEQ)
    if (len(load) == 3 and len(low) != load[2]) or (mask is not None and len(mask) != len(low)):
        raise UnfamiliarError
    if load[0] == _TRANSPORT and len(load) == 3:
        return _transport(family, protocol, register, operator, low, high)
    if not is_equality:
        raise UnfamiliarError
    if load in _INTERFACES and mask is None:
        return Step("", (named(_INTERFACES[load], low, negated),), native=True)
    if (family, load, mask, low) == ("ipv4", _FRAGMENT, b"\x1f\xff", b"\0\0"):
        return Step("", (span(fields.FRAGMENT, 0, 0, negated),), native=True)
    subject, name = _NUMBERS[family].get(load, (None, ""))
    is_address = load[0] == _NETWORK and len(load) == 3 and (family, load[1]) in _ADDRESSES
    if is_address:
        subject = _ADDRESSES[family, load[1]]
    size = (subject.largest.bit_length() + 7) // 8 if subject else 0
    if not subject or len(low) > size or (len(low) < size and not is_address):
        raise UnfamiliarError
    if mask is not None and not is_address and subject is not fields.MARK:
        raise UnfamiliarError
    bits, kept = (_number(subject, value.ljust(size, b"\0")) for value in (low, mask or b"\xff" * len(low)))
    test = masked(subject, bits, kept, negated) if is_address or mask else span(subject, bits, bits, negated)
    return Step(name, (test,), native=True)


def _number(subject: Field, value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder if subject is fields.MARK else "big")


def _transport(
    family: Family, protocol: int | None, register: _Register, operator: int, low: bytes, high: bytes
) -> Step:
    load, mask = register.load, register.mask
    first, last, negated = int.from_bytes(low), int.from_bytes(high), operator == nft.NFT_CMP_NEQ
    is_equality = low == high and operator in (nft.NFT_CMP_EQ, nft.NFT_CMP_NEQ)
    name = _TRANSPORTS.get(protocol or 0)
    if load == _TCP_FLAGS and name == "tcp" and is_equality:
        examined = 255 if mask is None else mask[0]
        words = flags_words(examined, first, negated)
        return Step(name, (flags_test(examined, first, negated),), native=True, options=words)
    if mask is not None:
        raise UnfamiliarError
    if load in (_ICMP_TYPE, _ICMP_CODE) and (family, protocol) in _ICMP and is_equality:
        shift = 8 * (load == _ICMP_TYPE)
        return Step(_ICMP[family, protocol], (masked(fields.ICMP, first << shift, 255 << shift, negated),), native=True)
    if load == _BOTH_PORTS and name and is_equality:
        sides = [
            (side, port, port, negated) for side, port in zip(_PORTS.values(), divmod(first, 1 << 16), strict=True)
        ]
        # Negated, it passes if either port differs. The words for that are no evidence.
        tests: tuple[Test, ...] = () if negated else tuple(span(*side) for side in sides)
        return Step(name, tests, tests_more=negated, native=True, options=" ".join(port_words(*side) for side in sides))
    if load not in _PORTS or not name:
        raise UnfamiliarError
    if operator in (nft.NFT_CMP_LTE, nft.NFT_CMP_GT):
        first, negated = 0, operator == nft.NFT_CMP_GT
    elif operator in (nft.NFT_CMP_GTE, nft.NFT_CMP_LT):
        last, negated = 65535, operator == nft.NFT_CMP_LT
    side = _PORTS[load], first, last, negated
    return Step(name, (span(*side),), native=True, options=port_words(*side))
