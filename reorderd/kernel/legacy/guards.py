"""A guard as the entry that iptables-legacy would make of its text."""

import struct

from reorderd.kernel.xtables import ENTRY_HEADER, EXTENSION, GOTO_FLAG, IP6T_F_PROTO, aligned, compared_part, matches_of
from reorderd.rules.model import Family
from reorderd.rules.rewrite import NewGuard
from reorderd.text import encode

_VERDICT_BYTES = 4


def guard_bytes(guard: NewGuard, family: Family) -> bytes:
    """Pack a guard in the form of `Rule.raw`."""
    test = guard.test
    networks, interfaces = (test.source, test.destination), (test.in_interface, test.out_interface)
    header = ENTRY_HEADER[family].pack(
        *(network.network_address.packed if network else b"" for network in networks),
        *(network.netmask.packed if network else b"" for network in networks),
        struct.pack("16s" * 4, *map(encode, interfaces), *(b"\xff" * len(compared_part(name)) for name in interfaces)),
        test.protocol,
        (GOTO_FLAG[family] if guard.goto else 0) | (IP6T_F_PROTO if family == "ipv6" and test.protocol else 0),
        0,
    )
    jump = _extension(encode(guard.chain), 0, aligned(bytes(_VERDICT_BYTES)))
    return b"".join([header, *(_extension(*match) for match in matches_of(test)), jump])


def _extension(name: bytes, revision: int, data: bytes) -> bytes:
    return EXTENSION.pack(EXTENSION.size + len(data), name, revision) + data
