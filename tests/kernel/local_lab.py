"""A lab whose packets start on the firewall itself, each from a socket of some uid. None gets past OUTPUT."""

import contextlib
import ctypes
import socket

from tests.helpers import cannot_run
from tests.indexing.shapes import UIDS
from tests.kernel.lab import Lab
from tests.random_rules import LOG_GROUP

_ETHERNET = 14
_LOG = f"-j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix"
SENDERS = (*UIDS, 1, 998, 1004, 1025, 2**31)
OBSERVERS = {
    # The kernel's own multicast reports come when they like.
    "raw": ["OUTPUT -m addrtype --dst-type MULTICAST -j DROP", f"OUTPUT {_LOG} arrived"],
    "security": [f"OUTPUT {_LOG} accepted", "OUTPUT -j DROP"],
}


class LocalLab(Lab):
    def __init__(self, host):
        super().__init__(host)
        self._family = socket.AF_INET if host.family == "ipv4" else socket.AF_INET6
        self._senders = {uid: host.stack.enter_context(self._socket_of(uid)) for uid in SENDERS}

    def _socket_of(self, uid):
        """The owner match goes by the file system uid that made the socket, which keeps the other privileges."""
        set_uid = ctypes.CDLL(None).setfsuid
        set_uid.argtypes, set_uid.restype = [ctypes.c_uint], ctypes.c_uint
        own = set_uid(uid)
        try:
            if set_uid(uid) != uid:
                cannot_run("this user namespace does not have every uid")
            return socket.socket(self._family, socket.SOCK_RAW, socket.IPPROTO_RAW)
        finally:
            set_uid(own)

    def fates(self, packets):
        """A packet is (uid, frame). Its bytes are left out of its fate, since the kernel numbers its own replies."""
        fates = []
        for uid, frame in packets:
            packet = frame[_ETHERNET:]
            if self._v4 and not any(packet[4:6]):  # The kernel would pick a random id, which a `string` may match.
                packet = packet[:4] + b"\xab\xcd" + packet[6:]
            destination = socket.inet_ntop(self._family, packet[16:20] if self._v4 else packet[24:40])
            with contextlib.suppress(PermissionError):
                self._senders[uid].sendto(packet, (destination, 0))
            fates.append([self._event(message)[:2] for _, message in self._log.pending()])
        return fates
