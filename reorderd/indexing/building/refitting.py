"""Fitting new rules into a tree that is there, which costs far less than building one.

Each new rule goes into the innermost guard that holds it. No guard is made or widened, and none changes its kind of
entry. Where that cannot give a valid order, there is no result, and the caller builds anew.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from reorderd.indexing.building.problem import Problem
from reorderd.indexing.guards.boxes import holds, overlap
from reorderd.indexing.tree import Guard, Level, continuation_of, guards_in, renumbered, rules_in


def carried_over(tree: Level, then: Sequence[str], now: Sequence[str], standing: Collection[str] = ()) -> Level:
    """Renumber an earlier tree of a chain. Rules that are gone are left out. Only `standing` names stay."""
    places: dict[str, list[int]] = defaultdict(list)
    for position in reversed(range(len(now))):
        places[now[position]].append(position)
    numbers = [places[spec].pop() if places.get(spec) else -1 for spec in then]
    tree = renumbered(tree, numbers)
    for guard in guards_in(tree):
        guard.name = guard.name if guard.name in standing else ""
        guard.items = [item for item in guard.items if item != -1]
    return [item for item in tree if item != -1]


def refitted(problem: Problem, tree: Level, loose: Iterable[int] = ()) -> Level | None:
    """Copy the tree, add the rules that it lacks, and place the `loose` ones of its outermost level anew."""
    loose = set(loose)
    tree = _without_empty_guards([item for item in tree if item not in loose])
    fitter = _Fitter(problem)
    for rule in sorted(set(range(len(problem.rules))).difference(rules_in(tree))):
        if not fitter.place(rule, tree, has_tail=False):
            return None
    order = rules_in(tree)
    return tree if not any(problem.dag.parents) or problem.dag.nearest_order(order) == order else None


def _without_empty_guards(level: Level) -> Level:
    items = (
        item if isinstance(item, int) else replace(item, items=_without_empty_guards(item.items)) for item in level
    )
    return [item for item in items if isinstance(item, int) or item.items or item.is_continuation]


class _Fitter:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._bounds: dict[Guard, tuple[int, int]] = {}
        """The lowest and the highest rule behind each guard."""

    def _holds_any(self, item: int | Guard, rules: int) -> bool:
        if isinstance(item, int):
            return bool(rules >> item & 1)
        if item not in self._bounds:
            inside = rules_in(item.items)
            self._bounds[item] = min(inside, default=0), max(inside, default=-1)
        first, last = self._bounds[item]
        if rules.bit_length() <= first or not rules & (1 << last + 1) - 1:
            return False
        return any(self._holds_any(inner, rules) for inner in item.items)

    def place(self, rule: int, level: Level, *, has_tail: bool) -> bool:
        """Put a rule into the level, or return False. Rules come in their flat order, so all it needs is there."""
        problem, needs = self._problem, self._problem.dag.parents[rule]
        box, tails = problem.space.box_of(problem.rules[rule]), has_tail or continuation_of(level) is not None
        last_needed = next(
            (at for at in reversed(range(len(level))) if needs and self._holds_any(level[at], needs)), -1
        )
        for guard in level[max(0, last_needed) :] if rule not in problem.visible else ():
            if isinstance(guard, Guard) and holds(guard.box, box):
                goes_on = tails and guard.goto
                may_enter = goes_on or rule not in problem.returns_or_gotos
                if may_enter and self.place(rule, guard.items, has_tail=goes_on and not guard.is_continuation):
                    if guard in self._bounds:
                        self._bounds[guard] = min(self._bounds[guard][0], rule), max(self._bounds[guard][1], rule)
                    return True
        ahead = (item for item in level[: last_needed + 1] if isinstance(item, Guard))
        if any(guard.goto and not guard.is_continuation and overlap(guard.box, box) for guard in ahead):
            return False
        # No packet gets behind the continuation, so only a rule that follows the catch-all may stand there.
        if (
            (continuation := continuation_of(level))
            and level.index(continuation) <= last_needed
            and not needs >> (problem.catch_all or 0) & 1
        ):
            return False
        level.insert(last_needed + 1, rule)
        return True
