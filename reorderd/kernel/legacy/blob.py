"""A legacy table as the kernel hands it out: one block of entries, in which a jump is an offset."""

import errno
import os
import socket
import struct
import weakref
from typing import NamedTuple

from reorderd.errors import KernelError, PrivilegeError
from reorderd.kernel.getsockopt import getsockopt
from reorderd.rules.model import BUILTIN_CHAINS, Family
from reorderd.text import encode

IPT_SO_GET_INFO, IPT_SO_GET_ENTRIES = 64, 65
# struct ipt_getinfo: the name, the hooks in use, where their chains start and end, the entries, and the size.
_INFO = struct.Struct("32xI5I20x4xI")
_REQUEST = struct.Struct("32sI0Q")
_SOCKETS = {"ipv4": (socket.AF_INET, socket.IPPROTO_IP), "ipv6": (socket.AF_INET6, socket.IPPROTO_IPV6)}
COPY_ATTEMPTS = 8
UNLOCKED_WRITER = "Look for a program that changes the table without the xtables lock, such as one in a container"


class Blob(NamedTuple):
    family: Family
    built_in: dict[int, str]
    """The chains that start at these offsets."""
    data: bytearray


class TableProbe:
    """Cheap looks at one family's tables. It keeps its descriptors, since opening them would cost the most."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._names: int | None = None
        self._link: socket.socket | None = None

    def tables(self) -> list[str]:
        """List the tables that exist. Asking the kernel for any other would create it."""
        try:
            if self._names is None:
                path = f"/proc/thread-self/net/{'ip' if self._family == 'ipv4' else 'ip6'}_tables_names"
                self._names = os.open(path, os.O_RDONLY)
                weakref.finalize(self, os.close, self._names)
            return os.pread(self._names, 4096, 0).decode().split()
        except PermissionError as error:
            raise PrivilegeError from error
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EIO):  # The module is not loaded, or no longer.
                raise
            self._names = None
            return []

    def outline(self, name: str) -> tuple[dict[int, str], int]:
        """Return where the built-in chains start, and the size. The cost does not grow with the table."""
        domain, level = _SOCKETS[self._family]
        if self._link is None:
            self._link = socket.socket(domain, socket.SOCK_DGRAM)
            weakref.finalize(self, self._link.close)
        return _outline(getsockopt(self._link, level, IPT_SO_GET_INFO, encode(name), _INFO.size))


def existing_tables(family: Family) -> list[str]:
    return TableProbe(family).tables()


def _outline(info: bytearray) -> tuple[dict[int, str], int]:
    hooks, *starts, size = _INFO.unpack(info)
    return {at: BUILTIN_CHAINS[hook] for hook, at in enumerate(starts) if hooks >> hook & 1}, size


def read_blob(family: Family, name: str) -> Blob:
    """Read a table, and create it if it does not exist. The counters are true only under the xtables lock."""
    domain, level = _SOCKETS[family]
    try:
        with socket.socket(domain, socket.SOCK_DGRAM) as link:
            for _ in range(COPY_ATTEMPTS):
                info = getsockopt(link, level, IPT_SO_GET_INFO, encode(name), _INFO.size)
                built_in, size = _outline(info)
                try:
                    request = _REQUEST.pack(encode(name), size)
                    data = getsockopt(link, level, IPT_SO_GET_ENTRIES, request, len(request) + size, len(request))
                except BlockingIOError:  # The size has changed.
                    continue
                # If a writer that ignores the lock came in between, rules would be taken for another chain's.
                if getsockopt(link, level, IPT_SO_GET_INFO, encode(name), _INFO.size) == info:
                    return Blob(family, built_in, data)
    except OSError as error:
        if error.errno == errno.EPERM:
            raise PrivilegeError from error
        raise KernelError(f"cannot read the legacy {family} {name} table: {error.strerror}") from error
    raise KernelError(f"the legacy {family} {name} table kept changing while it was read. {UNLOCKED_WRITER}")
