"""What iptables looks up outside a rule's bytes in order to print it.

The bytes hold an ipset or an interface by its number, which another can get once it is free. A few files
give names to protocols, labels, realms and device groups.
"""

import os
import re
import socket
import struct
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

from reorderd.kernel.getsockopt import getsockopt

_FILES = ("/etc/protocols", "/etc/xtables/connlabel.conf", "/etc/iproute2/rt_realms", "/etc/iproute2/group")
SO_IP_SET, IP_SET_OP_GET_BYINDEX, IPSET_PROTOCOL_MIN, IPSET_INVALID_ID = 83, 7, 6, 0xFFFF
_SET_REQUEST = struct.Struct("IIH30x")
# Where each revision of the SET target has the sets to add to, to delete from and to map by.
_TARGET_SETS = {0: (0, 32), 1: (0, 4), 2: (0, 4)}
MAY_NAME_A_SET = re.compile(rb"set\0|SET\0")


class Number(NamedTuple):
    of: Literal["set", "interface"]
    value: int


def sets_in(extension: str, revision: int, info: bytes) -> Iterator[Number]:
    offsets = {"set": (0,), "SET": _TARGET_SETS.get(revision, (0, 4, 8))}.get(extension, ())
    indexes = (struct.unpack_from("H", info, at)[0] for at in offsets if at + 2 <= len(info))
    return (Number("set", index) for index in indexes if index != IPSET_INVALID_ID)


def names_of(numbers: Iterable[Number]) -> dict[Number, object]:
    return {number: _name_of(number) for number in numbers}


def _name_of(number: Number) -> object:
    try:
        if number.of == "interface":
            return socket.if_indextoname(number.value)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
            request = _SET_REQUEST.pack(IP_SET_OP_GET_BYINDEX, IPSET_PROTOCOL_MIN, number.value)
            return getsockopt(link, socket.IPPROTO_IP, SO_IP_SET, request, len(request), skip=8).partition(b"\0")[0]
    except OSError:
        return None


@cache
def boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def file_stamps() -> list[object]:
    return [_stamp(path) for path in _FILES]


def _stamp(path: str) -> object:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns
