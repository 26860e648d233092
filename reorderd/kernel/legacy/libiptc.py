"""A legacy table as raw entries, through the libiptc bindings of python-iptables.

Its Rule objects are avoided: they are slow, they load extensions, and they rebuild a rule from parameters.
"""

import ctypes
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from reorderd.errors import KernelError
from reorderd.rules.model import Chain, Family, Rule
from reorderd.text import encode

# Every match and target starts with its size, a name and a revision.
_HEADER_BYTES = 32
_NAME_BYTES = 29
_SIZE = struct.Struct("H")
_GET_INFO, _INFO_BYTES = 64, 84
_COPY_ATTEMPTS = 8


def _layout(family: Family, name: str) -> bytes:
    """The table's size, and where its built-in chains start and end."""
    domain, level = (socket.AF_INET, socket.IPPROTO_IP) if family == "ipv4" else (socket.AF_INET6, socket.IPPROTO_IPV6)
    info, size = ctypes.create_string_buffer(encode(name), _INFO_BYTES), ctypes.c_uint(_INFO_BYTES)
    with socket.socket(domain, socket.SOCK_DGRAM) as link:
        # Python's own getsockopt cannot pass the name in.
        if _libc().getsockopt(link.fileno(), level, _GET_INFO, info, ctypes.byref(size)):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return info.raw


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


class LegacyTable:
    """A private copy of the table, taken on entry. The caller holds the xtables lock."""

    def __init__(self, family: Family, name: str) -> None:
        try:
            import iptc  # Importing it loads libxtables and asks for the legacy kernel module.

            # libiptc asks for the layout and then for the entries. If a writer that ignores the lock comes in
            # between and keeps the size, rules would be taken for another chain's.
            for _ in range(_COPY_ATTEMPTS):
                layout = _layout(family, name)
                self._table: Any = (iptc.Table if family == "ipv4" else iptc.Table6)(name, autocommit=False)
                if not self._table._handle:  # The library hands out one object per table.
                    self._table.refresh()
                if _layout(family, name) == layout:
                    break
                self._table.close()
            else:
                raise KernelError("some program keeps changing it without taking the xtables lock")
        except Exception as error:
            raise KernelError(f"python-iptables cannot open the {family} {name} table: {error}") from error
        entry = iptc.ip4tc.ipt_entry if family == "ipv4" else iptc.ip6tc.ip6t_entry
        self._entry_bytes = ctypes.sizeof(entry)
        self._address_bytes = entry.nfcache.offset
        self._library, self._handle = self._table._iptc, self._table._handle

    def __enter__(self) -> "LegacyTable":
        return self

    def __exit__(self, *_: object) -> None:
        self._table.close()

    def chains(self) -> list[Chain]:
        names = []
        name = self._library.iptc_first_chain(self._handle)
        while name:
            names.append(name)
            name = self._library.iptc_next_chain(self._handle)
        return [self._chain(name) for name in names]

    def _chain(self, name: bytes) -> Chain:
        chain = Chain(name.decode("utf-8", "surrogateescape"))
        if self._library.iptc_builtin(name, self._handle):
            counters = (ctypes.c_uint64 * 2)()
            chain.policy = self._library.iptc_get_policy(name, counters, self._handle).decode()
            chain.policy_packets, chain.counts_policy = counters[0], True
        chain.rules = [
            Rule("", packets, 0, head[: self._address_bytes] + body) for head, body, packets in self._entries(name)
        ]
        return chain

    def _entries(self, chain: bytes) -> Iterator[tuple[bytes, bytes, int]]:
        """Each rule's fixed part, its matches and target in a form that can be inserted, and its packets."""
        pointer = self._library.iptc_first_rule(chain, self._handle)
        while pointer:
            entry = pointer[0]
            data = bytearray(ctypes.string_at(pointer, entry.next_offset))
            at = self._entry_bytes
            while at < len(data):
                name_end = at + _SIZE.size + _NAME_BYTES
                name = bytes(data[at + _SIZE.size : name_end]).partition(b"\0")[0]
                size = _SIZE.unpack_from(data, at)[0]
                if not name:  # A verdict or a jump, held as an offset that any change shifts.
                    name = self._library.iptc_get_target(pointer, self._handle)
                    data[name_end : at + size] = bytes(at + size - name_end)
                # What stands behind a name's NUL is garbage.
                data[at + _SIZE.size : name_end] = name.ljust(_NAME_BYTES, b"\0")
                at += size
            yield bytes(data[: self._entry_bytes]), bytes(data[self._entry_bytes :]), entry.counters.pcnt
            pointer = self._library.iptc_next_rule(pointer, self._handle)

    def extension_names(self, raw: bytes) -> list[str]:
        """A rule's matches, and last its target."""
        names = []
        at = self._address_bytes
        while at < len(raw):
            names.append(raw[at + _SIZE.size : at + _HEADER_BYTES - 1].rstrip(b"\0").decode("utf-8", "surrogateescape"))
            at += _SIZE.unpack_from(raw, at)[0]
        return names

    def move(self, chain: str, order: Sequence[int], moved: Sequence[int]) -> None:
        """Take the `moved` rules out, and put copies with the same counters where `order` has them."""
        name = encode(chain)
        entries = [head + body for head, body, _ in self._entries(name)]
        for old in sorted(moved, reverse=True):
            self._check(self._library.iptc_delete_num_entry(name, old, self._handle))
        moving = set(moved)
        for position, old in enumerate(order):
            if old in moving:
                copy = ctypes.create_string_buffer(entries[old])
                self._check(self._library.iptc_insert_entry(name, copy, position, self._handle))

    def commit(self) -> None:
        self._check(self._library.iptc_commit(self._handle))

    def _check(self, result: int) -> None:
        if result != 1:
            raise KernelError(f"the legacy commit failed: {self._table.strerror()}")
