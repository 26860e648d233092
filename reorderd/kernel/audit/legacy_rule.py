"""Decoding a legacy entry: struct ipt_ip or ip6t_ip6, the matches, and the target."""

from collections.abc import Collection
from functools import lru_cache

from reorderd.kernel.audit.decoded_rule import DecodedRule, Step, Test, UnfamiliarError, masked, named, span, under_mask
from reorderd.kernel.audit.extensions import add_match, set_target
from reorderd.kernel.netlink import string
from reorderd.kernel.xtables import ENTRY_HEADER, EXTENSION, GOTO_FLAG, IP6T_F_PROTO, IPT_F_FRAG
from reorderd.rules.meaning import fields
from reorderd.rules.model import Family

IPT_INV_VIA_IN, IPT_INV_VIA_OUT, IPT_INV_SRCIP, IPT_INV_DSTIP, IPT_INV_FRAG, IPT_INV_PROTO = 1, 2, 8, 16, 32, 64


def decode_legacy_rule(raw: bytes, family: Family, chains: Collection[str]) -> DecodedRule:
    header = ENTRY_HEADER[family]
    source, destination, source_mask, destination_mask, interfaces, protocol, flags, negations = header.unpack_from(raw)
    tests = list(_other_tests(family, interfaces, protocol, flags, negations))
    for side, address, mask, negated in (
        (fields.SOURCE[family], source, int.from_bytes(source_mask), negations & IPT_INV_SRCIP),
        (fields.DESTINATION[family], destination, int.from_bytes(destination_mask), negations & IPT_INV_DSTIP),
    ):
        bits = int.from_bytes(address)
        if mask or bits or negated:  # Only IPv6 masks the rule's own address too.
            tests.append(masked(side, bits & mask if family == "ipv6" else bits, mask, negated))
    decoded = DecodedRule([Step("", tuple(tests))])
    if family == "ipv6" and flags & IP6T_F_PROTO and not protocol:  # It still drops fragments that hide theirs.
        decoded.unprinted["-p"] = "-p all"
    for option, bit, mask_start in (("-i", IPT_INV_VIA_IN, 32), ("-o", IPT_INV_VIA_OUT, 48)):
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
        decoded.target, decoded.calls_chain, decoded.goto = name, True, bool(flags & GOTO_FLAG[family])
    else:
        set_target(decoded, name, revision, info, family)
    return decoded


@lru_cache(1024)
def _other_tests(family: Family, interfaces: bytes, protocol: int, flags: int, negations: int) -> tuple[Test, ...]:
    tests = [
        named(side, under_mask(interfaces[at : at + 16], interfaces[at + 32 : at + 48]), negations & bit)
        for side, at, bit in ((fields.IN_INTERFACE, 0, IPT_INV_VIA_IN), (fields.OUT_INTERFACE, 16, IPT_INV_VIA_OUT))
    ]
    if family == "ipv4":
        tests.append(span(fields.FRAGMENT, flags & IPT_F_FRAG, 1, negations & IPT_INV_FRAG))
    if protocol and (family == "ipv4" or flags & IP6T_F_PROTO):
        tests.append(span(fields.PROTOCOL, protocol, protocol, negations & IPT_INV_PROTO))
    return tuple(tests)
