"""Where the chains and entries of a legacy table lie, and which chains differ between two tables.

Nothing here makes an object for each rule, so that a look at a long table stays cheap.
"""

import copy
import hashlib
import struct
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from reorderd.errors import KernelError
from reorderd.kernel.legacy.blob import Blob
from reorderd.kernel.xtables import ENTRY_HEADER, EXTENSION

ADDRESS_BYTES = {family: header.size for family, header in ENTRY_HEADER.items()}
# struct ipt_entry and ip6t_entry: where the target and the next entry start, and the packets.
HEAD = {family: struct.Struct(f"{size}x4xHH4xQ8x") for family, size in ADDRESS_BYTES.items()}
NAME = 2
"""Where a match or target has its name."""
_COUNTER_WORDS = 4
_CHAIN_HEAD, _CHAIN_NAME_BYTES = np.frombuffer(b"ERROR\0", np.uint16), 30
_FALLS_THROUGH, _JUMPS = -100, -101

_Content = tuple[bytes, list[str | int]]
"""A digest of a chain's bytes without all that depends on the rest of the table, and the chains that it calls."""


class Layout:
    """Entries are numbered through the whole table. Words have 32 bits, since a counter may be aligned no further."""

    def __init__(self, blob: Blob) -> None:
        self.blob = blob
        halves, offsets = np.frombuffer(blob.data, np.uint16), ADDRESS_BYTES[blob.family] // 2 + 2
        self.starts = np.array(_walk(blob.data, offsets + 1), np.int32)
        """Of each entry, and last the end of the table."""
        self.targets = self.starts[:-1] + halves[self.starts[:-1] // 2 + offsets]
        self._counters = (self.starts[:-1] + HEAD[blob.family].size) // 4 - _COUNTER_WORDS
        self.packets = self._packets_in(blob)
        names = (self.targets + NAME) // 2
        heads = np.flatnonzero(halves[names] == _CHAIN_HEAD[0])
        heads = heads[(halves[np.add.outer(names[heads], np.arange(len(_CHAIN_HEAD)))] == _CHAIN_HEAD).all(axis=1)]
        self.chains = self._chains(heads.tolist())
        """The first entry of each, and its last: the policy, or the return to its caller."""
        self._contents: dict[str, _Content] = {}
        """Filled when it is first needed."""

    def recounted(self, blob: Blob) -> "Layout | None":
        """Return the layout of a later blob, or None if that differs in more than counters."""
        if blob.built_in != self.blob.built_in or len(blob.data) != len(self.blob.data):
            return None
        differing = np.frombuffer(blob.data, np.uint32) != np.frombuffer(self.blob.data, np.uint32)
        for word in range(_COUNTER_WORDS):
            differing[self._counters + word] = False
        if differing.any():
            return None
        later = copy.copy(self)
        later.blob, later.packets = blob, self._packets_in(blob)
        return later

    def followed_by(self, blob: Blob) -> "Layout":
        return self.recounted(blob) or Layout(blob)

    def differing_from(self, other: "Layout") -> set[str]:
        """Return the chains that only one has, or that differ in more than counters."""
        if self._contents is other._contents:
            return set()
        mine, theirs = self._digested(), other._digested()
        return {name for name, content in mine.items() if content != theirs.get(name)} | (theirs.keys() - mine.keys())

    def _packets_in(self, blob: Blob) -> NDArray[np.uint64]:
        words = np.frombuffer(blob.data, np.uint32)
        return np.column_stack([words[self._counters], words[self._counters + 1]]).view(np.uint64)[:, 0]

    def _chains(self, heads: list[int]) -> dict[str, tuple[int, int]]:
        _, built_in, data = self.blob
        names = (data[at : at + _CHAIN_NAME_BYTES] for at in (self.targets[heads] + EXTENSION.size).tolist())
        beginnings = [
            (head, head + 1, name.partition(b"\0")[0].decode("utf-8", "surrogateescape"))
            for head, name in zip(heads, names, strict=True)
        ]
        firsts = np.searchsorted(self.starts, list(built_in)).tolist()
        beginnings += zip(firsts, firsts, built_in.values(), strict=True)
        chains = {}
        for (_, first, name), (end, _, _) in pairwise(sorted(beginnings)):  # One more head ends the table.
            if first >= end:
                raise KernelError(f"cannot read the legacy chain {name}: some program other than iptables laid it out")
            chains[name] = first, end - 1
        return chains

    def _digested(self) -> dict[str, _Content]:
        if self._contents:
            return self._contents
        words = np.frombuffer(self.blob.data, np.int32).copy()
        for word in range(-1, _COUNTER_WORDS):  # Ahead of the counters are the hooks from which a rule is reached.
            words[self._counters + word] = 0
        plain = np.flatnonzero(words.view(np.uint8)[self.targets + NAME] == 0)
        places = (self.targets[plain] + EXTENSION.size) // 4
        verdicts = words[places]
        verdicts[verdicts == self.starts[plain + 1]] = _FALLS_THROUGH
        jumps = verdicts >= 0
        words[places] = np.where(jumps, _JUMPS, verdicts)
        bounds = np.array(list(self.chains.values()), np.intp).reshape(-1, 2) + np.array([0, 1])
        starts, ends = self.starts[bounds].T.tolist()
        named = dict(zip(starts, self.chains, strict=True))
        called: list[str | int] = [named.get(at, at) for at in verdicts[jumps].tolist()]
        firsts, lasts = np.searchsorted(plain[jumps], bounds).T.tolist()
        data = words.data.cast("B")
        for name, start, end, first, last in zip(self.chains, starts, ends, firsts, lasts, strict=True):
            self._contents[name] = hashlib.sha256(data[start:end]).digest(), called[first:last]
        return self._contents


def _walk(data: bytearray, size_at: int) -> list[int]:
    sizes, starts, at, end = memoryview(data).cast("H")[size_at:], [0], 0, len(data)
    while at < end:
        at += sizes[at >> 1]
        starts.append(at)
    return starts
