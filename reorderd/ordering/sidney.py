"""Sidney's decomposition: an order close to the best for fixed weights, and a bound on the best."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from reorderd.ordering.bitsets import bitset, member_array, members
from reorderd.ordering.closure import best_closure
from reorderd.ordering.dag import Dag, access_cost
from reorderd.ordering.replay import replay

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""

_WEIGHT_SCALE = 1 << 40
_MAX_GREEDY_BLOCK = 8000  # The greedy order takes a byte for each pair of nodes.


class SidneyResult(NamedTuple):
    order: list[int]
    lower_bound: float
    """No valid order has a smaller access cost."""


class _OutOfTimeError(Exception):
    pass


def sidney(
    dag: Dag, weights: Sequence[float], *, seconds: float = math.inf, progress: Progress | None = None
) -> SidneyResult:
    """Order the nodes, never worse than `replay` does. When time runs out, what is left keeps the replay's order."""
    deadline = time.monotonic() + seconds
    start = min(dag.order, replay(dag, weights), key=lambda order: access_cost(order, weights))
    total = sum(weights[node] for node in start)
    if not total:
        return SidneyResult(start, 0.0)
    exact = [round(weight / total * _WEIGHT_SCALE) for weight in weights]
    order: list[int] = []
    bound = 0.0

    def tick() -> None:
        if time.monotonic() > deadline:
            raise _OutOfTimeError
        if progress:
            progress(len(order) / len(start))

    # Some best order starts with the closed set that is denser than the whole, so split until none is.
    pending = [start]
    while pending:
        nodes = pending.pop()
        try:
            front, back = _split(nodes, exact, dag.ancestors, tick)
        except _OutOfTimeError:
            falling = sorted((weights[node] for node in nodes), reverse=True)
            bound += sum(weight * position for position, weight in enumerate(falling, len(order) + 1))
            order += nodes
            continue
        if front:
            pending += [back, front]
        else:
            bound += _block_bound(nodes, weights, dag.ancestors, len(order))
            order += _order_block(nodes, weights, dag, deadline)
    best = min(start, order, key=lambda candidate: access_cost(candidate, weights))
    return SidneyResult(best, min(bound, access_cost(best, weights)))


def _split(
    nodes: list[int], weights: Sequence[int], ancestors: Sequence[int], tick: Callable[[], None]
) -> tuple[list[int], list[int]]:
    total = sum(weights[node] for node in nodes)
    value = {node: weights[node] * len(nodes) - total for node in nodes}
    front = set(members(best_closure(value, ancestors, tick)))
    return [node for node in nodes if node in front], [node for node in nodes if node not in front]


def _block_bound(nodes: list[int], weights: Sequence[float], ancestors: Sequence[int], offset: int) -> float:
    inside, total = bitset(nodes), sum(weights[node] for node in nodes)
    # No closed part of a block is denser than the block, so evenly spread weight is a best case.
    # Another is that every node stands right behind its own ancestors.
    spread = total * (len(nodes) + 1) / 2
    earliest = sum(weights[node] * (1 + (ancestors[node] & inside).bit_count()) for node in nodes)
    return total * offset + max(spread, earliest)


def _order_block(nodes: list[int], weights: Sequence[float], dag: Dag, deadline: float) -> list[int]:
    """Choose the cheaper of the block's present order and a greedy one."""
    if len(nodes) < 3 or len({weights[node] for node in nodes}) == 1:
        return nodes
    greedy = _densest_first(nodes, weights, dag.ancestors, deadline)
    return min(nodes, greedy, key=lambda order: access_cost(order, weights))


def _densest_first(nodes: list[int], weights: Sequence[float], ancestors: Sequence[int], deadline: float) -> list[int]:
    """Take the node that is densest together with the ancestors it still needs; order those likewise."""
    count = len(nodes)
    if count > _MAX_GREEDY_BLOCK:
        return nodes
    inside = bitset(nodes)
    local = np.zeros(max(nodes) + 1, np.intp)
    local[nodes] = np.arange(count)
    needed_by = np.eye(count, dtype=np.bool_)
    weight = np.array([weights[node] for node in nodes], float)
    size, mass = np.ones(count), weight.copy()
    for index, node in enumerate(nodes):
        needs = local[member_array(ancestors[node] & inside)]
        needed_by[needs, index] = True
        size[index] += needs.size
        mass[index] += weight[needs].sum()
    order: list[int] = []
    waiting = np.ones(count, np.bool_)
    groups = [np.arange(count)]
    while groups and time.monotonic() < deadline:
        group = groups[-1] = groups[-1][waiting[groups[-1]]]
        if not group.size:
            groups.pop()
            continue
        # The node that needs the whole group is its last; choosing it would decide nothing.
        choices = group[size[group] < group.size] if group.size > 1 else group
        chosen = int(choices[np.argmax(mass[choices] / size[choices])])
        if size[chosen] > 1:
            groups.append(group[needed_by[group, chosen]])
            continue
        order.append(nodes[chosen])
        waiting[chosen] = False
        size -= needed_by[chosen]
        mass -= needed_by[chosen] * weight[chosen]
    return order + [node for node, waits in zip(nodes, waiting.tolist(), strict=True) if waits]
