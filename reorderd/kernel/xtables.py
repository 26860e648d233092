"""The form of x_tables, in which both back ends hold matches and write parts of a guard."""

import ctypes
import socket
import struct

from reorderd.rules.rewrite import GuardTest
from reorderd.text import encode

EXTENSION = struct.Struct("H29sB")
"""Every match and target starts with its size, a name and a revision."""
_ALL_PORTS = (0, 0xFFFF)
_ALIGNMENT = ctypes.alignment(ctypes.c_uint64)


def aligned(data: bytes) -> bytes:
    return data + bytes(-len(data) % _ALIGNMENT)


def port_match(test: GuardTest) -> tuple[bytes, bytes] | None:
    """The name of the match, and its struct xt_tcp or xt_udp."""
    if not test.source_ports and not test.destination_ports:
        return None
    ports = struct.pack("4H", *(test.source_ports or _ALL_PORTS), *(test.destination_ports or _ALL_PORTS))
    name, unused_bytes = (b"tcp", 4) if test.protocol == socket.IPPROTO_TCP else (b"udp", 1)
    return name, aligned(ports + bytes(unused_bytes))


def compared_part(interface: str) -> bytes:
    """The bytes that an interface's name must start with. Without a wildcard, they include the NUL."""
    name = encode(interface)
    return name[:-1] if name.endswith(b"+") or not name else name + b"\0"
