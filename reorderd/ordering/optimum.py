"""The exact offline optimum, for small lists: the cheapest way to be in every valid order at every step."""

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Generic

from reorderd.ordering.online import Delete, Insert, Node, StaticList

MAX_ORDERS = 50_000

_Order = tuple[int, ...]
_Costs = dict[_Order, tuple[int, int]]
"""For each order, the least total cost of being in it, and the swaps within that."""


@dataclass(frozen=True)
class Optimum(Generic[Node]):
    order: list[Node]
    access_cost: int
    exchange_cost: int

    @property
    def total_cost(self) -> int:
        return self.access_cost + self.exchange_cost


def offline_optimum(
    nodes: Iterable[Node],
    dependencies: Mapping[Node, Iterable[Node]] | None,
    requests: Iterable[Node | Insert[Node] | Delete[Node]],
) -> Optimum[Node]:
    """Find the cheapest way to serve the requests. It may swap before any of them, and pays for every swap.

    Raises ValueError for bad input, or if the list has more than MAX_ORDERS valid orders.
    """
    witness = StaticList(nodes, dependencies)  # Checks each request, and keeps the dependencies.
    names = witness.order
    number = {name: at for at, name in enumerate(names)}

    def needs() -> dict[int, set[int]]:
        return {number[name]: {number[other] for other in witness.dependencies_of(name)} for name in witness.order}

    costs: _Costs = {tuple(range(len(names))): (0, 0)}
    for request in requests:
        costs = _after_swaps(costs, needs())
        witness.serve(request)
        if isinstance(request, Insert):
            number[request.node] = len(names)
            names.append(request.node)
            costs = _after_insertion(costs, len(names) - 1, needs())
        elif isinstance(request, Delete):
            costs = _after_deletion(_after_access(costs, number[request.node]), number[request.node])
        else:
            costs = _after_access(costs, number[request])
    best = min(costs, key=costs.__getitem__)
    total, swaps = costs[best]
    return Optimum([names[at] for at in best], total - swaps, swaps)


def _after_swaps(costs: _Costs, needs: Mapping[int, set[int]]) -> _Costs:
    settled: _Costs = {}
    best = dict(costs)
    queue = sorted((cost, order) for order, cost in costs.items())
    while queue:
        cost, order = heapq.heappop(queue)
        if order in settled:
            continue
        settled[order] = cost
        if len(best) > MAX_ORDERS:
            raise ValueError(f"the optimum is for small lists, of at most {MAX_ORDERS:,} valid orders (8 free nodes)")
        further = cost[0] + 1, cost[1] + 1
        for at in range(len(order) - 1):
            if order[at] not in needs[order[at + 1]]:
                swapped = (*order[:at], order[at + 1], order[at], *order[at + 2 :])
                if swapped not in best or further < best[swapped]:
                    best[swapped] = further
                    heapq.heappush(queue, (further, swapped))
    return settled


def _after_access(costs: _Costs, node: int) -> _Costs:
    return {order: (total + order.index(node) + 1, swaps) for order, (total, swaps) in costs.items()}


def _after_deletion(costs: _Costs, node: int) -> _Costs:
    # The dearest first, so that the cheapest is what remains for each shorter order.
    dearest_first = sorted(costs, key=costs.__getitem__, reverse=True)
    return {tuple(other for other in order if other != node): costs[order] for order in dearest_first}


def _after_insertion(costs: _Costs, node: int, needs: Mapping[int, set[int]]) -> _Costs:
    longer: _Costs = {}
    for order, (total, swaps) in costs.items():
        earliest = max((order.index(other) + 1 for other in needs[node]), default=0)
        latest = next((at for at, other in enumerate(order) if node in needs[other]), len(order))
        for at in range(earliest, latest + 1):
            longer[(*order[:at], node, *order[at:])] = total + len(order), swaps
    return longer
