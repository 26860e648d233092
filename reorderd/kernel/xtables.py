"""The form of x_tables, in which both back ends hold matches and write parts of a guard."""

import ctypes
import socket
import struct
from typing import NamedTuple

from reorderd.rules.rewrite import GuardTest
from reorderd.text import encode

EXTENSION = struct.Struct("H29sB")
"""Every match and target starts with its size, a name and a revision."""
ENTRY_HEADER = {"ipv4": struct.Struct("4s4s4s4s64sHBB"), "ipv6": struct.Struct("16s16s16s16s64sHxBB0I")}
"""struct ipt_ip and ip6t_ip6: two addresses, their masks, the interfaces, the protocol, the flags, the negations."""
IPT_F_FRAG, IPT_F_GOTO, IP6T_F_PROTO, IP6T_F_GOTO = 1, 2, 1, 4
GOTO_FLAG = {"ipv4": IPT_F_GOTO, "ipv6": IP6T_F_GOTO}
_ALL_PORTS = (0, 0xFFFF)
XT_OWNER_UID = 1
_ALIGNMENT = ctypes.alignment(ctypes.c_uint64)


def aligned(data: bytes) -> bytes:
    return data + bytes(-len(data) % _ALIGNMENT)


class Match(NamedTuple):
    name: bytes
    revision: int
    data: bytes


def matches_of(test: GuardTest) -> list[Match]:
    """Pack a guard's matches in the order of its text, as xt_tcp, xt_udp, xt_multiport_v1 and xt_owner_match_info."""
    matches = []
    if test.uses_protocol_match:
        ports = struct.pack("4H", *(test.source_ports or _ALL_PORTS), *(test.destination_ports or _ALL_PORTS))
        name, unused_bytes = (b"tcp", 4) if test.protocol == socket.IPPROTO_TCP else (b"udp", 1)
        matches.append(Match(name, 0, aligned(ports + bytes(unused_bytes))))
    for side, ends in enumerate((test.source_ports, test.destination_ports)):
        if ends and test.multiport:
            is_range = ends[0] < ends[1]
            data = struct.pack("BBHH26xB15x", side, 1 + is_range, ends[0], ends[1] * is_range, is_range)
            matches.append(Match(b"multiport", 1, aligned(data)))
    if test.uids:
        matches.append(Match(b"owner", 1, aligned(struct.pack("II8xB3x", *test.uids, XT_OWNER_UID))))
    return matches


def compared_part(interface: str) -> bytes:
    """Return the bytes that an interface's name must start with. Without a wildcard, they include the NUL."""
    name = encode(interface)
    return name[:-1] if name.endswith(b"+") or not name else name + b"\0"
