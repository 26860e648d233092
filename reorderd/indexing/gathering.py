"""Which of a level's rules the DAG lets stand side by side, given the groups that are there already."""

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import or_

from reorderd.ordering.bitsets import bitset, members


class Gathering:
    """Nodes are numbered in a valid order. A group acts as one node: it needs all that any member needs."""

    def __init__(self, ancestors: Sequence[int], nodes: list[int], *, independent: bool = False) -> None:
        """`independent` promises that none of the nodes needs another."""
        self._ancestors = ancestors
        self._level = 0 if independent else bitset(nodes)
        self._dependants = [] if independent else [node for node in nodes if ancestors[node] & self._level]
        self._groups: list[tuple[int, int]] = []
        """Each group's members, and all that it needs."""

    @property
    def independent(self) -> bool:
        return not self._dependants

    def largest_group(self, wanted: list[int]) -> list[int]:
        """Many of the nodes, such that no other node has to stand between two of them."""
        if self.independent:
            return wanted
        best: list[int] = []
        while len(wanted) > len(best):
            inside = bitset(wanted)
            below = self._with_groups_below(inside)
            start = (below & -below).bit_length() - 1
            outside = members((self._needs(wanted) & ~inside) >> start)
            between = [start + at for at in outside if self._ancestors[start + at] & below or below >> start + at & 1]
            if not between:
                return wanted
            blocking = self._with_groups_below(bitset(between))
            best = max(best, [node for node in wanted if not self._ancestors[node] & blocking], key=len)
            wanted = [node for node in wanted if self._ancestors[node] & blocking]
        return best

    def last_group(self, wanted: list[int]) -> list[int]:
        """Those of the nodes that no other node needs, so that they can stand at the very end."""
        if self.independent:
            return wanted
        chosen = set(wanted)
        needed = self._union(node for node in self._dependants if node not in chosen)
        return members(bitset(wanted) & ~needed)

    def add(self, group: list[int]) -> None:
        if not self.independent:
            inside, needs = bitset(group), self._needs(group)
            self._groups = [(bits, its | inside | needs if its & inside else its) for bits, its in self._groups]
            self._groups.append((inside, needs))

    def _union(self, nodes: Iterable[int]) -> int:
        return reduce(or_, map(self._ancestors.__getitem__, nodes), 0) & self._level

    def _needs(self, nodes: list[int]) -> int:
        direct = self._union(nodes)
        return reduce(or_, (bits | needs for bits, needs in self._groups if bits & direct), direct)

    def _with_groups_below(self, nodes: int) -> int:
        return reduce(or_, (bits for bits, needs in self._groups if needs & nodes), nodes)
