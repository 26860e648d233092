"""Move-Recursively-Forward."""

import numpy as np
from numpy.typing import NDArray

from reorderd.ordering.bitsets import member_array
from reorderd.ordering.dag import Dag

_MAX_CACHED_EDGES = 2_000_000


class MrfList:
    """A list that starts in the DAG's order, or in `order`, and changes only by MRF."""

    def __init__(self, dag: Dag, order: list[int] | None = None) -> None:
        self._parents = dag.parents
        self._order = np.array(dag.order if order is None else order, np.intp)
        self._places = np.arange(len(self._order))
        self._position = np.zeros(len(dag.parents), np.intp)
        self._position[self._order] = self._places
        self._parent_arrays: dict[int, NDArray[np.intp]] = {}
        self._cached_edges = 0
        self.work = 0.0
        """Steps so far, with long moves and long parent lists counted as several."""

    @property
    def order(self) -> list[int]:
        return list(self._order.tolist())

    def position(self, node: int) -> int:
        """Return the node's position, counted from 0."""
        return int(self._position[node])

    def move_recursively_forward(self, node: int) -> int:
        """Move the node behind its last dependency, then do the same to that one. Returns the swaps."""
        order, position = self._order, self._position
        swaps = 0
        place = int(position[node])
        while True:
            parents = self._parents_of(node)
            blocker_place = int(position[parents].max()) if parents.size else -1
            target = blocker_place + 1
            if target < place:
                order[target + 1 : place + 1] = order[target:place]
                order[target] = node
                position[order[target : place + 1]] = self._places[target : place + 1]
                swaps += place - target
            self.work += 1 + (place - target + parents.size) / 2000
            if blocker_place < 0:
                return swaps
            node, place = int(order[blocker_place]), blocker_place

    def _parents_of(self, node: int) -> NDArray[np.intp]:
        parents = self._parent_arrays.get(node)
        if parents is None:
            if self._cached_edges > _MAX_CACHED_EDGES:
                self._parent_arrays.clear()
                self._cached_edges = 0
            parents = self._parent_arrays[node] = member_array(self._parents[node])
            self._cached_edges += parents.size
        return parents
