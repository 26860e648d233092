"""A list of numbered nodes and the dependencies that it obeys."""

from collections.abc import Iterable, Sequence

from reorderd.ordering.bitsets import bitset, members, union
from reorderd.ordering.positions import positions


class Dag:
    """`parents[node]` is the bitset of the nodes that must stand before `node`.

    `order` is the present list and obeys that. Numbers that it lacks are unused.
    """

    def __init__(self, parents: list[int], order: Sequence[int] | None = None) -> None:
        self.parents = parents
        self.order = positions(len(parents)) if order is None else list(order)
        self._ancestors: list[int] | None = None

    @property
    def ancestors(self) -> list[int]:
        """The transitive closure of `parents`."""
        if self._ancestors is None:
            self._ancestors = self._close()
        return self._ancestors

    def _close(self) -> list[int]:
        ancestors = [0] * len(self.parents)
        has_parents = 0
        previous_parents = previous_ancestors = 0
        for node in self.order:
            parents = found = self.parents[node]
            if not parents:
                continue
            # Neighbours often share their parents, as the services behind a block list do.
            unvisited = parents & has_parents
            if parents & previous_parents == previous_parents:
                found |= previous_ancestors
                unvisited ^= unvisited & previous_ancestors
            while unvisited:
                parent = unvisited.bit_length() - 1
                found |= ancestors[parent]
                unvisited ^= unvisited & ancestors[parent] | 1 << parent
            ancestors[node] = parents if found == parents else found
            has_parents |= 1 << node
            previous_parents, previous_ancestors = parents, ancestors[node]
        return ancestors

    def with_ancestors(self, nodes: list[int]) -> int:
        """Return the bitset of the nodes and of all that must stand before them."""
        return bitset(nodes) | union(map(self.ancestors.__getitem__, nodes))

    def direct_parents(self, node: int) -> list[int]:
        """Return the node's edges in the transitive reduction."""
        direct = unvisited = self.parents[node]
        while unvisited:
            parent = unvisited.bit_length() - 1
            direct &= ~self.ancestors[parent]
            unvisited &= direct ^ 1 << parent
        return members(direct)

    def pull_forward(self, wanted: Iterable[int], start: Sequence[int] | None = None) -> list[int]:
        """Put the wanted nodes first, in turn, each right behind the ancestors that it still needs.

        Those ancestors, and the nodes that nobody wants, keep their order in `start`.
        """
        start = self.order if start is None else start
        position = {node: place for place, node in enumerate(start)}
        ancestors = self.ancestors
        order: list[int] = []
        placed = 0
        for node in wanted:
            if node in position:
                needed = ancestors[node] ^ ancestors[node] & placed
                placed |= needed | 1 << node
                for taken in (*sorted(members(needed), key=position.__getitem__), node):
                    order.append(taken)
                    del position[taken]
        return order + list(position)

    def nearest_order(self, wanted: Sequence[int]) -> list[int]:
        """Return `wanted` if it is valid, and otherwise with the nodes that are needed early pulled forward."""
        rank = {node: place for place, node in enumerate(wanted)}
        order: list[int] = []
        placed = 0
        stack = list(reversed(wanted))
        while stack:
            node = stack[-1]
            if missing := self.parents[node] ^ self.parents[node] & placed:
                stack += sorted(members(missing), key=rank.__getitem__, reverse=True)
                continue
            stack.pop()
            if not placed >> node & 1:
                placed |= 1 << node
                order.append(node)
        return order


def access_cost(order: Sequence[int], weights: Sequence[float]) -> float:
    """Sum every node's weight times its position, counted from 1."""
    return sum(weights[node] * position for position, node in enumerate(order, 1))
