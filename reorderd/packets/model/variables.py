"""What a packet's fate can depend on: its fields, and what the rules cannot tell.

A *point* gives every variable one value, and so is one packet in one state of the world. A *box* gives some variables
a set of values, as in "TCP to port 22 or 80", and leaves the others free.
"""

from collections.abc import Hashable, Iterable
from ipaddress import ip_address
from typing import NamedTuple

from reorderd.packets.model.values import Values, between, both, lowest, one_of, outside
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field, interface_number
from reorderd.rules.model import FAMILIES, Family


def _choice(name: str, *labels: str) -> Field:
    return Field(name, len(labels) - 1, labels.__getitem__)


def _like(name: str, field: Field) -> Field:
    return Field(name, field.largest, field.show, field.typical)


SOURCE, DESTINATION = fields.SOURCE, fields.DESTINATION
SOURCE_PORT, DESTINATION_PORT = fields.SOURCE_PORT, fields.DESTINATION_PORT
IN, OUT = fields.IN_INTERFACE, fields.OUT_INTERFACE
MARK, CONNMARK = fields.MARK, fields.CONNMARK

HIDDEN_PROTOCOL = 256
"""Of a later IPv6 fragment that starts with an extension header. On nft it fails both `-p tcp` and `! -p tcp`."""
PROTOCOL = Field(
    "proto", 256, lambda number: "hidden" if number == HIDDEN_PROTOCOL else fields.PROTOCOL.show(number), (6, 17)
)
ICMP = {
    family: Field("icmp-type", fields.ICMP.largest, fields.ICMP.show, (echo_request << 8,))
    for family, echo_request in (("ipv4", 8), ("ipv6", 128))
}
NO_MAC = 1 << 48
"""Of a packet that did not come over Ethernet. It fails `--mac-source`, negated or not."""
MAC = Field("mac", NO_MAC, lambda number: "none" if number == NO_MAC else fields.MAC.show(number), fields.MAC.typical)

# A later fragment fails every test of ports and flags, except that nft may take its data for a header. Then the
# variables of the ports and flags stand for that data, as far as it goes.
WHOLE, LATER, READ_TO_SOURCE_PORT, READ_TO_PORTS, READ_TO_FLAGS = range(5)
FRAGMENT = _choice("fragment", "no", "yes", *["yes, and nft takes its data for a header"] * 3)

STATES = ("NEW", "ESTABLISHED", "RELATED", "INVALID", "UNTRACKED")
NEW, ESTABLISHED, RELATED, INVALID, UNTRACKED = range(5)
STATE = _choice("state", *STATES)
TRACKED, NOT_TRACKED = between(NEW, RELATED), between(INVALID, UNTRACKED)

SYN, ACK = 2, 16

ADDRESS_TYPES = (
    "UNICAST", "LOCAL", "BROADCAST", "ANYCAST", "MULTICAST", "UNSPEC", "BLACKHOLE", "UNREACHABLE", "PROHIBIT", "THROW",
    "NAT", "XRESOLVE",
)  # fmt: skip
UNICAST, LOCAL, BROADCAST, ANYCAST, MULTICAST = range(5)
SOURCE_TYPE, DESTINATION_TYPE = _choice("src-type", *ADDRESS_TYPES), _choice("dst-type", *ADDRESS_TYPES)

NO, YES = one_of(0), one_of(1)
ANSWER, DNATED, SNATED, FOR_THIS_HOST, IS_REPLY, ON_NFT = (
    _choice(name, "no", "yes") for name in ("answer", "dnat", "snat", "for-this-host", "reply", "on-nft")
)

TRANSLATES_INWARD = _choice("translates-inward", "no", "yes")
"""Whether nat rewrites the destination at this hook, or the source."""

ORIGINAL = {
    PROTOCOL: _like("ctproto", PROTOCOL),
    SOURCE_PORT: _like("ctorigsrcport", SOURCE_PORT),
    DESTINATION_PORT: _like("ctorigdstport", DESTINATION_PORT),
    **{field: _like("ctorigsrc", field) for field in SOURCE.values()},
    **{field: _like("ctorigdst", field) for field in DESTINATION.values()},
}
"""For each field, its value in the first packet of the connection, before any translation."""

# These two are never tested, only written. A question that reads one is a new question after each such write.
CONTENTS, SETS = Field("contents", 0), Field("sets", 0)


class Unknown(NamedTuple):
    """A variable for what the rules cannot tell, such as whether `-m limit` has a token left."""

    text: str
    key: Hashable = None
    """Two unknowns with the same text and key have the same value."""
    like: Field = ANSWER


Variable = Field | Unknown
Test = tuple[Variable, Values]
Box = dict[Variable, Values]


def kind_of(variable: Variable) -> Field:
    return variable if isinstance(variable, Field) else variable.like


def _addresses(*texts: str) -> tuple[int, ...]:
    return tuple(int(ip_address(text)) for text in texts)


def _span(first: str, last: str) -> Values:
    return between(*_addresses(first, last))


LOOPBACK = interface_number(b"lo")
NOT_LOOPBACK = outside(one_of(0, LOOPBACK), IN.largest)[0]
MULTICASTS = {"ipv4": _span("224.0.0.0", "239.255.255.255"), "ipv6": between(0xFF << 120, 2**128 - 1)}
LOOPBACKS = {"ipv4": _span("127.0.0.0", "127.255.255.255"), "ipv6": one_of(1)}
ROUTABLE = {
    "ipv4": Values(_span("1.0.0.0", "126.255.255.255").ranges + _span("128.0.0.0", "223.255.255.255").ranges),
    "ipv6": between(1 << 112, (0xFE80 << 112) - 1),
}
"""The addresses that another host can have. The kernel drops most packets that claim others before filter sees them."""

_TYPICAL: dict[Field, tuple[int, ...]] = {
    SOURCE["ipv4"]: _addresses("192.0.2.66", "198.51.100.66", "10.0.0.66"),
    SOURCE["ipv6"]: _addresses("2001:db8::66", "fd00::66"),
    DESTINATION["ipv4"]: _addresses("192.0.2.1", "203.0.113.2", "10.0.0.1"),
    DESTINATION["ipv6"]: _addresses("2001:db8::1", "fd00::1", "ff02::1"),
    OUT: (interface_number(b"eth1"), interface_number(b"eth0")),
    FOR_THIS_HOST: (1,),
}
_INTERFACES = (IN, OUT, fields.PHYSDEV_IN, fields.PHYSDEV_OUT)
ADDRESSES: dict[Field, Family] = {
    field: family
    for family in FAMILIES
    for side in (SOURCE[family], DESTINATION[family])
    for field in (side, ORIGINAL[side])
}


class Point(dict[Variable, int]):
    """A variable that has not been given a value has its most ordinary one."""

    def __missing__(self, variable: Variable) -> int:
        kind = kind_of(variable)
        return (_TYPICAL.get(kind) or kind.typical or (0,))[0]


def pick(variable: Variable, values: Values) -> int:
    """A member that reads well in an example, and that a real packet can have if any can."""
    if (only := values.only) is not None:
        return only
    kind = kind_of(variable)
    liked: Iterable[int | None] = ()
    for number in _TYPICAL.get(kind, kind.typical):
        if values.holds(number):
            return number
    if kind in _INTERFACES:
        stems = (low.to_bytes(fields.INTERFACE_BYTES).rstrip(b"\0") for low, _ in values.ranges)
        names = (stem + end for stem in (*stems, b"eth", b"net") for end in (b"", b"0", b"9", b"x9"))
        valid = [name for name in names if len(name) < fields.INTERFACE_BYTES and name.isascii()]
        liked = (interface_number(name) for name in valid if len(name) > 2 and name.decode().isprintable())
    elif kind in ADDRESSES:
        routable = both(values, ROUTABLE[ADDRESSES[kind]]) or values
        liked = (lowest(routable, routable.ranges[0][0] | 1), lowest(routable))
    elif kind.largest >= 255 and kind.typical:  # Port 0, protocol 0 and a TTL of 0 are not ordinary.
        liked = (lowest(values, 1),)
    chosen = next((number for number in liked if number is not None and values.holds(number)), None)
    return chosen if chosen is not None else lowest(values) or 0


def narrowed(box: Box, tests: Iterable[Test]) -> Box | None:
    """The part of the box that passes the tests, or None if there is none."""
    box = dict(box)
    for variable, values in tests:
        common = both(box[variable], values) if variable in box else values
        if common is None:
            return None
        box[variable] = common
    return box


def ordinary(family: Family) -> list[Box]:
    """Kinds of packet that make good examples, the best first: one that opens a connection from another host."""
    whole: Box = {FRAGMENT: one_of(WHOLE), MARK: NO, IS_REPLY: NO, DESTINATION_TYPE: one_of(UNICAST, LOCAL)}
    new = whole | {STATE: one_of(NEW), fields.TCP_FLAGS: one_of(SYN), CONNMARK: NO}
    foreign: Box = {SOURCE[family]: ROUTABLE[family], DESTINATION[family]: ROUTABLE[family]}
    foreign |= {IN: NOT_LOOPBACK, OUT: NOT_LOOPBACK, SOURCE_TYPE: one_of(UNICAST), fields.TTL: between(2, 255)}
    return [new | foreign, new, whole | {STATE: one_of(ESTABLISHED), fields.TCP_FLAGS: one_of(ACK)}]


def point_in(box: Box, near: Point | None = None) -> Point:
    point = Point(near or {})
    for variable, values in box.items():
        if not values.holds(point[variable]):
            point[variable] = pick(variable, values)
    return point
