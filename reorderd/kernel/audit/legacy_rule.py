"""The conduct of a legacy entry: struct ipt_ip or ip6t_ip6, the matches, and the target."""

import struct
from collections.abc import Collection
from functools import lru_cache

from reorderd.kernel.audit.decoded_rule import DecodedRule, Step, Test, UnfamiliarError, masked, named, span, under_mask
from reorderd.kernel.audit.extensions import add_match, set_target
from reorderd.kernel.netlink import string
from reorderd.kernel.xtables import EXTENSION
from reorderd.rules.meaning import fields
from reorderd.rules.model import Family

_HEADER = {"ipv4": struct.Struct("4s4s4s4s64sHBB"), "ipv6": struct.Struct("16s16s16s16s64sHxBB0I")}
_FRAGMENT, _SEEKS_PROTOCOL = 1, 1
_GOTO = {"ipv4": 2, "ipv6": 4}
_NOT_IN, _NOT_OUT, _NOT_SOURCE, _NOT_DESTINATION, _NOT_FRAGMENT, _NOT_PROTOCOL = 1, 2, 8, 16, 32, 64


def decode_legacy_rule(raw: bytes, family: Family, chains: Collection[str]) -> DecodedRule:
    header = _HEADER[family]
    source, destination, source_mask, destination_mask, interfaces, protocol, flags, negations = header.unpack_from(raw)
    tests = list(_other_tests(family, interfaces, protocol, flags, negations))
    for side, address, mask, negated in (
        (fields.SOURCE[family], source, int.from_bytes(source_mask), negations & _NOT_SOURCE),
        (fields.DESTINATION[family], destination, int.from_bytes(destination_mask), negations & _NOT_DESTINATION),
    ):
        bits = int.from_bytes(address)
        if mask or bits or negated:  # Only IPv6 masks the rule's own address too.
            tests.append(masked(side, bits & mask if family == "ipv6" else bits, mask, negated))
    decoded = DecodedRule([Step("", tuple(tests))])
    if family == "ipv6" and flags & _SEEKS_PROTOCOL and not protocol:  # It still drops fragments that hide theirs.
        decoded.unprinted["-p"] = "-p all"
    for option, bit, mask_start in (("-i", _NOT_IN, 32), ("-o", _NOT_OUT, 48)):
        if negations & bit and not interfaces[mask_start]:  # Nothing passes it.
            decoded.unprinted[option] = f"! {option} +"
    at = header.size
    while True:
        size, padded_name, revision = EXTENSION.unpack_from(raw, at)
        name, info = string(padded_name), raw[at + EXTENSION.size : at + size]
        if size < EXTENSION.size:
            raise UnfamiliarError
        at += size
        if at >= len(raw):
            break
        add_match(decoded, name, revision, info, family)
    # A jump's offset is blanked in `raw`.
    if name in chains and len(info) <= 8 and not any(info):
        decoded.target, decoded.calls_chain, decoded.goto = name, True, bool(flags & _GOTO[family])
    else:
        set_target(decoded, name, info, family)
    return decoded


@lru_cache(1024)
def _other_tests(family: Family, interfaces: bytes, protocol: int, flags: int, negations: int) -> tuple[Test, ...]:
    tests = [
        named(side, under_mask(interfaces[at : at + 16], interfaces[at + 32 : at + 48]), negations & bit)
        for side, at, bit in ((fields.IN_INTERFACE, 0, _NOT_IN), (fields.OUT_INTERFACE, 16, _NOT_OUT))
    ]
    if family == "ipv4":
        tests.append(span(fields.FRAGMENT, flags & _FRAGMENT, 1, negations & _NOT_FRAGMENT))
    if protocol and (family == "ipv4" or flags & _SEEKS_PROTOCOL):
        tests.append(span(fields.PROTOCOL, protocol, protocol, negations & _NOT_PROTOCOL))
    return tuple(tests)
