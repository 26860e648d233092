"""The packet fields that can tell two rules apart. Each is one number per packet."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

PROTOCOLS = {
    "icmp": 1, "igmp": 2, "ipencap": 4, "tcp": 6, "egp": 8, "udp": 17, "dccp": 33, "ipv6": 41,
    "ipv6-route": 43, "ipv6-frag": 44, "rsvp": 46, "gre": 47, "esp": 50, "ah": 51, "ipv6-icmp": 58,
    "icmpv6": 58, "ipv6-nonxt": 59, "ipv6-opts": 60, "eigrp": 88, "ospf": 89, "ipip": 94, "pim": 103,
    "ipcomp": 108, "vrrp": 112, "l2tp": 115, "sctp": 132, "mobility-header": 135, "ipv6-mh": 135,
    "mh": 135, "udplite": 136,
}  # fmt: skip
TCP_FLAG_NAMES = ("FIN", "SYN", "RST", "PSH", "ACK", "URG")
PACKET_TYPES = ("unicast", "broadcast", "multicast", "otherhost", "outgoing")
# SNAT and DNAT hold beside the basic state, so a packet's state is one of these combinations.
CONNTRACK_STATES = (
    *(
        (basic, *nat)
        for basic in ("NEW", "ESTABLISHED", "RELATED")
        for nat in ((), ("SNAT",), ("DNAT",), ("SNAT", "DNAT"))
    ),
    ("INVALID",),
    ("UNTRACKED",),
)
INTERFACE_BYTES = 16
NO_SOCKET = 1 << 32


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    largest: int
    show: Callable[[int], str] = str
    typical: tuple[int, ...] = ()
    """Values that read well in an example packet."""


def interface_number(name: bytes, padding: bytes = b"\0") -> int:
    """Turn an interface's name into a number, so that all names with one prefix form one range."""
    return int.from_bytes(name.ljust(INTERFACE_BYTES, padding))


def _show_interface(number: int) -> str:
    return number.to_bytes(INTERFACE_BYTES).rstrip(b"\0").decode("utf-8", "surrogateescape") or "none"


def _show_protocol(number: int) -> str:
    return next((name for name, known in PROTOCOLS.items() if known == number), str(number))


def _show_flags(number: int) -> str:
    return ",".join(name for bit, name in enumerate(TCP_FLAG_NAMES) if number >> bit & 1) or "NONE"


def _show_owner(number: int) -> str:
    return "none" if number == NO_SOCKET else str(number)


def _address(name: str, example: IPv4Address | IPv6Address) -> Field:
    return Field(name, 2**example.max_prefixlen - 1, lambda number: str(type(example)(number)), (int(example),))


def _interface(name: str) -> Field:
    typical = (interface_number(b"eth0"), interface_number(b"wlan0"))
    return Field(name, 2 ** (8 * INTERFACE_BYTES) - 1, _show_interface, typical)


IN_INTERFACE = _interface("in")
OUT_INTERFACE = _interface("out")
# The bridge ports. 0, the empty name, is a packet that has none.
PHYSDEV_IN = _interface("physdev-in")
PHYSDEV_OUT = _interface("physdev-out")
MAC = Field("mac", 2**48 - 1, lambda number: number.to_bytes(6).hex(":"), (0x020000000001,))
PROTOCOL = Field("proto", 255, _show_protocol, (socket.IPPROTO_TCP, socket.IPPROTO_UDP))
_EXAMPLES: dict[str, IPv4Address | IPv6Address] = {"ipv4": IPv4Address("192.0.2.1"), "ipv6": IPv6Address("2001:db8::1")}
SOURCE = {family: _address("src", example) for family, example in _EXAMPLES.items()}
DESTINATION = {family: _address("dst", example) for family, example in _EXAMPLES.items()}
FRAGMENT = Field("fragment", 1, lambda number: "yes" if number else "no")
SOURCE_PORT = Field("sport", 65535, typical=(40000,))
DESTINATION_PORT = Field("dport", 65535, typical=(80, 443))
TCP_FLAGS = Field("tcp-flags", 63, _show_flags, (2, 16))
ICMP = Field("icmp-type", 65535, lambda number: f"{number >> 8}/{number & 255}")
STATE = Field("ctstate", len(CONNTRACK_STATES) - 1, lambda number: ",".join(CONNTRACK_STATES[number]))
MARK = Field("mark", 2**32 - 1, hex)
CONNMARK = Field("connmark", 2**32 - 1, hex)
PACKET_TYPE = Field("pkttype", len(PACKET_TYPES) - 1, PACKET_TYPES.__getitem__)
LENGTH = Field("length", 2**32 - 1, typical=(100,))
DSCP = Field("dscp", 63)
TTL = Field("ttl", 255, typical=(64,))
UID = Field("uid", NO_SOCKET, _show_owner)
GID = Field("gid", NO_SOCKET, _show_owner)

ALL_FIELDS = (
    IN_INTERFACE, OUT_INTERFACE, PHYSDEV_IN, PHYSDEV_OUT, MAC, PROTOCOL, *SOURCE.values(),
    *DESTINATION.values(), FRAGMENT, SOURCE_PORT, DESTINATION_PORT, TCP_FLAGS, ICMP, STATE, MARK, CONNMARK,
    PACKET_TYPE, LENGTH, DSCP, TTL, UID, GID,
)  # fmt: skip
