"""Building a chain's tree. Its goals, in this order:

- The tree's flat order obeys the DAG, and each guard passes every packet that its rules act on.
- The packets that the counters have seen take no more tests than in the best flat order.
- Other packets take few tests too, since traffic shifts and floods come. Guards are few.

Busy rules go in front. The others are put behind guards (`grouping`), the weakest guards are removed (`pruning`), and
each level is put in order (`arranging`). If that fails the second goal, more rules go in front.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from reorderd.indexing.building.grouping import Grouper, LevelLimits
from reorderd.indexing.building.nft_validation import quick_to_validate
from reorderd.indexing.building.packet_sample import Indices
from reorderd.indexing.building.problem import USUAL_HITS, Problem
from reorderd.indexing.building.pruning import within_budget
from reorderd.indexing.tree import Guard, Level, count_guards, depth_of, hidden_in, rules_in
from reorderd.ordering.bitsets import bitset, members
from reorderd.ordering.dag import access_cost

RULES_PER_GUARD = 8
"""Every chain slows other iptables commands down, so a guard must have this many rules on average."""
MAX_STAGE_DEPTH = 6
"""A seventh level saves next to nothing, and the user's own chains need depth too."""
MANY_RETURNS_OR_GOTOS = 16
"""Fewer RETURNs and gotos than this cost less in the open than a continuation and its tails do."""
_AFFORDABLE_RULES = 5000  # To build again and again.
_TOLERANCE = 1.03  # The promise is 5%, and the sample needs a margin.
_IDLE_SHARE = 0.002  # Of the hits. Below it, a rule in front is there only because a busy one needs it.
_IDLE_COST = 1.5  # Behind guards, n such rules take about this many times the root of n tests.
_HITS = (USUAL_HITS, 0.65, 0.8, 0.9999)  # Ever more regard for the counted packets, until they lose nothing.


def best_tree(problem: Problem, depth: int) -> Level | None:
    """Build a tree. Return None if every tree would cost the counted packets more than the best flat order does."""
    builder = _Builder(problem)
    if not any(problem.exits):
        return problem.shaped(builder.build(depth, []), new=True)
    allowed = access_cost(problem.best_flat_order, problem.exits) * _TOLERANCE
    found: list[Level] = []
    for attempt, (front, affordable) in enumerate(_front_choices(problem)):
        if found and not affordable:
            break
        unordered = builder.build(depth, front)
        for hits in _HITS:
            tree = problem.shaped(unordered, hits, new=True)
            if problem.cost(tree, problem.exits, 0) <= allowed:
                if not attempt and hits == USUAL_HITS:
                    return tree
                found.append(tree)  # At the other packets' expense, so other rules in front may do better.
                break
    return min(found, key=problem.blended_cost, default=None)


def _front_choices(problem: Problem) -> Iterator[tuple[list[int], bool]]:
    """Yield sets of busy rules to keep in front, with all that they need: the likeliest first, and then ever more.

    Each comes with whether it is cheap enough to try for the mere chance of a better tree.
    """
    flat = problem.best_flat_order
    shares = np.array(problem.exits)[flat] / sum(problem.exits)
    idle = np.append(0, np.cumsum(shares < _IDLE_SHARE))
    # The idle rules that a busy one needs ahead of it get guards of their own.
    lengths = np.arange(len(flat) + 1) - idle + np.minimum(idle, _IDLE_COST * np.sqrt(idle))
    in_front, behind = np.append(0, np.cumsum(shares * lengths[1:])), np.append(1, 1 - np.cumsum(shares))

    def best_start(hits: float, tree_cost: float) -> list[int]:
        # Each rule in front spares its own packets the tree, and costs all others a test.
        return flat[: np.argmin(in_front + behind * (lengths + tree_cost) + (1 - hits) / hits * lengths)]

    yield best_start(USUAL_HITS, 10), True
    busiest = sorted(flat, key=lambda rule: -problem.exits[rule])
    for count in range(1, min(8, _AFFORDABLE_RULES // len(flat)) + 1):
        yield members(problem.dag.with_ancestors(busiest[:count])), True
    for hits, tree_cost in ((0.85, 10), (0.999, 30), (0.9999, 150)):
        yield best_start(hits, tree_cost), False


class _Builder:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._grouper = problem, Grouper(problem)
        self._is_visible = problem.flags(problem.visible)

    def build(self, depth: int, front: Sequence[int]) -> Level:
        """Build a tree of at most that depth. The `front` rules go first, and must include all that they need."""
        problem, catch_all = self._problem, self._problem.catch_all
        end = len(problem.boxes) if catch_all is None else catch_all + 1
        in_front = problem.flags(front)
        rules = np.flatnonzero(~in_front[:end])
        packets = problem.sample.everyone[~in_front[problem.sample.ends_at]]
        may_continue = catch_all is not None and catch_all not in problem.visible and not in_front[catch_all]
        unreached = [rule for rule in range(end, len(problem.boxes)) if not in_front[rule]]
        tree = quick_to_validate(self._outermost(rules, packets, depth, may_continue=may_continue), problem.sizes)
        tree = [*self._front(np.flatnonzero(in_front), depth), *tree, *unreached]
        if not any(problem.exits) and count_guards(tree) * RULES_PER_GUARD <= len(hidden_in(tree)):
            return tree
        tree, load = problem.arranged(tree, problem.load(tree, *problem.blend_for_building()))
        return within_budget(tree, load, RULES_PER_GUARD)

    def _front(self, rules: Indices, depth: int) -> Level:
        exits = np.array(self._problem.exits)
        free = rules[(exits[rules] < _IDLE_SHARE * exits.sum()) & ~self._is_visible[rules]]
        return self._grouper.group(rules, free, self._problem.sample.everyone, LevelLimits(min(depth, MAX_STAGE_DEPTH)))

    def _outermost(self, rules: Indices, packets: Indices, depth: int, *, may_continue: bool = True) -> Level:
        """Build the level of the chain itself, or of a continuation."""
        free = rules[~self._is_visible[rules]]
        if may_continue and depth >= 2 and (level := self._with_continuation(rules, free, packets, depth)):
            return level
        return self._grouper.group(rules, free, packets, LevelLimits(min(depth, MAX_STAGE_DEPTH)))

    def _with_continuation(self, rules: Indices, free: Indices, packets: Indices, depth: int) -> Level | None:
        """Build a level whose guards hide RETURNs and gotos. Return None if too few of those would gain by it."""
        problem, dag, many = self._problem, self._problem.dag, MANY_RETURNS_OR_GOTOS
        head = dag.with_ancestors(np.setdiff1d(rules, free).tolist())
        to_hide = bitset(problem.returns_or_gotos.intersection(rules.tolist())) & ~head
        if to_hide.bit_count() < many:
            return None
        # A rule that stands behind many RETURNs would keep them all out of any guard.
        late = [rule for rule in rules.tolist() if (dag.ancestors[rule] & to_hide).bit_count() >= many]
        deferred = problem.flags([*late, int(rules[-1])])
        stage_depth = min(depth - 1 if len(late) < 4 * many else (depth + 1) // 2, MAX_STAGE_DEPTH)
        limits = LevelLimits(stage_depth, gotos=True, returns_or_gotos=True)
        stage = self._grouper.group(rules[~deferred[rules]], free[~deferred[free]], packets, limits)
        hidden = hidden_in(stage)
        if problem.returns_or_gotos.isdisjoint(hidden):
            return None
        in_the_open = bitset(item for item in stage if isinstance(item, int))
        left_over = members(in_the_open & ~head & ~dag.with_ancestors(hidden))
        if len(left_over) >= 2 * many:  # They get a second chance in the continuation.
            deferred[left_over] = True
            stage = [item for item in stage if isinstance(item, Guard) or not deferred[item]]
        arriving = packets[~problem.flags(rules_in(stage))[problem.sample.ends_at[packets]]]
        items = self._outermost(rules[deferred[rules]], arriving, depth - depth_of(stage) - 1)
        return [*stage, Guard(problem.space.everything, items, goto=True, is_continuation=True, gain=np.inf)]
