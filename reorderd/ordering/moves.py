"""The difference between two orders. An order lists the old positions, from 0, as they are to stand."""

from bisect import bisect_left
from collections.abc import Collection, Sequence

import numpy as np


def positions_in(order: Sequence[int]) -> list[int]:
    """Invert an order: for each old position, give the new one."""
    positions = [0] * len(order)
    for position, node in enumerate(order):
        positions[node] = position
    return positions


def longest_rising(numbers: Sequence[int]) -> list[int]:
    """Find a longest rising subsequence of distinct numbers."""
    tails: list[int] = []
    predecessor: dict[int, int] = {}
    for number in numbers:
        length = len(tails) if tails and number > tails[-1] else bisect_left(tails, number)
        predecessor[number] = tails[length - 1] if length else -1
        tails[length : length + 1] = [number]
    found = []
    number = tails[-1] if tails else -1
    while number >= 0:
        found.append(number)
        number = predecessor[number]
    return found[::-1]


def fewest_moves(order: Sequence[int], fixed: Collection[int] = ()) -> list[int]:
    """Choose the fewest nodes to take out and put back for `order`, none of them in `fixed`."""
    anchors = sorted(fixed)
    passed = 0
    candidates = []
    for node in order:
        if passed < len(anchors) and node == anchors[passed]:
            passed += 1
            candidates.append(node)
        elif node in fixed:
            raise ValueError("fixed nodes cannot change places with each other")
        elif bisect_left(anchors, node) == passed:
            candidates.append(node)
    kept = set(longest_rising(candidates))
    return [node for node in order if node not in kept]


def partial_order(order: Sequence[int], moved: Sequence[int], count: int) -> tuple[list[int], list[int]]:
    """Return the order after only `count` of the moves, and the nodes of those moves.

    Forward moves are made front to back and backward moves back to front. Then no two nodes cross unless
    they also do in `order`, so every part of a valid reordering is valid.
    """
    if count >= len(moved):
        return list(order), list(moved)
    moving = set(moved)
    kept = [node for node in order if node not in moving]
    # A place is a gap between kept nodes, a side of that gap, and a rank on that side.
    place = {node: (gap, 2, 0) for gap, node in enumerate(kept)}
    place |= {node: (bisect_left(kept, node), 0, node) for node in moved}
    destination = {}
    gap = 0
    for position, node in enumerate(order):
        if node in moving:
            destination[node] = (gap, 1, position)
        else:
            gap += 1
    forward = [node for node in destination if destination[node] < place[node]]
    backward = [node for node in reversed(destination) if destination[node] > place[node]]
    made = (forward + backward)[:count]
    place |= {node: destination[node] for node in made}
    return sorted(place, key=place.__getitem__), made


def overtakers(order: Sequence[int]) -> list[int]:
    """Return the nodes that pass at least one other."""
    found = []
    lowest_behind = len(order)
    for node in reversed(order):
        if node > lowest_behind:
            found.append(node)
        lowest_behind = min(lowest_behind, node)
    return found[::-1]


def swap_count(order: Sequence[int]) -> int:
    """Count the swaps of neighbours that give `order`: the paper's exchange cost."""
    seen = np.zeros(len(order) + 1, np.int64)
    swaps = 0
    for start in range(0, len(order), 256):
        run = np.array(order[start : start + 256])
        swaps += int(np.triu(run[:, None] > run).sum() + (start - seen.cumsum()[run]).sum())
        seen[run] = 1
    return swaps
