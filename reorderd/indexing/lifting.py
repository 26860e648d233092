"""Moving busy rules up, out of their guards' chains. How deep one lies shows only once the tree is in order."""

import heapq
from typing import NamedTuple

from reorderd.indexing.cost import Load
from reorderd.indexing.problem import Problem
from reorderd.indexing.tree import Guard, Level, rules_in
from reorderd.ordering.bitsets import bitset

_BUSIEST = 100
_TESTS_PER_GUARD = 2  # A packet that passes a guard on its way also spends tests behind it.


class _Part(NamedTuple):
    rules: int
    exits: float


class _Step(NamedTuple):
    level: Level
    position: int
    reach: float


def lift_busy_rules(problem: Problem, tree: Level, load: Load) -> None:
    """A lifted rule stands just ahead of the guard that it left, so the levels need ordering again."""
    usual = min(load.exits)
    busy = [rule for rule, exits in enumerate(load.exits) if exits > 2 * usual]
    lifter = _Lifter(problem, load)
    for rule in heapq.nlargest(_BUSIEST, busy, key=load.exits.__getitem__):
        lifter.lift(tree, rule)


class _Lifter:
    def __init__(self, problem: Problem, load: Load) -> None:
        self._problem, self._load = problem, load
        self._parts: dict[Guard, _Part] = {}

    def _part(self, item: int | Guard) -> _Part:
        if isinstance(item, int):
            return _Part(1 << item, self._load.exits[item])
        if item not in self._parts:
            rules = rules_in(item.items)
            self._parts[item] = _Part(bitset(rules), sum(map(self._load.exits.__getitem__, rules)))
        return self._parts[item]

    def _holds(self, item: int | Guard, rules: int) -> bool:
        return bool(rules >> item & 1 if isinstance(item, int) else self._part(item).rules & rules)

    def _path(self, level: Level, rule: int) -> list[_Step]:
        """From the chain itself or from a rest, which no rule leaves."""
        path, reach, bit = list[_Step](), self._load.packets, 1 << rule
        while True:
            at = next(
                at
                for at, item in enumerate(level)
                if item == rule or (isinstance(item, Guard) and self._holds(item, bit))
            )
            path.append(_Step(level, at, reach))
            if isinstance(item := level[at], int):
                return path
            level, reach, path = item.items, self._load.entering[item], [] if item.is_rest else path

    def lift(self, tree: Level, rule: int) -> None:
        *above, own = self._path(tree, rule)
        needs, exits = self._problem.dag.parents[rule], self._load.exits[rule]
        if any(self._holds(item, needs) for item in own.level[: own.position]):
            return
        tests, best_gain, best, left = _tests(own.level[: own.position]), 0.0, None, []
        for step in reversed(above):
            guard, ahead = step.level[step.position], step.level[: step.position]
            assert isinstance(guard, Guard)
            left.append(guard)
            start = next((at + 1 for at in reversed(range(len(ahead))) if self._holds(ahead[at], needs)), 0)
            tests += 1 + _tests(ahead[start:])
            others = step.reach - exits - sum(self._part(item).exits for item in ahead[:start])
            if (gain := exits * tests - others) > best_gain:
                best_gain, best = gain, (step, list(left))
            if start:
                break
        if best and all(self._can_spare(guard, rule) for guard in best[1]):
            del own.level[own.position]
            best[0].level.insert(best[0].position, rule)
            for guard in best[1]:
                part = self._part(guard)
                self._parts[guard] = _Part(part.rules & ~(1 << rule), part.exits - exits)

    def _can_spare(self, guard: Guard, rule: int) -> bool:
        """The rule may be the one that drops the same fragments as the guard."""
        others = [other for other in rules_in(guard.items) if other != rule]
        return bool(others) and self._problem.allows(guard.box, others)


def _tests(items: Level) -> int:
    return sum(1 if isinstance(item, int) else _TESTS_PER_GUARD for item in items)
