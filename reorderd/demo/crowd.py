"""UDP from many source addresses to a sink on the loopback device.

A plain `sendto` costs more than a good filter does and would hide it, so ready-made frames go out in batches.
"""

import contextlib
import ctypes
import os
import socket
import struct
import time
from collections.abc import Sequence
from ipaddress import ip_address

from reorderd.demo.blocklist import Address
from reorderd.errors import KernelError

# The kernel refuses frames for 127.0.0.1, so the loopback device gets an address that is reserved for examples.
_SINK = {4: ip_address("192.0.2.1"), 6: ip_address("::1")}
_PORT = 5999
_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_MAX_BATCH = 1024  # The kernel's limit for one sendmmsg.
_SLICE_SECONDS = 0.002  # Short enough to fit between other processes' turns.
_IOVEC, _MMSGHDR = struct.Struct("PN"), struct.Struct("PIPNPNi0PI0P")


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data) % 0xFFFF).to_bytes(2)


def _frame(source: Address) -> bytes:
    addresses = source.packed + _SINK[source.version].packed
    udp = struct.pack("!HHH", _PORT, _PORT, 8)
    udp += _checksum(addresses + struct.pack("!HH", socket.IPPROTO_UDP, 8) + udp)
    if source.version == 6:
        return bytes(12) + struct.pack("!HIHBB", 0x86DD, 6 << 28, 8, socket.IPPROTO_UDP, 64) + addresses + udp
    header = struct.pack("!BxH4xBB", 0x45, 28, 64, socket.IPPROTO_UDP)
    return bytes(12) + b"\x08\x00" + header + _checksum(header + addresses) + addresses + udp


class Crowd:
    """One for each private namespace, in which it then stays. Loopback filters a packet within the send call."""

    def __init__(self, stack: contextlib.ExitStack, sources: Sequence[Address]) -> None:
        from pyroute2 import IPRoute

        version = sources[0].version
        with IPRoute() as routing:
            routing.addr("replace", index=1, address=str(_SINK[4]), prefixlen=32)
        self._sink = stack.enter_context(
            socket.socket(socket.AF_INET if version == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
        )
        self._sink.bind((str(_SINK[version]), _PORT))
        self._socket = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._socket.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
        self._socket.bind(("lo", 0))
        self._count, size = len(sources), len(_frame(sources[0]))
        self._frames = ctypes.create_string_buffer(b"".join(map(_frame, sources)))
        self._vectors = ctypes.create_string_buffer(
            b"".join(_IOVEC.pack(ctypes.addressof(self._frames) + at * size, size) for at in range(self._count))
        )
        vectors = (ctypes.addressof(self._vectors) + at * _IOVEC.size for at in range(self._count))
        self._messages = ctypes.create_string_buffer(b"".join(_MMSGHDR.pack(0, 0, at, 1, 0, 0, 0, 0) for at in vectors))
        self._sendmmsg = ctypes.CDLL(None, use_errno=True).sendmmsg
        self.sent = 0

    def gets_through(self, source: Address) -> bool:
        self._sink.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            while True:
                self._sink.recv(1)
        self._socket.send(_frame(source))
        self._sink.settimeout(0.2)
        try:
            return ip_address(self._sink.recvfrom(1)[1][0]) == source
        except TimeoutError:
            return False

    def send(self, count: int) -> None:
        """Send so many packets. The sources take turns."""
        end = self.sent + count
        while self.sent < end:
            at = self.sent % self._count
            batch = min(end - self.sent, self._count - at, _MAX_BATCH)
            done = self._sendmmsg(self._socket.fileno(), ctypes.byref(self._messages, at * _MMSGHDR.size), batch, 0)
            if done < 0:
                raise KernelError(f"cannot send over loopback: {os.strerror(ctypes.get_errno())}")
            self.sent += done

    def send_for(self, seconds: float) -> float:
        """Send for so long, and return the packets per second of the best slice: other load can only slow one down."""
        best, count, end = 0.0, 4, time.perf_counter() + seconds
        while (started := time.perf_counter()) < end or not best:
            self.send(count)
            best = max(best, count / (time.perf_counter() - started))
            count = max(4, round(best * _SLICE_SECONDS))
        return best
