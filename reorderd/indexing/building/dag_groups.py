"""Finding the rules that can share a guard without breaking the DAG.

The rules behind one guard stand side by side in the flat order. If rule 1 must precede rule 2, and rule 2 must precede
rule 3, then 1 and 3 can share a guard only together with 2. A node *needs* those that must stand before it.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reorderd.ordering.bitsets import bitset, members, union

# The DAG turned round takes a bit for each pair of rules, twice: 100 MB at this size. Longer chains are searched.
_MOST_RULES_TO_TURN = 20_000


class Reachability:
    """The DAG's closure in both directions. Descendants are worked out only when they are asked for."""

    def __init__(self, ancestors: Sequence[int]) -> None:
        self.ancestors = ancestors
        self.knows_descendants = len(ancestors) <= _MOST_RULES_TO_TURN
        self._descendants: dict[int, int] = {}

    @cached_property
    def _matrix(self) -> NDArray[np.uint8]:
        """A row for each byte of the ancestors' bitsets."""
        width = len(self.ancestors) // 8 + 1
        rows = b"".join(bits.to_bytes(width, "little") for bits in self.ancestors)
        return np.frombuffer(rows, np.uint8).reshape(-1, width).T.copy()

    def descendants(self, nodes: list[int]) -> int:
        for node in nodes:
            if node not in self._descendants:
                column = np.packbits(self._matrix[node >> 3] & (1 << (node & 7)), bitorder="little")
                self._descendants[node] = int.from_bytes(column.tobytes(), "little")
        return union(map(self._descendants.__getitem__, nodes))


class _Group(NamedTuple):
    bits: int
    needs: int
    nodes: list[int]


class DagGroups:
    """Nodes are numbered in a valid order. A group acts as one node: it needs all that any member needs."""

    def __init__(self, reachability: Reachability, nodes: list[int], *, independent: bool = False) -> None:
        """Start without groups. `independent` promises that none of the nodes needs another."""
        self._reachability, self._ancestors = reachability, reachability.ancestors
        self._level = 0 if independent else bitset(nodes)
        self._dependants = [] if independent else [node for node in nodes if self._ancestors[node] & self._level]
        self._groups: list[_Group] = []
        self._onward_of: dict[int, int] = {}

    @property
    def independent(self) -> bool:
        return not self._dependants

    def largest_group(self, wanted: list[int]) -> list[int]:
        """Choose many of the nodes, such that no other node has to stand between two of them."""
        if self.independent:
            return wanted
        best: list[int] = []
        while len(wanted) > len(best):
            if not (between := self._between(wanted)):
                return wanted
            blocking = self._with_groups_below(between)
            blocked = [node for node in wanted if self._ancestors[node] & blocking]
            if len(wanted) - len(blocked) > len(best):
                best = sorted(set(wanted).difference(blocked))
            wanted = blocked
        return best

    def _between(self, wanted: list[int]) -> int:
        """Return the other nodes that must stand behind one of the wanted ones, and ahead of another."""
        inside = bitset(wanted)
        if not (outside := self._needs(wanted) & ~inside):
            return 0
        if self._reachability.knows_descendants and outside.bit_count() > len(wanted):
            further = (self._onward(group) for group in self._groups if group.needs & inside)
            return outside & (self._reachability.descendants(wanted) | union(further))
        below = self._with_groups_below(inside)
        start = (below & -below).bit_length() - 1
        late = (start + at for at in members(outside >> start))
        return outside & below | bitset(node for node in late if self._ancestors[node] & below)

    def first_group(self, group: list[int], ahead: int) -> list[int]:
        """Return those of a group's nodes that need only each other, and the nodes that are `ahead` anyway."""
        if self.independent or not (others := self._level & ~(ahead | bitset(group))):
            return group
        return [node for node in group if not self._ancestors[node] & others]

    def last_group(self, wanted: list[int]) -> list[int]:
        """Return those of the nodes that no other node needs, so that they can stand at the very end."""
        if self.independent:
            return wanted
        chosen = set(wanted)
        needed = self._union(node for node in self._dependants if node not in chosen)
        return members(bitset(wanted) & ~needed)

    def add(self, group: list[int]) -> None:
        if self.independent:
            return
        inside, needs = bitset(group), self._needs(group)
        self._groups = [
            other._replace(needs=other.needs | inside | needs) if other.needs & inside else other
            for other in self._groups
        ]
        self._groups.append(_Group(inside, needs, group))

    def _onward(self, group: _Group) -> int:
        """Return the group's members and their descendants."""
        if (first := group.nodes[0]) not in self._onward_of:
            self._onward_of[first] = group.bits | self._reachability.descendants(group.nodes)
        return self._onward_of[first]

    def _union(self, nodes: Iterable[int]) -> int:
        return union(map(self._ancestors.__getitem__, nodes)) & self._level

    def _needs(self, nodes: list[int]) -> int:
        direct = self._union(nodes)
        return direct | union(group.bits | group.needs for group in self._groups if group.bits & direct)

    def _with_groups_below(self, nodes: int) -> int:
        return nodes | union(group.bits for group in self._groups if group.needs & nodes)
