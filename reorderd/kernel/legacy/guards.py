"""A guard as the entry that iptables-legacy would make of its text."""

import struct

from reorderd.kernel.xtables import EXTENSION, aligned, compared_part, matches_of
from reorderd.rules.model import Family
from reorderd.rules.rewrite import NewGuard
from reorderd.text import encode

# struct ipt_ip and ip6t_ip6: addresses, their masks, interfaces, their masks, the protocol and the flags.
_IPV4_HEADER = struct.Struct("4s4s4s4s16s16s16s16sHBx")
_IPV6_HEADER = struct.Struct("16s16s16s16s16s16s16s16sHxBx0I")
_IPV4_GOTO, _IPV6_PROTOCOL, _IPV6_GOTO = 2, 1, 4
_VERDICT_BYTES = 4


def guard_bytes(guard: NewGuard, family: Family) -> bytes:
    """In the form of `Rule.raw`."""
    test = guard.test
    networks, interfaces = (test.source, test.destination), (test.in_interface, test.out_interface)
    if family == "ipv4":
        layout, flags = _IPV4_HEADER, _IPV4_GOTO if guard.goto else 0
    else:
        layout, flags = _IPV6_HEADER, (_IPV6_GOTO if guard.goto else 0) | (_IPV6_PROTOCOL if test.protocol else 0)
    header = layout.pack(
        *(network.network_address.packed if network else b"" for network in networks),
        *(network.netmask.packed if network else b"" for network in networks),
        *map(encode, interfaces),
        *(b"\xff" * len(compared_part(name)) for name in interfaces),
        test.protocol,
        flags,
    )
    jump = _extension(encode(guard.chain), 0, aligned(bytes(_VERDICT_BYTES)))
    return b"".join([header, *(_extension(*match) for match in matches_of(test)), jump])


def _extension(name: bytes, revision: int, data: bytes) -> bytes:
    return EXTENSION.pack(EXTENSION.size + len(data), name, revision) + data
