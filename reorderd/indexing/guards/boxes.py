"""Rules and guards as boxes: one interval in each dimension that a guard can test.

A port's dimension is the protocol followed by the port. So a protocol is an interval that holds its port ranges, as a
short prefix holds longer ones.

An IPv6 `-p` drops some fragments whoever sent them, so a guard without `-p` may not skip such a rule by its uid. The
uid of these rules is therefore a dimension of its own, which only a guard with `-p` tests.

The last dimension is 1 for a packet that is whole or a first fragment. `multiport` matches no other, but on nft the
`tcp` and `udp` matches may. So a guard uses `multiport` just where all of its rules do.
"""

import re
import socket
from collections.abc import Collection, Sequence
from ipaddress import IPv4Network, IPv6Network

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.values import Range, Values
from reorderd.rules.model import Family
from reorderd.rules.rewrite import GUARD_PROTOCOLS, LAST_UID, PORT_PROTOCOLS, GuardTest

Box = tuple[Range, ...]
SOURCE, DESTINATION, IN_INTERFACE, OUT_INTERFACE, SOURCE_PORT, DESTINATION_PORT = range(6)
UID, UID_BEHIND_PROTOCOL, FIRST_FRAGMENT = range(6, 9)
TRANSPORT = (SOURCE_PORT, DESTINATION_PORT)
UIDS = (UID, UID_BEHIND_PROTOCOL)
_ONLY_THE_FIRST = (1, 1)
# The extra bit is set for ports from 1024 up, which makes that common range a prefix.
PORT_BITS = 17
ANY_PORT = (1 << PORT_BITS) - 1
_PLAIN_NAME = re.compile(rb"[A-Za-z0-9_][A-Za-z0-9_.:@-]*")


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
        self.everything: Box = tuple((0, (1 << bits) - 1) for bits in self.bits)

    def box_of(self, rule: Meaning, *, unstable: Collection[Field] | None = None) -> Box:
        """Holds the rule's region. By default, a field that the rule may write counts as untested."""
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
        return tuple(box)

    def is_exact(self, rule: Meaning, box: Box) -> bool:
        """Whether the rule's addresses and interfaces are all those of the box."""
        header = rule.on_fragments.region if rule.on_fragments else rule.region
        return all(
            header[field] == Values((span,)) if field in header else span == whole
            for field, span, whole in zip(self._header, box, self.everything, strict=False)
        )

    def matches_its_box(self, rule: Meaning) -> bool:
        """Whether every packet in the rule's box matches it."""
        if rule.unread or rule.unmodelled or rule.keeps_state or rule.either_port:
            return False
        boxed = {*self._header, fields.PROTOCOL, fields.SOURCE_PORT, fields.DESTINATION_PORT, fields.UID} - rule.writes
        return all(
            field in boxed and len(each.ranges) == 1 and not each.patterns for field, each in rule.region.items()
        )

    def drops_tcp_fragments(self, guard: Box) -> bool:
        """The `tcp` match drops a fragment at offset 8, whatever ports it is asked for."""
        is_tcp = guard[SOURCE_PORT][0] >> PORT_BITS == socket.IPPROTO_TCP
        return is_tcp and guard[FIRST_FRAGMENT] != _ONLY_THE_FIRST and self.tests_ports(guard)

    def tests_uids(self, guard: Box) -> bool:
        return guard[UID][1] <= LAST_UID or guard[UID_BEHIND_PROTOCOL][1] <= LAST_UID

    def tests_uid_range(self, guard: Box) -> bool:
        return any(guard[dimension][0] < guard[dimension][1] <= LAST_UID for dimension in UIDS)

    def tests_ports(self, guard: Sequence[Range]) -> bool:
        return any(_ports(*guard[dimension]) for dimension in TRANSPORT)

    def tests_protocol(self, guard: Sequence[Range]) -> bool:
        return guard[SOURCE_PORT] != self.everything[SOURCE_PORT]

    def prefix_around(self, dimension: int, low: int, high: int) -> Range:
        """The smallest prefix that holds the interval and that a guard can test."""
        free = (low ^ high).bit_length()
        if dimension in TRANSPORT:
            if free > PORT_BITS or low >> PORT_BITS not in GUARD_PROTOCOLS:
                return self.everything[dimension]
        elif dimension == FIRST_FRAGMENT:
            return self.everything[dimension]
        elif dimension in (IN_INTERFACE, OUT_INTERFACE):
            name = _shared_name(low, high)
            if not _PLAIN_NAME.fullmatch(name.rstrip(b"\0")) or (free and len(name) >= fields.INTERFACE_BYTES - 1):
                return self.everything[dimension]
            free = 8 * (fields.INTERFACE_BYTES - len(name))
        return low >> free << free, low | (1 << free) - 1

    def guard_around(self, hull: Box, matched: Collection[int], *, protocol: bool) -> Box:
        """The smallest guard that holds `hull`. It tests the protocol, and the `matched` ports and uids, on request."""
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
        if hull[FIRST_FRAGMENT] == _ONLY_THE_FIRST and self.tests_ports(box):
            box[FIRST_FRAGMENT] = _ONLY_THE_FIRST
        return tuple(box)

    def test_of(self, guard: Box) -> GuardTest:
        low, high = guard[SOURCE_PORT]
        protocol = low >> PORT_BITS if (low ^ high) <= ANY_PORT else 0
        return GuardTest(
            self._network(*guard[SOURCE]),
            self._network(*guard[DESTINATION]),
            _interface(*guard[IN_INTERFACE]),
            _interface(*guard[OUT_INTERFACE]),
            protocol,
            _ports(*guard[SOURCE_PORT]),
            _ports(*guard[DESTINATION_PORT]),
            guard[FIRST_FRAGMENT] == _ONLY_THE_FIRST,
            next((guard[dimension] for dimension in UIDS if guard[dimension] != self.everything[dimension]), None),
        )

    def _network(self, low: int, high: int) -> IPv4Network | IPv6Network | None:
        length = self.bits[SOURCE] - (low ^ high).bit_length()
        kind = IPv4Network if self.family == "ipv4" else IPv6Network
        return kind((low, length), strict=False) if length else None


def _shared_name(low: int, high: int) -> bytes:
    return low.to_bytes(fields.INTERFACE_BYTES)[: fields.INTERFACE_BYTES - ((low ^ high).bit_length() + 7) // 8]


def _interface(low: int, high: int) -> str:
    name = _shared_name(low, high).rstrip(b"\0").decode("utf-8", "surrogateescape")
    return name + "+" if name and low != high else name


def _ports(low: int, high: int) -> Range | None:
    return None if (low & ANY_PORT, high & ANY_PORT) == (0, ANY_PORT) else (low & 0xFFFF, high & 0xFFFF)
