"""Reading the private data of xtables extensions, which is the same on both back ends.

The layouts are those of linux/netfilter/xt_*.h. A match or a revision that is not listed confirms no test.
"""

import struct
from collections.abc import Callable, Iterator
from functools import lru_cache

from reorderd.kernel.audit.decoded_rule import DecodedRule, Effect, Step, Test, masked, named, span, tested, under_mask
from reorderd.kernel.audit.transport import flags_test, flags_words, port_words
from reorderd.kernel.netlink import string
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.extensions import MATCHES, RuleState
from reorderd.rules.meaning.fields import DESTINATION_PORT, SOURCE_PORT, Field
from reorderd.rules.meaning.hidden_effects import hidden_effect
from reorderd.rules.meaning.syntax import Part
from reorderd.rules.meaning.values import Values, intersection, of_numbers, of_ranges
from reorderd.rules.model import Family

Reader = Callable[[bytes, Family], Step]

_REPLIES: dict[Family, dict[int, str]] = {
    "ipv4": {
        0: "net-unreachable", 1: "host-unreachable", 2: "proto-unreachable", 3: "port-unreachable",
        5: "net-prohibited", 6: "host-prohibited", 7: "tcp-reset", 8: "admin-prohibited",
    },
    "ipv6": {
        0: "no-route", 1: "adm-prohibited", 3: "addr-unreachable", 4: "port-unreachable", 6: "tcp-reset",
        7: "policy-fail", 8: "reject-route",
    },
}  # fmt: skip
_BASIC_STATE_BITS = {"INVALID": 1, "ESTABLISHED": 2, "RELATED": 4, "NEW": 8}
_STATE_BITS = _BASIC_STATE_BITS | {"UNTRACKED": 64}
_CONNTRACK_BITS = _BASIC_STATE_BITS | {"SNAT": 64, "DNAT": 128, "UNTRACKED": 256}
XT_CONNTRACK_STATE, XT_CONNTRACK_STATE_ALIAS = 1, 1 << 13
IPSET_FLAG_SKIP_COUNTER_UPDATE, XT_CONNLABEL_OP_SET, XT_SOCKET_RESTORESKMARK, NF_OSF_LOG = 8, 2, 4, 4
_SOME_PORT = Values(((1, fields.PHYSDEV_IN.largest),))


def add_match(decoded: DecodedRule, name: str, revision: int, info: bytes, family: Family) -> None:
    if name == "comment":
        decoded.comments.append(string(info.partition(b"\0")[0]))
    else:
        decoded.steps.append(_match(name, revision, info, family))


def set_target(decoded: DecodedRule, name: str, _revision: int, info: bytes, family: Family) -> None:
    decoded.target = name
    if name == "REJECT":
        decoded.reply = _REPLIES[family].get(struct.unpack_from("I", info)[0], "")


@lru_cache(1024)
def _match(name: str, revision: int, info: bytes, family: Family) -> Step:
    reader, revisions = _READERS.get(name, (None, ()))
    step = reader(info, family) if reader and revision in revisions else Step(tests_more=True)
    return step._replace(name=step.name or name, effect=_effect(name, revision, info))


def _effect(name: str, revision: int, info: bytes) -> Effect:
    if name not in MATCHES or MATCHES[name].state is not RuleState.NONE:
        return Effect.STATE
    if name == "set" and revision >= 3:
        packets, size, flags = struct.unpack_from("4x0QB0Q8xB0Q8xI" if revision == 3 else "16xB15xB7xI", info)
        if packets or size or revision > 4:  # It compares the set's counters, or may.
            return Effect.STATE
        return Effect.NONE if flags & IPSET_FLAG_SKIP_COUNTER_UPDATE else Effect.HIDDEN
    if any(option.acts for option in MATCHES[name].options.values()) and _has_acting_option(name, revision, info):
        return Effect.STATE
    return Effect.HIDDEN if hidden_effect(Part(name, MATCHES[name])) else Effect.NONE


def _has_acting_option(name: str, revision: int, info: bytes) -> bool:
    if name == "connlabel":  # --set
        return bool(struct.unpack_from("2xH", info)[0] & XT_CONNLABEL_OP_SET)
    if name == "socket":  # --restore-skmark
        return revision > 0 and bool(info[0] & XT_SOCKET_RESTORESKMARK)
    if name == "osf":  # --log
        return bool(struct.unpack_from("36xI", info)[0] & NF_OSF_LOG)
    return name != "set"


def _ports(spans: list[int], negations: int) -> tuple[tuple[Test, ...], list[str]]:
    sides = [
        (SOURCE_PORT, spans[0], spans[1], bool(negations & 1)),
        (DESTINATION_PORT, spans[2], spans[3], bool(negations & 2)),
    ]
    return tuple(span(*side) for side in sides), [port_words(*side) for side in sides]


def _tcp(info: bytes, _: Family) -> Step:
    *spans, option, mask, wanted, negations = struct.unpack_from("4H4B", info)
    tests, words = _ports(spans, negations)
    flags = flags_words(mask, wanted, bool(negations & 4)) if mask or wanted or negations & 4 else ""
    words += [f"{'! ' * bool(negations & 8)}--tcp-option {option}" * bool(option), flags or ""]
    options = None if flags is None else " ".join(filter(None, words))
    return Step("", (*tests, flags_test(mask, wanted, bool(negations & 4))), tests_more=bool(option), options=options)


def _udp(info: bytes, _: Family) -> Step:
    *spans, negations = struct.unpack_from("4HB", info)
    tests, words = _ports(spans, negations)
    return Step("", tests, options=" ".join(filter(None, words)))


def _optional_ports(layout: str) -> Reader:
    def read(info: bytes, _: Family) -> Step:
        *spans, wanted, negations = struct.unpack_from(layout, info)
        tests, _words = _ports(spans[2:] + spans[:2], negations)
        return Step("", tuple(test for bit, test in enumerate(tests) if wanted >> bit & 1), tests_more=wanted > 3)

    return read


def _multiport(info: bytes, _: Family) -> Step:
    side, count, *ports, opens_range, negated = struct.unpack_from("BB15H15sB", info)
    spans, at = [], 0
    while at < count:
        last = at + bool(opens_range[at])
        spans.append((ports[at], ports[last]))
        at = last + 1
    values = of_ranges(spans)
    if side == 2 and not negated:
        return Step(either_port=values)
    sides = ((SOURCE_PORT,), (DESTINATION_PORT,), (SOURCE_PORT, DESTINATION_PORT))[side]
    return Step("", tuple(tested(one, values, negated) for one in sides))


def _icmp(info: bytes, family: Family) -> Step:
    kind, low, high, negations = info[:4]
    if (family, kind) == ("ipv4", 255):
        return Step("", (span(fields.ICMP, 0, fields.ICMP.largest, negations & 1),))
    return Step("", (span(fields.ICMP, kind << 8 | low, kind << 8 | high, negations & 1),))


def _states(mask: int, bits: dict[str, int], negated: int) -> Test:
    states = enumerate(fields.CONNTRACK_STATES)
    passing = (at for at, names in states if any(mask & bits.get(name, 0) for name in names))
    return tested(fields.STATE, of_numbers(passing), negated)


def _state(info: bytes, _: Family) -> Step:
    return Step("", (_states(struct.unpack_from("I", info)[0], _STATE_BITS, 0),))


def _conntrack(info: bytes, _: Family) -> Step:
    wanted, negations, mask = struct.unpack_from("146x3H", info)
    tests = (_states(mask, _CONNTRACK_BITS, negations & XT_CONNTRACK_STATE),) if wanted & XT_CONNTRACK_STATE else ()
    name = "state" if wanted & XT_CONNTRACK_STATE_ALIAS else ""
    return Step(name, tests, tests_more=bool(wanted & ~(XT_CONNTRACK_STATE | XT_CONNTRACK_STATE_ALIAS)))


def _iprange(info: bytes, family: Family) -> Step:
    size, flags = 4 if family == "ipv4" else 16, info[64]
    ends = [int.from_bytes(info[at : at + size]) for at in range(0, 64, 16)]
    sides = (fields.SOURCE[family], 1, ends[0], ends[1]), (fields.DESTINATION[family], 2, ends[2], ends[3])
    return Step("", tuple(span(side, low, high, flags & bit << 4) for side, bit, low, high in sides if flags & bit))


def _mac(info: bytes, _: Family) -> Step:
    address, negated = struct.unpack_from("6si", info)
    return Step("", (masked(fields.MAC, int.from_bytes(address), fields.MAC.largest, negated),))


def _mark(subject: Field) -> Reader:
    def read(info: bytes, _: Family) -> Step:
        bits, mask, negated = struct.unpack_from("IIB", info)
        return Step("", (masked(subject, bits, mask, negated),))

    return read


def _owner(info: bytes, _: Family) -> Step:
    *ends, wanted, negations = struct.unpack_from("4IBB", info)
    tests = [span(fields.UID, ends[0], ends[1], negations & 1)] if wanted & 1 else []
    if wanted & 2 and not wanted & 8:  # With --suppl-groups a packet has several groups.
        tests.append(span(fields.GID, ends[2], ends[3], negations & 2))
    return Step("", tuple(tests), tests_more=wanted > 3)


def _equality(subject: Field, layout: str) -> Reader:
    def read(info: bytes, _: Family) -> Step:
        value, negated = struct.unpack_from(layout, info)
        return Step("", (span(subject, value, value, negated),))

    return read


def _length(info: bytes, _: Family) -> Step:
    return Step("", (span(fields.LENGTH, *struct.unpack_from("HHB", info)),))


def _hops(info: bytes, _: Family) -> Step:
    mode, hops = info[:2]
    low, high = ((hops, hops), (hops, hops), (0, hops - 1), (hops + 1, 255))[mode]
    return Step("", (span(fields.TTL, low, high, mode == 1),))


def _physdev(info: bytes, _: Family) -> Step:
    return Step("", tuple(_bridge_ports(*struct.unpack_from("16s16s16s16sBB", info))))


def _bridge_ports(
    name_in: bytes, mask_in: bytes, name_out: bytes, mask_out: bytes, negations: int, wanted: int
) -> Iterator[Test]:
    for bit, side, name, mask in (
        (1, fields.PHYSDEV_IN, name_in, mask_in),
        (2, fields.PHYSDEV_OUT, name_out, mask_out),
    ):
        if wanted & bit:
            yield tested(side, intersection(named(side, under_mask(name, mask), False)[1], _SOME_PORT), negations & bit)
    for bit, side in ((4, fields.PHYSDEV_OUT), (8, fields.PHYSDEV_IN), (16, fields.PHYSDEV_OUT)):
        if wanted & bit:
            yield tested(side, _SOME_PORT, negations & bit)


_READERS: dict[str, tuple[Reader, tuple[int, ...]]] = {
    "connmark": (_mark(fields.CONNMARK), (1,)),
    "conntrack": (_conntrack, (2, 3)),
    "dccp": (_optional_ports("6H"), (0,)),
    "dscp": (_equality(fields.DSCP, "BB"), (0,)),
    "hl": (_hops, (0,)),
    "icmp": (_icmp, (0,)),
    "icmp6": (_icmp, (0,)),
    "iprange": (_iprange, (1,)),
    "length": (_length, (0,)),
    "mac": (_mac, (0,)),
    "mark": (_mark(fields.MARK), (1,)),
    "multiport": (_multiport, (1,)),
    "owner": (_owner, (1,)),
    "physdev": (_physdev, (0,)),
    "pkttype": (_equality(fields.PACKET_TYPE, "ii"), (0,)),
    "sctp": (_optional_ports("4H276xII"), (0,)),
    "state": (_state, (0,)),
    "tcp": (_tcp, (0,)),
    "ttl": (_hops, (0,)),
    "udp": (_udp, (0,)),
    "udplite": (_udp, (0,)),
}
