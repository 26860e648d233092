"""The chains and rules in a legacy table's blob.

A rule's `raw` is its entry without offsets and counters. A verdict or a jump has its name in the place of a target's,
which is also the form in which libiptc takes it.
"""

import struct
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from reorderd.errors import KernelError
from reorderd.kernel.legacy.blob import Blob
from reorderd.kernel.legacy.layout import Layout
from reorderd.kernel.netlink import string
from reorderd.kernel.xtables import EXTENSION
from reorderd.rules.model import Chain, Family, Rule
from reorderd.text import encode

_ADDRESS_BYTES = {"ipv4": 84, "ipv6": 136}
# struct ipt_entry and ip6t_entry: where the target and the next entry start, and the packets.
_HEAD = {family: struct.Struct(f"{size}x4xHH4xQ8x") for family, size in _ADDRESS_BYTES.items()}
_COUNTER_BYTES = 16
_VERDICT = struct.Struct(f"{EXTENSION.size}xi")
_VERDICTS = {-1: b"DROP", -2: b"ACCEPT", -4: b"QUEUE", -5: b"RETURN"}
_CHAIN_HEAD, _NAME, _CHAIN_NAME_BYTES = b"ERROR\0", 2, 30

_Entry = tuple[int, int, int, int]
"""Where it starts, where its target does, where it ends, and its packets."""


class Entries:
    def __init__(self, blob: Blob) -> None:
        self.blob = blob
        self._head, self._address_bytes = _HEAD[blob.family], _ADDRESS_BYTES[blob.family]
        self._entries = dict(self._by_chain())
        """The last entry of each chain is its policy, or the return to its caller."""
        self._verdicts = _VERDICTS | {entries[0][0]: encode(name) for name, entries in self._entries.items()}
        self.chains = {name: self._chain(name, entries) for name, entries in self._entries.items()}

    def _by_chain(self) -> Iterator[tuple[str, list[_Entry]]]:
        _, built_in, data = self.blob
        entries: list[_Entry] = []
        starts, at = [], 0
        while at < len(data):
            target, size, packets = self._head.unpack_from(data, at)
            target += at
            if data.startswith(_CHAIN_HEAD, target + _NAME):  # Another one ends the table.
                starts.append((self._name_at(target), len(entries)))
            else:
                if at in built_in:
                    starts.append((built_in[at], len(entries)))
                entries.append((at, target, at + size, packets))
            at += size
        for (name, first), (_, end) in pairwise(starts):
            if first == end:
                raise KernelError(f"the legacy chain {name} is not laid out as iptables does it")
            yield name, entries[first:end]

    def _name_at(self, target: int) -> str:
        start = target + EXTENSION.size
        return string(self.blob.data[start : start + _CHAIN_NAME_BYTES].partition(b"\0")[0])

    def _chain(self, name: str, entries: list[_Entry]) -> Chain:
        data, addresses, head = self.blob.data, self._address_bytes, self._head.size
        chain = Chain(name)
        for at, target, end, packets in entries[:-1]:
            last = data[target:end]
            if not last[_NAME]:
                last = last[:_NAME] + self._verdict(name, target, end).ljust(len(last) - _NAME, b"\0")
            chain.rules.append(Rule("", packets, 0, data[at : at + addresses] + data[at + head : target] + last))
        if entries[0][0] in self.blob.built_in:
            _, target, end, chain.policy_packets = entries[-1]
            chain.policy, chain.counts_policy = string(self._verdict(name, target, end)), True
        return chain

    def _verdict(self, chain: str, target: int, end: int) -> bytes:
        (verdict,) = _VERDICT.unpack_from(self.blob.data, target)
        if verdict == end:
            return b""
        if verdict not in self._verdicts:
            raise KernelError(f"a rule of the legacy chain {chain} has a verdict that iptables cannot have written")
        return self._verdicts[verdict]

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.blob)

    def raws(self) -> dict[str, list[bytes]]:
        return {name: raws_of(chain) for name, chain in self.chains.items()}

    def copy_of(self, chain: str, position: int) -> bytes:
        """The entry with its counters, for libiptc."""
        at = self._entries[chain][position][0]
        return self.blob.data[at : at + self._head.size] + self.chains[chain].rules[position].raw[self._address_bytes :]

    @cached_property
    def _counter_words(self) -> NDArray[np.intp]:
        """Words of 32 bits, since some machines align a counter no further."""
        starts = np.array([entry[0] for entries in self._entries.values() for entry in entries], np.intp)
        return np.add.outer((starts + self._head.size - _COUNTER_BYTES) // 4, np.arange(_COUNTER_BYTES // 4))

    def packets_in(self, other: Blob) -> NDArray[np.uint64] | None:
        """The packets of each chain's rules and then of its end. None if `other` differs in more than counters."""
        if other.built_in != self.blob.built_in or len(other.data) != len(self.blob.data):
            return None
        words = np.frombuffer(other.data, np.uint32)
        differing = words != np.frombuffer(self.blob.data, np.uint32)
        differing[self._counter_words] = False
        return None if differing.any() else words[self._counter_words].view(np.uint64)[:, 0]


def raws_of(chain: Chain) -> list[bytes]:
    return [rule.raw for rule in chain.rules]


def _extensions(raw: bytes, family: Family) -> Iterator[tuple[int, str]]:
    at = _ADDRESS_BYTES[family]
    while at < len(raw):
        size, name, _ = EXTENSION.unpack_from(raw, at)
        yield at, string(name)
        at += size


def extension_names(raw: bytes, family: Family) -> list[str]:
    """A rule's matches, and last its target."""
    return [name for _, name in _extensions(raw, family)]


def new_entry(raw: bytes, family: Family) -> bytes:
    """The entry for libiptc, with no packets."""
    head, addresses = _HEAD[family], _ADDRESS_BYTES[family]
    *_, (target, _) = _extensions(raw, family)
    growth = head.size - addresses
    return raw[:addresses] + head.pack(target + growth, len(raw) + growth, 0)[addresses:] + raw[addresses:]
