"""A chain's lookalikes, which are different rules that `iptables -D` may take for each other.

`-D` removes the first one that it sees. For that to be the rule that it would remove from the administrator's chain,
lookalikes keep their order, and an index does not hide one while a later one stays in sight.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

from reorderd.indexing.building.builder import best_tree
from reorderd.indexing.building.problem import Problem
from reorderd.indexing.tree import Level
from reorderd.ordering.bitsets import bitset, members
from reorderd.rules.meaning.delete_comparison import PLAIN, Look
from reorderd.rules.meaning.lookalikes import appearances
from reorderd.rules.meaning.summary import Meaning

IN_SIGHT = "iptables cannot tell it from a later rule, which `-D` would delete instead if this one were hidden"
_SPARING_BUILDS = 3


def _groups(rules: Sequence[Meaning]) -> list[list[tuple[int, Hashable]]]:
    """Group the rules that compare equal. Each comes as its position, and what iptables overlooks in it."""
    if all(rule.looks is PLAIN for rule in rules):
        return []
    # Few rules of a list share an address, and only those are worth a closer look.
    first_looks: dict[Hashable, Look] = {}
    shared = {look[:2] for rule in rules for look in rule.looks if first_looks.setdefault(look[:2], look) != look}
    groups = defaultdict(list)
    for position, rule in enumerate(rules if shared else ()):
        if any(look[:2] in shared for look in rule.looks):
            for compared, overlooked in appearances(rule):
                groups[compared].append((position, overlooked))
    return [group for group in groups.values() if len({overlooked for _, overlooked in group}) > 1]


def earlier_lookalikes(rules: Sequence[Meaning]) -> Iterator[tuple[int, int]]:
    """Yield a rule's position with a bitset of lookalikes that stand ahead of it. A rule may come more than once."""
    for group in _groups(rules):
        ahead: dict[Hashable, int] = defaultdict(int)
        for position, overlooked in group:
            found = 0
            for kind, holders in ahead.items():
                found |= holders if kind != overlooked else 0
            if found := found & (1 << position) - 1:  # A line with several addresses can be in a group twice.
                yield position, found
            ahead[overlooked] |= 1 << position


def wrongly_hidden(rules: Sequence[Meaning], tree: Level) -> list[int]:
    """Return the hidden rules that have a later lookalike in sight, which plain `-D` would remove in their place."""
    in_sight, needed = {item for item in tree if isinstance(item, int)}, 0
    for position, earlier in earlier_lookalikes(rules):
        if position in in_sight:
            needed |= earlier
    return members(needed & ~bitset(in_sight)) if needed else []


def tree_safe_for_deletes(problem: Problem, depth: int) -> Level | None:
    """Build the best tree that has no wrongly hidden rule. Most lookalikes can be hidden together, and are."""
    for _ in range(_SPARING_BUILDS):
        tree = best_tree(problem, depth)
        if tree is None or not (wrong := wrongly_hidden(problem.rules, tree)):
            return tree
        problem.visible = dict.fromkeys(wrong, IN_SIGHT) | dict(problem.visible)
    followed = (position for _, earlier in earlier_lookalikes(problem.rules) for position in members(earlier))
    problem.visible = dict.fromkeys(followed, IN_SIGHT) | dict(problem.visible)
    return best_tree(problem, depth)
