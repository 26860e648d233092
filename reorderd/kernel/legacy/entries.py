"""The chains and rules in a legacy table's blob.

A rule's `raw` is its entry without offsets and counters. A verdict or a jump has its name in the place of a target's,
which is also the form in which libiptc takes it.
"""

import struct
from collections.abc import Iterator, Mapping
from functools import cached_property

from reorderd.errors import KernelError
from reorderd.kernel.legacy.layout import ADDRESS_BYTES, HEAD, NAME, Layout
from reorderd.kernel.name_lookups import MAY_NAME_A_SET, Number, sets_in
from reorderd.kernel.netlink import string
from reorderd.kernel.text_templates import Shape
from reorderd.kernel.xtables import EXTENSION
from reorderd.rules.model import Chain, Family, Rule
from reorderd.text import encode

_VERDICT = struct.Struct(f"{EXTENSION.size}xi")
_VERDICTS = {-1: b"DROP", -2: b"ACCEPT", -4: b"QUEUE", -5: b"RETURN"}


class Entries:
    def __init__(self, layout: Layout, known: Mapping[str, list[Rule]] | None = None) -> None:
        """Read the chains. The rules of the `known` ones are taken as they are given."""
        self.layout, self.blob = layout, layout.blob
        self._head, self._address_bytes = HEAD[self.blob.family], ADDRESS_BYTES[self.blob.family]
        known = known or {}
        self.chains = {
            name: Chain(name, rules=known[name] if name in known else self._rules(name)) for name in layout.chains
        }
        for name in self.blob.built_in.values():
            chain, last = self.chains[name], layout.chains[name][1]
            chain.policy = string(self._verdict(name, int(layout.targets[last]), int(layout.starts[last + 1])))
            chain.policy_packets, chain.counts_policy = int(layout.packets[last]), True

    def _rules(self, name: str) -> list[Rule]:
        layout, addresses, head = self.layout, self._address_bytes, self._head.size
        first, last = layout.chains[name]
        at, *ends = layout.starts[first : last + 1].tolist()
        targets, counts, rules = layout.targets[first:last].tolist(), layout.packets[first:last].tolist(), []
        for target, end, packets in zip(targets, ends, counts, strict=True):
            raw = self.blob.data[at:end]
            if not raw[target - at + NAME]:
                raw[target - at + NAME :] = self._verdict(name, target, end).ljust(end - target - NAME, b"\0")
            del raw[addresses:head]
            rules.append(Rule("", packets, 0, bytes(raw)))
            at = end
        return rules

    @cached_property
    def _chain_at(self) -> dict[int, str]:
        return {int(self.layout.starts[first]): name for name, (first, _) in self.layout.chains.items()}

    def _verdict(self, chain: str, target: int, end: int) -> bytes:
        (verdict,) = _VERDICT.unpack_from(self.blob.data, target)
        if verdict in _VERDICTS:
            return _VERDICTS[verdict]
        if verdict == end:
            return b""
        if verdict not in self._chain_at:
            raise KernelError(f"cannot read the legacy chain {chain}: some program other than iptables wrote a verdict")
        return encode(self._chain_at[verdict])

    def raws(self) -> dict[str, list[bytes]]:
        return {name: raws_of(chain) for name, chain in self.chains.items()}

    def copy_of(self, chain: str, position: int) -> bytes:
        """Return the entry with its counters, for libiptc."""
        at = int(self.layout.starts[self.layout.chains[chain][0] + position])
        return (
            bytes(self.blob.data[at : at + self._head.size])
            + self.chains[chain].rules[position].raw[self._address_bytes :]
        )


def raws_of(chain: Chain) -> list[bytes]:
    return [rule.raw for rule in chain.rules]


def _extensions(raw: bytes, family: Family) -> Iterator[tuple[int, str, int]]:
    at = ADDRESS_BYTES[family]
    while at < len(raw):
        size, name, revision = EXTENSION.unpack_from(raw, at)
        yield at, string(name), revision
        at += size


def extension_names(raw: bytes, family: Family) -> list[str]:
    """Name a rule's matches, and last its target."""
    return [name for _, name, _ in _extensions(raw, family)]


def numbers_in(raw: bytes, family: Family) -> list[Number]:
    if not MAY_NAME_A_SET.search(raw, ADDRESS_BYTES[family]):
        return []
    parts = _extensions(raw, family)
    return [number for at, name, revision in parts for number in sets_in(name, revision, raw[at + EXTENSION.size :])]


def shape_of(raw: bytes, family: Family) -> Shape:
    """Cut the addresses out of an entry, which starts with its source, its destination and their masks."""
    size = 4 if family == "ipv4" else 16
    tested = [at for at in (0, size) if any(raw[at + 2 * size : at + 3 * size])]
    shape = bytearray(raw)
    for at in tested:
        shape[at : at + size] = bytes(size)
    return bytes(shape), [raw[at : at + size] for at in tested]


def new_entry(raw: bytes, family: Family) -> bytes:
    """Make the entry for libiptc, with no packets."""
    head, addresses = HEAD[family], ADDRESS_BYTES[family]
    *_, (target, _, _) = _extensions(raw, family)
    growth = head.size - addresses
    return raw[:addresses] + head.pack(target + growth, len(raw) + growth, 0)[addresses:] + raw[addresses:]
