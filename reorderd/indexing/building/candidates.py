"""The guards worth trying: the nodes of one trie for each dimension, over the prefixes around the rules.

Nodes are numbered in preorder through all the tries, so the nodes below one form a run of numbers, and
counting the rules or packets behind many candidates takes two searches.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from reorderd.indexing.building.packet_sample import Indices, Sample, Weights
from reorderd.indexing.guards.boxes import Box, Space
from reorderd.rules.meaning.values import Range

_PROBES = 24  # For each dimension. A guard over less than that part of a level is seldom the best.
_PACKET_BITS = 32
_PACKET_MASK = (1 << _PACKET_BITS) - 1


class Counts(NamedTuple):
    nodes: Indices
    rules: Indices
    """How many of the rules lie behind each node."""
    passing: Weights
    """The share of the traffic that passes it."""


class Tally(NamedTuple):
    """Some packets, sorted in every dimension."""

    keys: Indices
    running: Weights
    """The weight ahead of each key."""
    weight: float


class Candidates:
    def __init__(self, space: Space, boxes: Sequence[Box], sample: Sample) -> None:
        self._space, self._boxes = space, boxes
        # Node 0 stands for every root, which is no guard.
        self.dimension: list[int] = [0]
        self.span: list[Range] = [(0, 0)]
        self._parent, self._end = [0], [1]
        self._tested = [d for d, whole in enumerate(space.everything) if any(box[d] != whole for box in boxes)]
        shape = len(self._tested), len(boxes)
        self._nodes = np.array([self._add_trie(dimension) for dimension in self._tested], np.intp).reshape(shape)
        self._ends = np.array(self._end)
        self._bounds = [sorted({end for box in boxes for end in box[dimension]}) for dimension in self._tested]
        ranks = [{bound: rank for rank, bound in enumerate(bounds)} for bounds in self._bounds]
        self._lows, self._highs = (
            np.array(
                [[rank[box[d][end]] for box in boxes] for d, rank in zip(self._tested, ranks, strict=True)], np.intp
            ).reshape(shape)
            for end in (0, 1)
        )
        # The packets' ranks, too, are laid end to end. Each carries its packet's number, as sorting beats argsort.
        stride = len(sample.ends_at) + 1
        places = (np.stack(sample.ranks) + np.arange(len(sample.ranks), dtype=np.int64)[:, None] * stride)[self._tested]
        self._packets = places << _PACKET_BITS | sample.everyone
        spans = np.array([sample.rank_span(*node) for node in zip(self.dimension, self.span, strict=True)])
        self._packet_spans = (spans + np.array(self.dimension, np.int64)[:, None] * stride).T.copy() << _PACKET_BITS
        parent = np.array(self._parent, np.int32)
        lineage = [np.arange(len(parent), dtype=np.int32)]
        while lineage[-1].any():
            lineage.append(parent[lineage[-1]])
        self._lineage = np.stack(lineage, axis=1)

    def _add_trie(self, dimension: int) -> list[int]:
        """Add the trie of one dimension, and return each rule's node."""
        around, whole = self._space.prefix_around, self._space.everything[dimension]
        prefix = {span: around(dimension, *span) for span in {box[dimension] for box in self._boxes}}
        own = sorted(set(prefix.values()) - {whole}, key=_preorder)
        forks = {around(dimension, one[0], max(one[1], other[1])) for one, other in pairwise(own)}
        number, path = {whole: 0}, [0]
        for span in sorted(forks.union(own) - {whole}, key=_preorder):
            node = number[span] = len(self.span)
            while path[-1] and self.span[path[-1]][1] < span[0]:
                self._end[path.pop()] = node
            self.dimension.append(dimension)
            self.span.append(span)
            self._parent.append(path[-1])
            self._end.append(0)
            path.append(node)
        for node in path[1:]:
            self._end[node] = len(self.span)
        return [number[prefix[box[dimension]]] for box in self._boxes]

    def tally(self, packets: Indices, weights: Weights) -> Tally:
        keys = self._packets.take(packets, axis=1).ravel()
        keys.sort()
        running = np.zeros(len(keys) + 1)
        np.cumsum(weights.take(keys & _PACKET_MASK), out=running[1:])
        return Tally(keys, running, float(weights[packets].sum()))

    def count(self, rules: Indices, tally: Tally) -> Counts:
        """Count the rules and the traffic behind the nodes above evenly spaced rules. That misses no large node."""
        nodes = np.sort(self._nodes.take(rules, axis=1), axis=None)
        probes = nodes[nodes.searchsorted(1) :: max(1, len(rules) // _PROBES)]
        above = np.sort(self._lineage[probes], axis=None)
        tried = above[1:][above[1:] != above[:-1]].astype(np.intp)  # Each once, and without the root.
        behind = nodes.searchsorted(self._ends[tried]) - nodes.searchsorted(tried)
        first, last = tally.keys.searchsorted(self._packet_spans.take(tried, axis=1))
        return Counts(tried, behind, (tally.running[last] - tally.running[first]) / tally.weight)

    def behind(self, node: int, rules: Indices) -> Indices:
        nodes = self._nodes[self._tested.index(self.dimension[node])][rules]
        return rules.compress((nodes >= node) & (nodes < self._end[node]))

    def hull(self, rules: Indices) -> Box:
        box = list(self._space.everything)
        lows = self._lows.take(rules, axis=1).min(axis=1).tolist()
        highs = self._highs.take(rules, axis=1).max(axis=1).tolist()
        for dimension, bounds, low, high in zip(self._tested, self._bounds, lows, highs, strict=True):
            box[dimension] = bounds[low], bounds[high]
        return Box._make(box)

    def overlapping(self, box: Box, rules: Indices) -> int:
        """Count the rules that reach into the box."""
        spans = [(bounds, box[dimension]) for dimension, bounds in zip(self._tested, self._bounds, strict=True)]
        starts = np.array([[bisect_left(bounds, low)] for bounds, (low, _) in spans])
        ends = np.array([[bisect_right(bounds, high)] for bounds, (_, high) in spans])
        reaching = (self._highs.take(rules, axis=1) >= starts) & (self._lows.take(rules, axis=1) < ends)
        return int(np.count_nonzero(reaching.all(axis=0)))


def _preorder(span: Range) -> tuple[int, int]:
    return span[0], -span[1]
