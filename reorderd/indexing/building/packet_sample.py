"""Made-up packets, to tell how many pass a guard. Counters say where packets end, but not what they look like.

One kind aims at a rule and ends there. The other kind matches nothing, and is a near miss: each of its fields
is that of some rule, so it gets deep into the tree. A field that a rule leaves open is often filled that way.
Where many rules differ in nothing that a guard can test, and share a port, most of their misses have another port.
"""

import random
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reorderd.indexing.guards.boxes import ANY_PORT, FIRST_FRAGMENT, PORT_BITS, TRANSPORT, Box, Space, port_key
from reorderd.indexing.tree import Guard, Level, guards_in, rules_in, shape_of
from reorderd.rules.meaning.values import Range
from reorderd.rules.rewrite import PORT_PROTOCOLS

Indices = NDArray[np.intp]
Weights = NDArray[np.float64]
_Ports = tuple[Range, Range]
_LEAST_PACKETS = 3000
_PACKETS_PER_RULE = 12  # Enough for a short chain, of which a table may have thousands.
_NEAR = 0.4  # The share of open fields that get another rule's value. The others get any.
_CROWD = 8
_OTHER_PORTS = 0.75


class _Walk(NamedTuple):
    """The last tree that was asked about, which is mostly priced for several kinds of traffic."""

    shape: list[object]
    packets: NDArray[np.int32]
    owners: NDArray[np.int32]
    """The guard that each of them passes."""


class Sample:
    def __init__(self, space: Space, boxes: Sequence[Box], exits: Sequence[float]) -> None:
        """Make up packets, and more of them for the rules with more `exits`."""
        self._space, self._random = space, random.Random(0)
        self._walk: _Walk | None = None
        count, total = len(boxes), sum(exits)
        least = min(_LEAST_PACKETS, _PACKETS_PER_RULE * count)
        extra = np.array(exits, float) * (least / total if total else 0)
        self._copies = extra.astype(np.intp) + max(1, least // count)
        aims = np.repeat(np.arange(count), self._copies)
        misses = max(count, least)
        self.ends_at: Indices = np.concatenate([aims, np.full(misses, count)])
        """The number of rules stands for none."""
        self._values: list[list[int]] = []
        self.ranks = [np.broadcast_to(np.int32(0), len(self.ends_at))] * len(space.bits)
        """For each dimension and packet, the place of its value among all of them. IPv6 fits an array that way."""
        first_of_rule = np.cumsum(self._copies) - self._copies
        donors = self._shuffled(count, misses)  # Both ports come from one rule, since each carries the protocol.
        elsewhere = self._with_other_ports(boxes, donors)
        for dimension, values in enumerate(self._aimed_values(boxes, aims.tolist())):
            if dimension in TRANSPORT:
                starts = (boxes[donor][dimension][0] & ~ANY_PORT for donor in donors[elsewhere].tolist())
                values += [self._port(start, start | ANY_PORT) for start in starts]
            self._values.append(sorted(set(values)))
            if len(self._values[-1]) > 1:
                rank = {value: place for place, value in enumerate(self._values[-1])}
                ranks = np.array([rank[value] for value in values], np.intp)
                missing = ranks[first_of_rule[donors if dimension in TRANSPORT else self._shuffled(count, misses)]]
                if dimension in TRANSPORT:
                    missing[elsewhere] = ranks[len(aims) :]
                self.ranks[dimension] = np.concatenate([ranks[: len(aims)], missing], dtype=np.int32)

    @property
    def everyone(self) -> Indices:
        return np.arange(len(self.ends_at))

    def _with_other_ports(self, boxes: Sequence[Box], donors: Indices) -> Indices:
        """Choose the misses that do not take their donor's ports."""
        crowded = {box for box, count in Counter(boxes).items() if count >= _CROWD and self._space.tests_ports(box)}
        chosen = (at for at, donor in enumerate(donors.tolist() if crowded else ()) if boxes[donor] in crowded)
        return np.array([at for at in chosen if self._random.random() < _OTHER_PORTS], np.intp)

    def _shuffled(self, count: int, length: int) -> Indices:
        numbers = list(range(count))
        self._random.shuffle(numbers)
        return np.resize(numbers, length) if length == count else np.array(self._random.choices(numbers, k=length))

    def _aimed_values(self, boxes: Sequence[Box], aims: list[int]) -> list[list[int]]:
        """For each dimension, make up the value of each aimed packet, or just one if no rule tests it."""
        columns = [[0] for _ in self._space.bits]
        columns[FIRST_FRAGMENT] = [1]
        choice, chance = self._random.choice, self._random.random
        for dimension in (at for at in range(len(columns)) if at not in (*TRANSPORT, FIRST_FRAGMENT)):
            spans, whole = [box[dimension] for box in boxes], self._space.everything[dimension]
            if spans.count(whole) < len(spans):
                aimed = [choice(spans) if spans[aim] == whole and chance() < _NEAR else spans[aim] for aim in aims]
                columns[dimension] = [self._between(*span) for span in aimed]
        transports = [(box.source_port, box.destination_port) for box in boxes]
        if len(set(transports)) > 1 or _has_one_protocol(transports[0]):
            chosen = [self._with_one_protocol(transports[aim], transports) for aim in aims]
            for side, dimension in enumerate(TRANSPORT):
                columns[dimension] = [self._port(*spans[side]) for spans in chosen]
        return columns

    def _with_one_protocol(self, own: _Ports, others: Sequence[_Ports]) -> _Ports:
        if _has_one_protocol(own):
            return own
        low, high = own[0]
        donor = self._random.choice(others)
        if _has_one_protocol(donor) and low <= donor[0][0] <= high:
            return donor
        start = min(max(low, self._random.choice(PORT_PROTOCOLS) << PORT_BITS), high & ~ANY_PORT)
        return ((start, start | ANY_PORT),) * 2

    def _between(self, low: int, high: int) -> int:
        """Draw a number from the interval, more quickly than randint."""
        return low + ((high - low + 1) * self._random.getrandbits(32) >> 32)

    def _port(self, low: int, high: int) -> int:
        return low if low == high else low & ~ANY_PORT | port_key(self._between(low & 0xFFFF, high & 0xFFFF))

    def weights(self, exits: Sequence[float] | Weights, passing: float) -> Weights:
        """Weigh each packet, for traffic in which `exits` end at the rules and `passing` match nothing."""
        misses = len(self.ends_at) - self._copies.sum()
        return np.append(np.asarray(exits, float) / self._copies, passing / misses)[self.ends_at]

    def rank_span(self, dimension: int, span: Range) -> Range:
        """Return the ranks in the interval, with the end excluded."""
        values = self._values[dimension]
        return bisect_left(values, span[0]), bisect_right(values, span[1])

    def passes(self, box: Box, packets: Indices, passed: Box | None = None) -> NDArray[np.bool_]:
        """Tell which of the packets pass the box. If `passed` is given, all are known to lie in it."""
        passing = None
        for dimension, values in enumerate(self._values):
            low, high = span = box[dimension]
            if (values[0] < low or high < values[-1]) and not (passed and passed[dimension] == span):
                start, end = bisect_left(values, low), bisect_right(values, high)
                # Below the start, the difference wraps round to a huge number.
                fits = (self.ranks[dimension].take(packets) - start).view(np.uint32) < end - start
                passing = fits if passing is None else passing & fits
        return np.ones(len(packets), np.bool_) if passing is None else passing

    def entering(self, level: Level, weights: Weights) -> dict[Guard, float]:
        """Return how much of the traffic passes each guard."""
        shape, guards = shape_of(level), list(guards_in(level))
        if self._walk is None or self._walk.shape != shape:
            inside = self._inside(level, rules_in(level))
            owners = np.repeat(np.arange(len(inside), dtype=np.int32), list(map(len, inside)))
            self._walk = _Walk(shape, np.concatenate(inside, dtype=np.int32), owners)
        sums = np.bincount(self._walk.owners, weights[self._walk.packets], len(guards))
        return dict(zip(guards, sums.tolist(), strict=True))

    def _inside(self, level: Level, order: list[int]) -> list[Indices]:
        """Return the packets that pass each guard, in the order of `guards_in`."""
        place = np.full(len(order) + 1, len(order))
        place[order] = np.arange(len(order))
        ends, found = place[self.ends_at], []

        def walk(items: Level, packets: Indices, start: int, passed: Box | None) -> int:
            for item in items:
                if isinstance(item, int):
                    start += 1
                    continue
                inside = packets.compress(self.passes(item.box, packets, passed))
                found.append(inside.compress(ends.take(inside) >= start))
                start = walk(item.items, found[-1], start, item.box)
            return start

        walk(level, self.everyone, 0, None)
        return found


def _has_one_protocol(transport: _Ports) -> bool:
    return transport[0][0] ^ transport[0][1] <= ANY_PORT
