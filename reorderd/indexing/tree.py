"""An indexed chain as a tree. A flat order is a tree without guards. This index of LIST shows the words in use:

    -A LIST -s 10.1.0.0/16 -g RD-a   a *guard*. The rules and guards of one chain are a *level*
    -A LIST -g RD-c                  the *continuation*, a guard without a test. What stands ahead of it is the *stage*
    -A RD-a -s 10.1.2.3 -j RETURN    a *hidden* rule. A level holds it as its position in the flat chain
    -A RD-a -g RD-c                  a *tail*, which takes the packets that matched nothing here on to the continuation
    -A RD-c -j DROP                  the *catch-all*: the first rule that takes every packet out of the chain

A guard is a goto when no packet that passes it could match anything behind it in its level, since such a packet need
not come back. In the user's own chain a goto would skip rules that are appended later, unless that chain has a
continuation, which no packet gets through. A RETURN or goto of the user's must still leave the user's chain, so it can
be hidden only in a chain that has a tail.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from reorderd.indexing.guards.boxes import Box, overlap

KERNEL_LIMIT = 15
"""The chains that nf_tables allows below a built-in one."""


@dataclass(eq=False)
class Guard:
    box: Box
    items: "Level"
    goto: bool = False
    is_continuation: bool = False
    name: str = ""
    """Of its chain. Empty until that is made."""
    gain: float = 0.0
    """The builder's estimate of the tests that it saves."""


Level = list[int | Guard]


def flat(order: Iterable[int]) -> Level:
    """Return the tree without guards that has this order."""
    return list(order)


def rules_in(level: Level) -> list[int]:
    """Return all rules, in the flat order that the tree stands for."""
    rules: list[int] = []
    for item in level:
        if isinstance(item, int):
            rules.append(item)
        else:
            rules += rules_in(item.items)
    return rules


def guards_in(level: Level) -> Iterator[Guard]:
    """Yield all guards, each before those in its chain."""
    waiting = [item for item in reversed(level) if not isinstance(item, int)]
    while waiting:
        yield (guard := waiting.pop())
        waiting += [item for item in reversed(guard.items) if not isinstance(item, int)]


def count_guards(level: Level) -> int:
    return sum(1 for _ in guards_in(level))


def shape_of(level: Level) -> list[object]:
    """Return a value that is equal for two trees with the same guards, gotos and order."""
    return [item if isinstance(item, int) else (item.box, item.goto, shape_of(item.items)) for item in level]


def hidden_in(level: Level) -> list[int]:
    return rules_in([item for item in level if isinstance(item, Guard)])


def continuation_of(level: Level) -> Guard | None:
    return next((item for item in reversed(level) if isinstance(item, Guard) and item.is_continuation), None)


def depth_of(level: Level, below_tail: int = 0) -> int:
    """Count the guard chains on the longest path, as nf_tables does: gotos included."""
    if continuation := continuation_of(level):
        below_tail = 1 + depth_of(continuation.items)
    guards = (item for item in level if isinstance(item, Guard) and not item.is_continuation)
    return max([below_tail, *(1 + depth_of(guard.items, below_tail * guard.goto) for guard in guards)])


def only(level: Level, wanted: Callable[[Guard], bool]) -> Level:
    """Copy the tree with only the wanted guards. Every other guard's items stand in its place."""
    items: Level = []
    for item in level:
        if isinstance(item, int):
            items.append(item)
        elif wanted(item):
            items.append(replace(item, items=only(item.items, wanted)))
        else:
            items += only(item.items, wanted)
    return items


def renumbered(level: Level, numbers: Sequence[int]) -> Level:
    return [
        numbers[item] if isinstance(item, int) else replace(item, items=renumbered(item.items, numbers))
        for item in level
    ]


def box_of(item: int | Guard, boxes: Sequence[Box]) -> Box:
    return boxes[item] if isinstance(item, int) else item.box


def stage_of(level: Level) -> Level:
    """Return the items ahead of the continuation, or all if there is none."""
    continuation = continuation_of(level)
    return level[: level.index(continuation)] if continuation else level


def need_not_return(stage: Level, position: int, boxes: Sequence[Box]) -> bool:
    box = box_of(stage[position], boxes)
    return not any(overlap(box, box_of(later, boxes)) for later in stage[position + 1 :])


def choose_gotos(level: Level, boxes: Sequence[Box], *, outermost: bool = True) -> None:
    """Make a goto of every guard that can be one."""
    stage = stage_of(level)
    allowed = not outermost or len(stage) < len(level)
    for position, item in enumerate(level):
        if isinstance(item, Guard):
            item.goto = item.is_continuation or (
                allowed and position < len(stage) and need_not_return(stage, position, boxes)
            )
            choose_gotos(item.items, boxes, outermost=item.is_continuation)
