"""A netfilter netlink socket.

What is sent or read for each rule or chain is packed and picked apart by hand: pyroute2 would take longer over
each message than the kernel does, and merely importing it costs the daemon 15 MB.
"""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator

from reorderd.errors import KernelError

NETLINK_NETFILTER, NLM_F_REQUEST, NLMSG_ERROR, NLMSG_DONE = 12, 1, 2, 3
_HEADER = struct.Struct("IHH8x")
_ATTRIBUTE = struct.Struct("HH")
_FAMILY_HEADER = struct.Struct("!BxH")
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")
BODY = _HEADER.size + _FAMILY_HEADER.size
NLA_TYPE_MASK = 0x3FFF
SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, NETLINK_CAP_ACK = 270, 1, 10
SO_SNDBUFFORCE, SO_RCVBUFFORCE, SO_MEMINFO = 32, 33, 55
_RECEIVE_BYTES = 1 << 16
_BUFFER_OVERHEAD = 2048  # At least what the kernel charges a socket beside a datagram's own space.


def attribute_list(data: bytes) -> list[tuple[int, bytes]]:
    found = []
    at = 0
    while at < len(data):
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        found.append((kind & NLA_TYPE_MASK, data[at + 4 : at + size]))
        at += (size + 3) & ~3 or len(data)
    return found


def attributes(data: bytes, at: int = 0) -> dict[int, bytes]:
    """Return the attributes by type. It runs several times for each rule, so it does not call `attribute_list`."""
    found, end = {}, len(data)
    while at < end:
        size, kind = _ATTRIBUTE.unpack_from(data, at)
        found[kind & NLA_TYPE_MASK] = data[at + 4 : at + size]
        at += (size + 3) & ~3 or end
    return found


def message_attributes(message: bytes) -> dict[int, bytes]:
    return attributes(message, BODY)


def message_family(message: bytes) -> int:
    return message[_HEADER.size]


def string(value: bytes) -> str:
    return value.rstrip(b"\0").decode("utf-8", "surrogateescape")


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + _PADDING[len(value) & 3]


def plain_request(kind: int, family: int, body: bytes = b"", flags: int = 0, resource: int = 0) -> bytes:
    return _HEADER.pack(BODY + len(body), kind, NLM_F_REQUEST | flags) + _FAMILY_HEADER.pack(family, resource) + body


def _raise_error(data: bytes, at: int) -> None:
    if code := -struct.unpack_from("i", data, at + _HEADER.size)[0]:
        # EAGAIN would turn into the BlockingIOError that means "no more".
        raise OSError(errno.EBUSY if code == errno.EAGAIN else code, os.strerror(code))


class Netlink:
    """A socket. The kernel handles a request within the send, so no reply is waited for."""

    def __init__(self) -> None:
        try:
            self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
        except OSError as error:
            if error.errno != errno.EPROTONOSUPPORT:
                raise
            raise KernelError(
                "this kernel has no netfilter netlink, which nf_tables needs (module nfnetlink)"
            ) from error
        with contextlib.suppress(OSError):  # It only shortens the kernel's complaints.
            self.socket.setsockopt(SOL_NETLINK, NETLINK_CAP_ACK, 1)
        self._grow(socket.SO_RCVBUF, SO_RCVBUFFORCE, 16 << 20)
        self.socket.bind((0, 0))
        self._offered = 0

    def __enter__(self) -> "Netlink":
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def subscribe(self, group: int) -> None:
        self.socket.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group)

    def send_limit(self) -> int:
        """Return the size of the largest batch, in bytes."""
        return self._grow(socket.SO_SNDBUF, SO_SNDBUFFORCE, 128 << 20) - 1024

    def _grow(self, option: int, forced_option: int, size: int) -> int:
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, forced_option, size)
        except PermissionError:  # In a user namespace the system's maximum holds.
            self.socket.setsockopt(socket.SOL_SOCKET, option, size)
        return self.socket.getsockopt(socket.SOL_SOCKET, option)

    def pending(self) -> Iterator[tuple[int, bytes]]:
        """Yield each waiting message's type within its subsystem, and its bytes. An error is raised as OSError."""
        with contextlib.suppress(BlockingIOError):
            while data := self.socket.recv(_RECEIVE_BYTES, socket.MSG_DONTWAIT):
                self._offered = _RECEIVE_BYTES
                at = 0
                while at < len(data):
                    size, kind, _ = _HEADER.unpack_from(data, at)
                    if kind not in (NLMSG_ERROR, NLMSG_DONE):
                        yield kind & 0xFF, data[at : at + size]
                    else:
                        _raise_error(data, at)
                    at += (size + 3) & ~3

    def request(self, data: bytes) -> list[bytes]:
        """Send the data and return the replies. The kernel's first complaint is raised as OSError."""
        self.socket.send(data)
        try:
            return [message for _, message in self.pending()]
        except OSError as error:
            try:
                if error.errno == errno.ENOBUFS:  # It comes ahead of the earliest complaints, which were kept.
                    list(self.pending())
            finally:
                self._discard()
            raise

    def offer(self, size: int, request: bytes) -> None:
        """Set the size of a new socket's first dump datagram: the kernel goes by the largest buffer it has seen."""
        self.socket.send(request)
        self.socket.recv(size, socket.MSG_DONTWAIT)
        self._offered = size

    def dump_with_room(self, request: bytes) -> tuple[list[bytes], int]:
        """Return a dump's messages, and how many bytes at least were unused in the last datagram that held any."""
        link, messages, room = self.socket, list[bytes](), 0
        link.send(request)
        while True:
            space = min(self._offered, self._waiting_space())
            data = link.recv(_RECEIVE_BYTES, socket.MSG_DONTWAIT)
            self._offered = _RECEIVE_BYTES
            at, end = 0, len(data)
            while at < end:
                size, kind, _ = _HEADER.unpack_from(data, at)
                if kind <= NLMSG_DONE:
                    _raise_error(data, at)
                    return messages, space - at if at or not messages else room
                messages.append(data[at : at + size])
                at += (size + 3) & ~3
            room = space - end

    def _waiting_space(self) -> int:
        """Return the space of the dump's one waiting datagram. The socket is charged for all of it, used or not."""
        try:
            return self.socket.getsockopt(socket.SOL_SOCKET, SO_MEMINFO) - _BUFFER_OVERHEAD
        except OSError:  # A kernel that does not tell proves no room.
            return 0

    def _discard(self) -> None:
        """Drop all that is waiting. A failed batch has an error for each of its messages."""
        with contextlib.suppress(BlockingIOError):
            while self.socket.recv(1, socket.MSG_DONTWAIT):
                pass
