"""Bringing a tree within its budget of guards, by removing the one that is missed least, again and again.

A guard's worth depends on the others. Once the guard above it or below it has gone, it saves more than it did.
"""

import heapq
from dataclasses import dataclass, field

from reorderd.indexing.cost import Load
from reorderd.indexing.tree import Guard, Level, only

_NEAR_ENOUGH = 0.05
_NEXT_TO_NOTHING = 0.01


@dataclass(eq=False, slots=True)
class _Item:
    """A rule, a guard or the chain itself, as the traffic sees it."""

    guard: Guard | None
    parent: "_Item | None"
    entering: float
    exits: float = 0.0
    goto: bool = False
    items: list["_Item"] = field(default_factory=list)


def _worth(item: _Item, parent: _Item) -> float:
    """Return the tests that it would cost to put the guard's items in its place."""
    position, reach = 0, parent.entering
    while (ahead := parent.items[position]) is not item:
        position, reach = position + 1, reach - (ahead.entering if ahead.goto else ahead.exits)
    entering = min(item.entering, max(0.0, reach))
    # Without the goto, the packets that nothing takes go on through the level.
    left = entering - sum(each.entering if each.goto else each.exits for each in item.items) if item.goto else 0.0
    return (reach - entering) * len(item.items) - reach + max(0.0, left) * (len(parent.items) - position - 1)


def within_budget(tree: Level, load: Load, rules_per_guard: int) -> Level:
    """Remove guards until there is one for that many hidden rules. The tree is in order, and has its gotos."""
    root, guards = _Item(None, None, load.packets), list[_Item]()

    def read(level: Level, parent: _Item) -> None:
        for item in level:
            if isinstance(item, int):
                parent.items.append(_Item(None, parent, 0.0, load.exits[item]))
            else:
                guards.append(_Item(item, parent, load.entering[item], goto=item.goto))
                parent.items.append(guards[-1])
                read(item.items, guards[-1])
            parent.exits += parent.items[-1].exits

    read(tree, root)
    count, hidden = len(guards), sum(map(_rules_in_the_open, guards))

    def price(item: _Item) -> float:
        """Return its worth for each guard of the budget that it frees. Rules in the open do not pay for guards."""
        worth = _worth(item, item.parent or root)
        freed = 1 - _rules_in_the_open(item) / rules_per_guard if item.parent is root else 1
        return worth if worth < 0 else worth / max(freed, _NEXT_TO_NOTHING)

    queue = [(price(item), at) for at, item in enumerate(guards) if item.guard and not item.guard.is_continuation]
    heapq.heapify(queue)
    gone = set()
    while queue and (count * rules_per_guard > hidden or queue[0][0] < 0):
        expected, at = heapq.heappop(queue)
        item = guards[at]
        parent = item.parent or root
        if (worth := price(item)) > expected + abs(expected) * _NEAR_ENOUGH:
            heapq.heappush(queue, (worth, at))
            continue
        for each in item.items:
            each.parent, each.goto = parent, each.goto and item.goto
        position = parent.items.index(item)
        parent.items[position : position + 1] = item.items
        gone.add(item.guard)
        count, hidden = count - 1, hidden - _rules_in_the_open(item) * (parent is root)
    return only(tree, lambda guard: guard not in gone and count * rules_per_guard <= hidden)


def _rules_in_the_open(item: _Item) -> int:
    return sum(not each.guard for each in item.items)
