"""Rules and guards as boxes: one interval in each of the six dimensions that a guard can test.

The last two dimensions are the protocol followed by the source port, and by the destination port. So a
protocol is an interval that holds its port ranges, as a short prefix holds longer ones.
"""

import re
from collections.abc import Collection
from ipaddress import IPv4Network, IPv6Network

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.values import Range, Values
from reorderd.rules.model import Family
from reorderd.rules.rewrite import GUARD_PROTOCOLS, PORT_PROTOCOLS, GuardTest

Box = tuple[Range, ...]
SOURCE, DESTINATION, IN_INTERFACE, OUT_INTERFACE, SOURCE_PORT, DESTINATION_PORT = range(6)
TRANSPORT = (SOURCE_PORT, DESTINATION_PORT)
# The extra bit is set for ports from 1024 up, which makes that common range a prefix.
PORT_BITS = 17
ANY_PORT = (1 << PORT_BITS) - 1
_PLAIN_NAME = re.compile(rb"[A-Za-z0-9_][A-Za-z0-9_.:@-]*")


def port_key(port: int) -> int:
    return port if port < 1024 else 1 << 16 | port


def holds(outer: Box, inner: Box) -> bool:
    return all(big[0] <= small[0] and small[1] <= big[1] for big, small in zip(outer, inner, strict=True))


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
        self.bits = (*(field.largest.bit_length() for field in self._header), 8 + PORT_BITS, 8 + PORT_BITS)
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
                box[dimension] = values.ranges[0][0], values.ranges[-1][1]
        if protocols := region.get(fields.PROTOCOL):
            first, last = protocols.ranges[0][0], protocols.ranges[-1][1]
            for dimension, field in zip(TRANSPORT, (fields.SOURCE_PORT, fields.DESTINATION_PORT), strict=True):
                low, high = 0, ANY_PORT
                if first == last and first in PORT_PROTOCOLS and (ports := region.get(field)):
                    low, high = port_key(ports.ranges[0][0]), port_key(ports.ranges[-1][1])
                box[dimension] = first << PORT_BITS | low, last << PORT_BITS | high
        return tuple(box)

    def is_exact(self, rule: Meaning, box: Box) -> bool:
        """Whether the rule's addresses and interfaces are all those of the box."""
        header = rule.on_fragments.region if rule.on_fragments else rule.region
        return all(
            header[field] == Values((span,)) if field in header else span == whole
            for field, span, whole in zip(self._header, box, self.everything, strict=False)
        )

    def tests_ports(self, guard: Box) -> bool:
        return any(_ports(*guard[dimension]) for dimension in TRANSPORT)

    def tests_protocol(self, guard: Box) -> bool:
        return guard[SOURCE_PORT] != self.everything[SOURCE_PORT]

    def prefix_around(self, dimension: int, low: int, high: int) -> Range:
        """The smallest prefix that holds the interval and that a guard can test."""
        free = (low ^ high).bit_length()
        if dimension in TRANSPORT:
            if free > PORT_BITS or low >> PORT_BITS not in GUARD_PROTOCOLS:
                return self.everything[dimension]
        elif dimension in (IN_INTERFACE, OUT_INTERFACE):
            name = _shared_name(low, high)
            if not _PLAIN_NAME.fullmatch(name.rstrip(b"\0")) or (free and len(name) >= fields.INTERFACE_BYTES - 1):
                return self.everything[dimension]
            free = 8 * (fields.INTERFACE_BYTES - len(name))
        return low >> free << free, low | (1 << free) - 1

    def guard_around(self, hull: Box, port_dimensions: Collection[int], *, protocol: bool) -> Box:
        """The smallest guard that holds `hull`, with tests of the protocol and the ports only where asked for."""
        box = [
            span if span == whole else self.prefix_around(dimension, *span)
            for dimension, (span, whole) in enumerate(zip(hull, self.everything, strict=True))
        ]
        for dimension in TRANSPORT:
            low, high = hull[dimension]
            if not protocol or box[dimension] == self.everything[dimension]:
                box[dimension] = self.everything[dimension]
            else:
                box[dimension] = (low, high) if dimension in port_dimensions else (low & ~ANY_PORT, high | ANY_PORT)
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
