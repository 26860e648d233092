"""Whether a guard lets fragments fare as they do without it.

Two tests drop a fragment that they cannot read. The `tcp` match drops the one at offset 8, which is never valid, and on
legacy an IPv6 `-p` drops valid ones too. `udp`, `multiport` and `owner` drop none.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from reorderd.indexing.guards.boxes import TRANSPORT, UIDS, Box, Space, holds
from reorderd.rules.meaning.fields import STATE
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.pairs import commute


@dataclass
class Fragments:
    """For one chain, by the rules' flat positions."""

    space: Space
    rules: Sequence[Meaning]
    boxes: Sequence[Box]
    after_reassembly: bool

    def drops_no_more(self, guard: Box, rules: Sequence[int]) -> bool:
        """Return True if one of the `rules` drops each fragment that the guard drops, or has packets reassembled.

        For the fragment at offset 8, a rule ahead of the guard will also do.
        """
        by_match = self.space.drops_tcp_fragments(guard)
        by_protocol = self.space.family == "ipv6" and self.space.tests_protocol(guard)
        if not (by_match or by_protocol) or not self._reassembling.isdisjoint(rules):
            return True
        header, same_header = guard.header, False
        for at in rules:
            if self.boxes[at].header == header and self.space.is_exact(self.rules[at], guard):
                same_header = True
                if not by_match or at in self._starting_with_tcp:
                    return True
        return (same_header or not by_protocol) and self._is_dropped_ahead(guard, rules)

    def drops_no_fewer(self, guard: Box, rules: Sequence[int]) -> bool:
        """Return False if a guard on a uid would let a fragment escape a rule whose `tcp` precedes its `owner`."""
        if not self.space.tests_uids(guard) or self.space.drops_tcp_fragments(guard):
            return True
        dropping = (self.boxes[at] for at in self._starting_with_tcp.intersection(rules))
        return not self._reassembling.isdisjoint(rules) or all(self._is_dropped_ahead(box, rules) for box in dropping)

    def held_back(self, rules: Iterable[int]) -> list[int]:
        """Return the rules that the fragment at offset 8 keeps from having a guard on their port or their uid."""
        boxes = ((at, self.boxes[at]) for at in rules)
        return [
            at
            for at, box in boxes
            if (self.space.drops_tcp_fragments(box) and not self.drops_no_more(box, [at]))
            or not self.drops_no_fewer(box, [at])
        ]

    def needed_beside(self, dimension: int) -> set[int]:
        """Return the dimensions that a guard on this one must test too, to drop the same fragments as its rules."""
        return set(TRANSPORT) if dimension in UIDS and self.uid_guards_need_ports else set()

    @cached_property
    def uid_guards_need_ports(self) -> bool:
        return any(self.space.tests_uids(self.boxes[at]) for at in self._starting_with_tcp)

    def _is_dropped_ahead(self, box: Box, rules: Sequence[int]) -> bool:
        """Return True if a rule that must stay ahead of the `rules`, and so of their guard, drops that fragment."""
        readers = (at for at in self._reading_all_tcp if holds(self.boxes[at], box))
        return any(at < rule and not commute(self.rules[at], self.rules[rule]) for at in readers for rule in rules)

    @cached_property
    def _reassembling(self) -> set[int]:
        return {at for at, rule in enumerate(self.rules) if STATE in rule.region} if self.after_reassembly else set()

    @cached_property
    def _starting_with_tcp(self) -> set[int]:
        return {
            at for at, rule in enumerate(self.rules) if rule.reads_transport_first and rule.transport_match == "tcp"
        }

    @cached_property
    def _reading_all_tcp(self) -> list[int]:
        """Those of them that no guard on a port or a uid can hide."""
        space, boxes = self.space, self.boxes
        return [
            at
            for at in self._starting_with_tcp
            if not space.tests_ports(boxes[at])
            and not space.tests_uids(boxes[at])
            and space.is_exact(self.rules[at], boxes[at])
        ]
