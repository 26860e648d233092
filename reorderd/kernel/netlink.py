"""A netfilter netlink socket.

pyroute2 encodes the requests. Replies are picked apart here, because decoding every attribute of every
rule costs ten times as much as reading the few that matter.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator
from typing import Any

from pyroute2.netlink import NETLINK_NETFILTER, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR

_HEADER = struct.Struct("IHH8x")
_ATTRIBUTE = struct.Struct("HH")
BODY = _HEADER.size + 4  # Past the netlink header and nfgenmsg.
_TYPE_MASK = 0x3FFF
_SOL_NETLINK, _ADD_MEMBERSHIP, _CAP_ACK = 270, 1, 10
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


def attribute_list(data: bytes) -> list[tuple[int, bytes]]:
    found = []
    at = 0
    while at < len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        found.append((kind & _TYPE_MASK, data[at + 4 : at + size]))
        at += (size + 3) & ~3 or len(data)
    return found


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(attribute_list(data))


def message_attributes(message: bytes) -> dict[int, bytes]:
    """`attributes` for a whole message. Spelt out, since a poll runs it for every rule."""
    found = {}
    at, end = BODY, len(message)
    while at < end:
        size, kind = _ATTRIBUTE.unpack_from(message, at)
        found[kind & _TYPE_MASK] = message[at + 4 : at + size]
        at += (size + 3) & ~3
    return found


def message_family(message: bytes) -> int:
    return message[_HEADER.size]


def string(value: bytes) -> str:
    return value.rstrip(b"\0").decode("utf-8", "surrogateescape")


def encoded(message: Any, kind: int, family: int, flags: int = 0, **values: object) -> bytes:
    """Fill a pyroute2 message with the attributes that are not None."""
    message["header"].update(type=kind, flags=NLM_F_REQUEST | flags)
    message["nfgen_family"] = family
    message["attrs"] = [(name, value) for name, value in values.items() if value is not None]
    message.encode()
    return bytes(message.data)


class Netlink:
    """The kernel handles a request within the send, so no reply is waited for."""

    def __init__(self) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
        self.socket.setsockopt(_SOL_NETLINK, _CAP_ACK, 1)
        self._grow(socket.SO_RCVBUF, _SO_RCVBUFFORCE, 16 << 20)
        self.socket.bind((0, 0))

    def __enter__(self) -> "Netlink":
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def subscribe(self, group: int) -> None:
        self.socket.setsockopt(_SOL_NETLINK, _ADD_MEMBERSHIP, group)

    def send_limit(self) -> int:
        """The largest batch, in bytes."""
        return self._grow(socket.SO_SNDBUF, _SO_SNDBUFFORCE, 128 << 20) - 1024

    def _grow(self, option: int, forced_option: int, size: int) -> int:
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, forced_option, size)
        except PermissionError:  # In a user namespace the system's maximum holds.
            self.socket.setsockopt(socket.SOL_SOCKET, option, size)
        return self.socket.getsockopt(socket.SOL_SOCKET, option)

    def pending(self) -> Iterator[tuple[int, bytes]]:
        """The type and bytes of each waiting message. An error from the kernel is raised as OSError."""
        with contextlib.suppress(BlockingIOError):
            while data := self.socket.recv(1 << 16, socket.MSG_DONTWAIT):
                at = 0
                while at < len(data):
                    size, kind, _ = _HEADER.unpack_from(data, at)
                    if kind not in (NLMSG_ERROR, NLMSG_DONE):
                        yield kind, data[at : at + size]
                    elif code := -struct.unpack_from("i", data, at + _HEADER.size)[0]:
                        # EAGAIN would turn into the BlockingIOError that means "no more".
                        raise OSError(errno.EBUSY if code == errno.EAGAIN else code, os.strerror(code))
                    at += (size + 3) & ~3

    def request(self, data: bytes) -> list[bytes]:
        self.socket.send(data)
        try:
            return [message for _, message in self.pending()]
        except OSError:
            self._discard()
            raise

    def dump(self, message: Any, kind: int, family: int, **values: object) -> list[bytes]:
        return self.request(encoded(message, kind, family, NLM_F_DUMP, **values))

    def _discard(self) -> None:
        """A failed batch has an error for each of its messages."""
        with contextlib.suppress(BlockingIOError):
            while self.socket.recv(1, socket.MSG_DONTWAIT):
                pass
