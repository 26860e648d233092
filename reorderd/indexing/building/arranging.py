"""Putting each level of a tree in order, with the chosen algorithm and under the chain's DAG."""

import math
from collections.abc import Callable, Collection, Sequence, Set
from dataclasses import dataclass, replace

import numpy as np

from reorderd.indexing.building.sinking import Slot, with_rules_sunk
from reorderd.indexing.cost import Load
from reorderd.indexing.guards.boxes import Box, overlap
from reorderd.indexing.tree import Guard, Level, box_of, choose_gotos, need_not_return, rules_in, stage_of
from reorderd.ordering.bitsets import bitset, member_array, union
from reorderd.ordering.dag import Dag

Algorithm = Callable[[Dag, Sequence[float]], list[int]]
_MAX_OPTIONAL_GOTO_LEVEL = 400
_TESTS_PER_HALVING = 1.0


@dataclass
class Arranger:
    parents: Sequence[int]
    """The DAG, by flat position."""
    boxes: Sequence[Box]
    returns_or_gotos: Set[int]
    algorithm: Algorithm
    load: Load
    threshold: float = 0.0
    """The share of a level's cost that a new order must save, where the level is in a valid order already."""
    may_hide: Callable[[Guard, int], bool] | None = None
    """If given, rules move behind the guards of their level where that pays."""

    def arranged(self, level: Level) -> tuple[Level, Load]:
        """Return a copy in a better order, and the load through that copy."""
        self._owner = np.zeros(len(self.boxes), np.intp)
        self._entering = dict(self.load.entering)
        tree = self._level(level, self.load.packets, outermost=True, independent=False)
        choose_gotos(tree, self.boxes)
        return tree, self.load._replace(entering=self._entering)

    def _level(self, level: Level, reach: float, *, outermost: bool, independent: bool) -> Level:
        stage = stage_of(level)
        contents = [[item] if isinstance(item, int) else rules_in(item.items) for item in stage]
        parents, independent = ([0] * len(stage), True) if independent else self._dependencies(contents)
        gotos = not outermost or len(stage) < len(level)
        ordered = self._sunk(stage, contents, parents, self._order(stage, contents, list(parents), reach, gotos), reach)
        items: Level = []
        for item in [*ordered, *level[len(stage) :]]:
            if isinstance(item, Guard):
                entering, apart = self._entering.pop(item), independent and not item.is_continuation
                item = replace(
                    item, items=self._level(item.items, entering, outermost=item.is_continuation, independent=apart)
                )
                self._entering[item] = entering
            items.append(item)
        return items

    def _sunk(
        self, stage: Level, contents: list[list[int]], parents: list[int], order: list[int], reach: float
    ) -> Level:
        guards = {at: item for at, item in enumerate(stage) if isinstance(item, Guard)}
        # A guard that holds a RETURN has to stay behind all that overlaps it.
        if not self.may_hide or not guards or any(not self.returns_or_gotos.isdisjoint(contents[at]) for at in guards):
            return [stage[at] for at in order]
        exits, entering = self.load.exits, {at: self._entering[guard] for at, guard in guards.items()}
        slots = [
            Slot(stage[at], 1 << at, parents[at], sum(map(exits.__getitem__, contents[at])), entering.get(at, 0.0))
            for at in order
        ]
        slots = with_rules_sunk(slots, reach, self.boxes, self.may_hide)
        self._entering.update((slot.item, slot.entering) for slot in slots if isinstance(slot.item, Guard))
        return [slot.item for slot in slots]

    def _dependencies(self, contents: list[list[int]]) -> tuple[list[int], bool]:
        """Return the DAG of the items, and whether there is no edge at all, not even within one of them."""
        level = bitset(rule for rules in contents for rule in rules)
        needs = [union(map(self.parents.__getitem__, rules)) & level for rules in contents]
        if not any(needs):
            return needs, True
        for item, rules in enumerate(contents):
            self._owner[rules] = item
        known = {rules: bitset(self._owner[member_array(rules)].tolist()) for rules in set(needs)}
        return [known[rules] & ~(1 << item) for item, rules in enumerate(needs)], False

    def _order(
        self, stage: Level, contents: list[list[int]], parents: list[int], reach: float, gotos: bool
    ) -> list[int]:
        exits = [sum(map(self.load.exits.__getitem__, rules)) for rules in contents]
        if not any(parents) and all(isinstance(item, int) for item in stage) and not self.threshold:
            return sorted(range(len(stage)), key=lambda at: -exits[at])
        guards = {at: item for at, item in enumerate(stage) if isinstance(item, Guard)} if gotos else {}
        # A guard that holds a RETURN has to be a goto. Any other gains by being one.
        bound = [at for at in guards if any(rule in self.returns_or_gotos for rule in contents[at])]
        for at in bound:
            parents[at] |= self._overlapping(stage, at)
        present = Dag(parents).nearest_order(range(len(stage)))
        lengths = [self._length(*item, reach) for item in zip(stage, contents, exits, strict=True)]
        rewards = [count / length for count, length in zip(exits, lengths, strict=True)]
        orders = [self._solve(Dag(parents, present), stage, rewards, bound)]
        if len(bound) < len(guards) and len(stage) <= _MAX_OPTIONAL_GOTO_LEVEL:
            dag, chosen = self._with_more_gotos(stage, Dag(parents, present), guards)
            orders.append(self._solve(dag, stage, rewards, chosen))

        def cost(order: list[int]) -> float:
            items, tests, left = [stage[at] for at in order], 0.0, reach
            for position, at in enumerate(order):
                away = at in guards and need_not_return(items, position, self.boxes)
                tests += left * (1 if away else lengths[at])
                left -= self.load.entering[guards[at]] if away else exits[at]
            return tests

        best = min(orders, key=cost) if len(orders) > 1 else orders[0]
        return best if best == present or cost(best) < cost(present) * (1 - self.threshold) - 1e-9 else present

    def _length(self, item: int | Guard, rules: list[int], exits: float, reach: float) -> float:
        """Estimate the tests that an item costs a packet which goes on behind it."""
        if isinstance(item, int) or reach <= exits:
            return 1.0
        in_vain = max(0.0, self.load.entering[item] - exits) / (reach - exits)
        return 1 + in_vain * _TESTS_PER_HALVING * math.log2(2 + len(rules))

    def _solve(self, dag: Dag, stage: Level, rewards: list[float], gotos: Collection[int]) -> list[int]:
        weights = [
            self.load.entering[item] if isinstance(item, Guard) and at in gotos else rewards[at]
            for at, item in enumerate(stage)
        ]
        if any(dag.parents):
            return self.algorithm(dag, weights)
        return sorted(dag.order, key=lambda at: -weights[at])  # Where every algorithm would end up.

    def _overlapping(self, stage: Level, position: int) -> int:
        box = box_of(stage[position], self.boxes)
        return bitset(at for at, item in enumerate(stage) if at != position and overlap(box, box_of(item, self.boxes)))

    def _with_more_gotos(self, stage: Level, dag: Dag, guards: dict[int, Guard]) -> tuple[Dag, list[int]]:
        """Put all that overlaps a guard ahead of it, for the busiest guards first and as far as the DAG allows."""
        parents, ancestors, chosen = list(dag.parents), list(dag.ancestors), []
        for at in sorted(guards, key=lambda at: -self.load.entering[guards[at]]):
            ahead = self._overlapping(stage, at)
            needs = ahead | union(ancestors[other] for other in member_array(ahead).tolist())
            if not needs >> at & 1:
                chosen.append(at)
                parents[at] |= ahead
                ancestors = [
                    its | needs if other == at or its >> at & 1 else its for other, its in enumerate(ancestors)
                ]
        return Dag(parents, Dag(parents).nearest_order(dag.order)), chosen
