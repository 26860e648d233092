"""The online algorithms of "Online List Access with Precedence Constraints", one request at a time.

A request for the node at position i, counted from 1, costs i. Each swap of two neighbours costs 1.
"""

import random
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from reorderd.ordering.bitsets import bitset, members
from reorderd.ordering.dag import Dag
from reorderd.ordering.moves import swap_count
from reorderd.ordering.mrf import MrfList

Node = TypeVar("Node", bound=Hashable)


@dataclass(frozen=True)
class Insert(Generic[Node]):
    node: Node
    after: tuple[Node, ...] = ()
    """The nodes that must stand before the new one."""
    before: tuple[Node, ...] = ()
    """The nodes that must stand behind it."""


@dataclass(frozen=True)
class Delete(Generic[Node]):
    node: Node


class StaticList(Generic[Node]):
    """A list that obeys its dependencies and counts its costs, but moves nothing on access.

    `dependencies[b]` holds the nodes that must stand before b. Bad input raises ValueError and changes
    nothing.
    """

    def __init__(self, nodes: Iterable[Node], dependencies: Mapping[Node, Iterable[Node]] | None = None) -> None:
        self.access_cost = 0
        """Of accesses, insertions and deletions."""
        self.exchange_cost = 0
        self._names = list(nodes)
        self._numbers = {name: number for number, name in enumerate(self._names)}
        if len(self._numbers) != len(self._names):
            twice = next(name for number, name in enumerate(self._names) if self._numbers[name] != number)
            raise ValueError(f"node {twice!r} is listed twice")
        parents = [0] * len(self._names)
        for name, needs in (dependencies or {}).items():
            number = self._number(name)
            parents[number] = bitset(map(self._number, needs))
            if parents[number] >> number:
                late = self._names[parents[number].bit_length() - 1]
                raise ValueError(f"{late!r} must stand before {name!r}, but the list does not start that way")
        self._start(Dag(parents))

    def _start(self, dag: Dag) -> None:
        self._parents, self._list = dag.parents, MrfList(dag)

    def _number(self, node: Node) -> int:
        if node not in self._numbers:
            raise ValueError(f"there is no node {node!r} in the list")
        return self._numbers[node]

    @property
    def order(self) -> list[Node]:
        return [self._names[number] for number in self._list.order]

    @property
    def total_cost(self) -> int:
        return self.access_cost + self.exchange_cost

    def dependencies_of(self, node: Node) -> list[Node]:
        return [self._names[number] for number in members(self._parents[self._number(node)])]

    def serve(self, request: Node | Insert[Node] | Delete[Node]) -> None:
        if isinstance(request, Insert):
            self.insert(request.node, after=request.after, before=request.before)
        elif isinstance(request, Delete):
            self.delete(request.node)
        else:
            self.access(request)

    def access(self, node: Node) -> None:
        number = self._number(node)
        self.access_cost += self._list.position(number) + 1
        if self._moves_on_access(node):
            self.exchange_cost += self._list.move_recursively_forward(number)

    def _moves_on_access(self, node: Node) -> bool:
        return False

    def insert(self, node: Node, *, after: Iterable[Node] = (), before: Iterable[Node] = ()) -> None:
        """Put a node as far back as it may stand, at the cost of the list's length.

        If there is no such place, the nodes that it needs are first swapped in front of those that need
        it, and the swaps are charged.
        """
        if node in self._numbers:
            raise ValueError(f"node {node!r} is already in the list")
        direct = needs = bitset(map(self._number, after))
        needed_by = bitset(map(self._number, before))
        order = self._list.order
        for number in reversed(order):
            if needs >> number & 1:
                needs |= self._parents[number]
        if needs & needed_by:
            raise ValueError(f"inserting {node!r} would make a cycle of dependencies")
        first = next((place for place, number in enumerate(order) if needed_by >> number & 1), len(order))
        early = [place for place in range(first, len(order)) if needs >> order[place] & 1]
        late = [place for place in range(first, len(order)) if not needs >> order[place] & 1]
        self.access_cost += len(order)
        self.exchange_cost += swap_count([*range(first), *early, *late])
        new = self._numbers[node] = len(self._names)
        self._names.append(node)
        parents = [row | (needed_by >> number & 1) << new for number, row in enumerate(self._parents)]
        parents.append(direct)
        self._start(Dag(parents, [*order[:first], *(order[at] for at in early), new, *(order[at] for at in late)]))

    def delete(self, node: Node) -> None:
        """Remove a node and its dependencies, at the cost of its position."""
        gone = self._number(node)
        self.access_cost += self._list.position(gone) + 1
        del self._numbers[node]
        parents = [row & ~(1 << gone) for row in self._parents]
        self._start(Dag(parents, [number for number in self._list.order if number != gone]))


class DetList(StaticList[Node]):
    """DET: Move-Recursively-Forward on every access. It costs at most 4 times the offline optimum."""

    def _moves_on_access(self, node: Node) -> bool:
        return True


class RandList(StaticList[Node]):
    """RAND: an access moves the node only if its bit is 0, and flips the bit.

    Its expected cost is at most 3 times the offline optimum. Bits that are not given are drawn from `seed`.
    """

    def __init__(
        self,
        nodes: Iterable[Node],
        dependencies: Mapping[Node, Iterable[Node]] | None = None,
        *,
        seed: int | None = None,
        bits: Mapping[Node, int] | None = None,
    ) -> None:
        super().__init__(nodes, dependencies)
        self._random = random.Random(seed)
        self._bits = dict(bits or {})

    def _moves_on_access(self, node: Node) -> bool:
        # A bit drawn at the first access is as random as one drawn at the start or on insertion.
        bit = self._bits[node] if node in self._bits else self._random.getrandbits(1)
        self._bits[node] = 1 - bit
        return not bit

    def delete(self, node: Node) -> None:
        super().delete(node)
        self._bits.pop(node, None)
