"""Where the chains and entries of a legacy table lie, and which chains differ between two tables.

Nothing here makes an object for each rule, so that a look at a long table stays cheap.
"""

import struct
from functools import cached_property
from itertools import pairwise

import numpy as np

from reorderd.errors import KernelError
from reorderd.kernel.legacy.blob import Blob
from reorderd.kernel.xtables import EXTENSION

ADDRESS_BYTES = {"ipv4": 84, "ipv6": 136}
# struct ipt_entry and ip6t_entry: where the target and the next entry start, and the packets.
HEAD = {family: struct.Struct(f"{size}x4xHH4xQ8x") for family, size in ADDRESS_BYTES.items()}
NAME = 2
"""Where a match or target has its name."""
_COUNTER_WORDS = 4
_CHAIN_HEAD, _CHAIN_NAME_BYTES = np.frombuffer(b"ERROR\0", np.uint16), 30
_FALLS_THROUGH, _NOWHERE = -100, -101


class Layout:
    """Entries are numbered through the whole table. Words have 32 bits, since a counter may be aligned no further."""

    def __init__(self, blob: Blob) -> None:
        self.family, self.built_in, data = blob
        halves, offsets = np.frombuffer(data, np.uint16), ADDRESS_BYTES[blob.family] // 2 + 2
        self.starts = np.array(_walk(data, offsets + 1), np.int32)
        """Of each entry, and last the end of the table."""
        starts = self.starts[:-1]
        self.targets = starts + halves[starts // 2 + offsets]
        initials = halves[(self.targets + NAME) // 2]
        heads = np.flatnonzero(initials == _CHAIN_HEAD[0])
        heads = heads[(halves[np.add.outer((self.targets[heads] + NAME) // 2, range(3))] == _CHAIN_HEAD).all(axis=1)]
        self.chains = self._chains(data, heads.tolist())
        """The first entry of each, and its last: the policy, or the return to its caller."""
        self._plain = np.flatnonzero(initials & 0xFF == 0 if np.little_endian else initials >> 8 == 0)
        self._data = data

    def _chains(self, data: bytes, heads: list[int]) -> dict[str, tuple[int, int]]:
        names = (data[at : at + _CHAIN_NAME_BYTES] for at in (self.targets[heads] + EXTENSION.size).tolist())
        begin = [
            (head, head + 1, name.partition(b"\0")[0].decode("utf-8", "surrogateescape"))
            for head, name in zip(heads, names, strict=True)
        ]
        firsts = np.searchsorted(self.starts, list(self.built_in)).tolist()
        begin += zip(firsts, firsts, self.built_in.values(), strict=True)
        begin.sort()
        chains = {}
        for (_, first, name), (end, _, _) in pairwise(begin):  # One more head ends the table.
            if first >= end:
                raise KernelError(f"the legacy chain {name} is not laid out as iptables does it")
            chains[name] = first, end - 1
        return chains

    @cached_property
    def _contents(self) -> dict[str, tuple[bytes, list[str | int]]]:
        """Each chain's bytes without all that depends on the rest of the table, and where its verdicts lead."""
        words = np.frombuffer(self._data, np.int32).copy()
        counters = (self.starts[:-1] + HEAD[self.family].size) // 4 - _COUNTER_WORDS
        for word in range(-1, _COUNTER_WORDS):  # Ahead of the counters are the hooks from which a rule is reached.
            words[counters + word] = 0
        places = (self.targets[self._plain] + EXTENSION.size) // 4
        verdicts = words[places]
        verdicts[verdicts == self.starts[self._plain + 1]] = _FALLS_THROUGH
        jumps = verdicts >= 0
        words[places] = np.where(jumps, _NOWHERE, verdicts)
        bounds = np.array(list(self.chains.values()), np.intp).reshape(-1, 2) + np.array([0, 1])
        offsets = self.starts[bounds].tolist()
        named = {start: name for (start, _), name in zip(offsets, self.chains, strict=True)}
        called: list[str | int] = [named.get(at, at) for at in verdicts[jumps].tolist()]
        calls, data = np.searchsorted(self._plain[jumps], bounds).tolist(), words.data.cast("B")
        return {
            name: (data[start:end].tobytes(), called[first:last])
            for name, (start, end), (first, last) in zip(self.chains, offsets, calls, strict=True)
        }

    def differing_from(self, other: "Layout") -> set[str]:
        """The chains that only one has, or that differ in more than counters."""
        mine, theirs = self._contents, other._contents
        return {name for name, content in mine.items() if content != theirs.get(name)} | (theirs.keys() - mine.keys())


def _walk(data: bytes, size_at: int) -> list[int]:
    sizes, starts, at, end = memoryview(data).cast("H")[size_at:], [0], 0, len(data)
    while at < end:
        at += sizes[at >> 1]
        starts.append(at)
    return starts
