"""Everything that the index knows about each kind of guard: addresses, interfaces, protocols and ports, and uids.

A *dimension* is one thing that a guard can test, and a *box* is one interval in each dimension. The box of
`-s 10.1.0.0/16 -p udp` has 10.1.0.0 to 10.1.255.255 as its source, every UDP port, and all values elsewhere. A guard
may hide a rule if its box holds the rule's. The builder and the survey see only boxes, so they work for any kind.
"""

import re
import socket
from collections.abc import Collection, Sequence
from functools import cache
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import NamedTuple

from reorderd.rules.guard_names import was_named_for
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.values import Range, Values
from reorderd.rules.model import Family
from reorderd.rules.rewrite import GUARD_PROTOCOLS, LAST_UID, PORT_PROTOCOLS, GuardTest


class Box(NamedTuple):
    source: Range
    destination: Range
    in_interface: Range
    out_interface: Range
    source_port: Range
    """The protocol followed by the port, so that a protocol holds its ports as a short prefix holds longer ones."""
    destination_port: Range
    uid: Range
    uid_behind_protocol: Range
    """For IPv6 rules with `-p`, which drops some fragments whatever their uid. Only a guard with `-p` tests it."""
    first_fragment: Range
    """1 for a whole packet or a first fragment. `multiport` matches no other, but on nft `tcp` and `udp` may."""

    @property
    def header(self) -> tuple[Range, ...]:
        return self.source, self.destination, self.in_interface, self.out_interface


_dimension = Box._fields.index
INTERFACES = _dimension("in_interface"), _dimension("out_interface")
TRANSPORT = _dimension("source_port"), _dimension("destination_port")
UIDS = UID, UID_BEHIND_PROTOCOL = _dimension("uid"), _dimension("uid_behind_protocol")
FIRST_FRAGMENT = _dimension("first_fragment")
_ONLY_THE_FIRST = (1, 1)
# The extra bit is set for ports from 1024 up, which makes that common range a prefix.
PORT_BITS = 17
ANY_PORT = (1 << PORT_BITS) - 1
_PLAIN_NAME = re.compile(rb"[A-Za-z0-9_][A-Za-z0-9_.:@-]*")
_GUARD = re.compile(
    r"(-[sdiop] [^\s,]+ )*(-m (tcp|udp)( --[sd]port \S+)+ |(-m multiport --[sd]ports [\d:]+ )*)"
    r"(-m owner --uid-owner [\d-]+ )?-[jg] \S+"
)


@cache
def uid_ranges_are_true() -> bool:
    """Return False in a user namespace that maps uids in pieces. The kernel translates only a range's two ends."""
    try:
        return len(Path("/proc/self/uid_map").read_text().splitlines()) <= 1
    except OSError:  # A system without user namespaces.
        return True


def port_key(port: int) -> int:
    return port if port < 1024 else 1 << 16 | port


def holds(outer: Box, inner: Box) -> bool:
    for big, small in zip(outer, inner, strict=True):
        if big is not small and (small[0] < big[0] or big[1] < small[1]):
            return False
    return True


def overlap(first: Box, second: Box) -> bool:
    for one, other in zip(first, second, strict=True):  # noqa: SIM110 (a generator takes twice as long)
        if one[1] < other[0] or other[1] < one[0]:
            return False
    return True


class Space:
    """The boxes of one address family."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self._header = (fields.SOURCE[family], fields.DESTINATION[family], fields.IN_INTERFACE, fields.OUT_INTERFACE)
        port, uid = 8 + PORT_BITS, fields.UID.largest.bit_length()
        self.bits = (*(field.largest.bit_length() for field in self._header), port, port, uid, uid, 1)
        self.everything = Box._make((0, (1 << bits) - 1) for bits in self.bits)

    def box_of(self, rule: Meaning, *, unstable: Collection[Field] | None = None) -> Box:
        """Return a box around the rule's region. By default, a field that the rule may write counts as untested."""
        region, box = rule.region, list(self.everything)
        if unstable := rule.writes if unstable is None else unstable:
            region = {field: values for field, values in region.items() if field not in unstable}
        # The -p of an IPv6 rule drops certain fragments before a match such as iprange has its say.
        header = rule.on_fragments.region if rule.on_fragments else region
        for dimension, field in enumerate(self._header):
            if field in region and (values := header.get(field)):
                spans = values.ranges
                box[dimension] = spans[0] if len(spans) == 1 else (spans[0][0], spans[-1][1])
        if protocols := region.get(fields.PROTOCOL):
            first, last = protocols.ranges[0][0], protocols.ranges[-1][1]
            for dimension, field in zip(TRANSPORT, (fields.SOURCE_PORT, fields.DESTINATION_PORT), strict=True):
                low, high = 0, ANY_PORT
                if first == last and first in PORT_PROTOCOLS and (ports := region.get(field)):
                    low, high = port_key(ports.ranges[0][0]), port_key(ports.ranges[-1][1])
                box[dimension] = first << PORT_BITS | low, last << PORT_BITS | high
            if rule.transport_match == "multiport":
                box[FIRST_FRAGMENT] = _ONLY_THE_FIRST
        if (uids := region.get(fields.UID)) and uids.ranges[-1][1] <= LAST_UID:
            behind_protocol = self.family == "ipv6" and (protocols or rule.on_fragments)
            box[UID_BEHIND_PROTOCOL if behind_protocol else UID] = uids.ranges[0][0], uids.ranges[-1][1]
        return Box._make(box)

    def is_exact(self, rule: Meaning, box: Box) -> bool:
        """Return True if the rule's addresses and interfaces are all those of the box."""
        header = rule.on_fragments.region if rule.on_fragments else rule.region
        return all(
            header[field] == Values((span,)) if field in header else span == whole
            for field, span, whole in zip(self._header, box.header, self.everything.header, strict=True)
        )

    def matches_its_box(self, rule: Meaning) -> bool:
        """Return True if every packet in the rule's box matches the rule."""
        if rule.unread or rule.unmodelled or rule.keeps_state or rule.either_port:
            return False
        boxed = {*self._header, fields.PROTOCOL, fields.SOURCE_PORT, fields.DESTINATION_PORT, fields.UID} - rule.writes
        return all(
            field in boxed and len(each.ranges) == 1 and not each.patterns for field, each in rule.region.items()
        )

    def drops_tcp_fragments(self, guard: Box) -> bool:
        """Return True if the guard has the `tcp` match, which drops a fragment at offset 8 whatever its ports."""
        is_tcp = guard.source_port[0] >> PORT_BITS == socket.IPPROTO_TCP
        return is_tcp and guard.first_fragment != _ONLY_THE_FIRST and self.tests_ports(guard)

    def tests_uids(self, guard: Box) -> bool:
        return guard.uid[1] <= LAST_UID or guard.uid_behind_protocol[1] <= LAST_UID

    def tests_uid_range(self, guard: Box) -> bool:
        return any(guard[dimension][0] < guard[dimension][1] <= LAST_UID for dimension in UIDS)

    def tests_ports(self, guard: Sequence[Range]) -> bool:
        return any(_ports(*guard[dimension]) for dimension in TRANSPORT)

    def tests_protocol(self, guard: Sequence[Range]) -> bool:
        return guard[TRANSPORT[0]] != self.everything.source_port

    def prefix_around(self, dimension: int, low: int, high: int) -> Range:
        """Return the smallest prefix that holds the interval and that a guard can test."""
        free = (low ^ high).bit_length()
        if dimension in TRANSPORT:
            if free > PORT_BITS or low >> PORT_BITS not in GUARD_PROTOCOLS:
                return self.everything[dimension]
        elif dimension == FIRST_FRAGMENT:
            return self.everything[dimension]
        elif dimension in INTERFACES:
            name = _shared_name(low, high)
            if not _PLAIN_NAME.fullmatch(name.rstrip(b"\0")) or (free and len(name) >= fields.INTERFACE_BYTES - 1):
                return self.everything[dimension]
            free = 8 * (fields.INTERFACE_BYTES - len(name))
        return low >> free << free, low | (1 << free) - 1

    def needed_for(self, dimension: int, prefix: Range) -> tuple[set[int], bool]:
        """Return what a guard on this prefix has to ask of `guard_around`: its `matched`, and its `protocol`."""
        needs_match = dimension in UIDS or (dimension in TRANSPORT and prefix[1] - prefix[0] < ANY_PORT)
        return {dimension} if needs_match else set(), dimension in (*TRANSPORT, UID_BEHIND_PROTOCOL)

    def guard_around(self, hull: Box, matched: Collection[int], *, protocol: bool) -> Box:
        """Return the smallest guard around `hull`. It tests the protocol, and `matched` ports and uids, if asked."""
        box = [
            span if span == whole else self.prefix_around(dimension, *span)
            for dimension, (span, whole) in enumerate(zip(hull, self.everything, strict=True))
        ]
        for dimension in TRANSPORT:
            low, high = hull[dimension]
            if not protocol or box[dimension] == self.everything[dimension]:
                box[dimension] = self.everything[dimension]
            else:
                box[dimension] = (low, high) if dimension in matched else (low & ~ANY_PORT, high | ANY_PORT)
        for dimension in UIDS:
            wanted = dimension in matched and (dimension == UID or self.tests_protocol(box))
            box[dimension] = (hull if wanted else self.everything)[dimension]
        if hull.first_fragment == _ONLY_THE_FIRST and self.tests_ports(box):
            box[FIRST_FRAGMENT] = _ONLY_THE_FIRST
        return Box._make(box)

    def test_of(self, guard: Box) -> GuardTest:
        low, high = guard.source_port
        return GuardTest(
            source=self._network(*guard.source),
            destination=self._network(*guard.destination),
            in_interface=_interface(*guard.in_interface),
            out_interface=_interface(*guard.out_interface),
            protocol=low >> PORT_BITS if (low ^ high) <= ANY_PORT else 0,
            source_ports=_ports(*guard.source_port),
            destination_ports=_ports(*guard.destination_port),
            multiport=guard.first_fragment == _ONLY_THE_FIRST,
            uids=next((uids for uids in (guard.uid, guard.uid_behind_protocol) if uids != self.everything.uid), None),
        )

    def guard_box(self, rule: Meaning) -> Box | None:
        """Return the box of a rule that is the very guard which its chain was named for, and None for any other."""
        box = self.box_of(rule, unstable=())
        is_plain = _GUARD.fullmatch(rule.spec) and not (rule.unread or rule.unknown) and self.is_exact(rule, box)
        return box if is_plain and was_named_for(rule.target, self.test_of(box).text) else None

    def _network(self, low: int, high: int) -> IPv4Network | IPv6Network | None:
        length = self.everything.source[1].bit_length() - (low ^ high).bit_length()
        kind = IPv4Network if self.family == "ipv4" else IPv6Network
        return kind((low, length), strict=False) if length else None


def _shared_name(low: int, high: int) -> bytes:
    return low.to_bytes(fields.INTERFACE_BYTES)[: fields.INTERFACE_BYTES - ((low ^ high).bit_length() + 7) // 8]


def _interface(low: int, high: int) -> str:
    name = _shared_name(low, high).rstrip(b"\0").decode("utf-8", "surrogateescape")
    return name + "+" if name and low != high else name


def _ports(low: int, high: int) -> Range | None:
    return None if (low & ANY_PORT, high & ANY_PORT) == (0, ANY_PORT) else (low & 0xFFFF, high & 0xFFFF)
