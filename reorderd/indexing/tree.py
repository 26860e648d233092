"""An indexed chain as a tree. A flat order is a tree without guards. These words are used throughout `indexing`:

    level    what one chain holds: rules, by their position in the flat chain, and guards
    leaver   a RETURN or a goto of the user's, which would mean something else in a chain that was entered by a jump
    seal     the first rule that takes every packet out of the chain, such as a last `-j DROP`
    rest     a guard without a test, entered by a goto. Its chain holds the end of the user's chain, with the seal
    stage    the items of a level that stand ahead of its rest, or all of them if it has none
    tail     the goto to the rest that ends the chain of each goto in such a stage

A guard is entered by a goto when no packet that passes it could match anything behind it in its level, since such a
packet need not come back. In the user's own chain that would skip later appends, unless the chain ends in a rest, which
no packet gets through. Only a chain with a tail can hold a leaver.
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
    """A tree without guards."""
    return list(order)


def rules_in(level: Level) -> list[int]:
    """In the flat order that the tree stands for."""
    rules: list[int] = []
    for item in level:
        if isinstance(item, int):
            rules.append(item)
        else:
            rules += rules_in(item.items)
    return rules


def guards_in(level: Level) -> Iterator[Guard]:
    """Each guard before those behind it."""
    waiting = [item for item in reversed(level) if not isinstance(item, int)]
    while waiting:
        yield (guard := waiting.pop())
        waiting += [item for item in reversed(guard.items) if not isinstance(item, int)]


def count_guards(level: Level) -> int:
    return sum(1 for _ in guards_in(level))


def shape_of(level: Level) -> list[object]:
    """For comparing trees."""
    return [item if isinstance(item, int) else (item.box, item.goto, shape_of(item.items)) for item in level]


def hidden_in(level: Level) -> list[int]:
    return rules_in([item for item in level if isinstance(item, Guard)])


def continuation_of(level: Level) -> Guard | None:
    return next((item for item in reversed(level) if isinstance(item, Guard) and item.is_continuation), None)


def depth_of(level: Level, below_tail: int = 0) -> int:
    """The most guard chains on one path, as nf_tables counts them: gotos included."""
    if continuation := continuation_of(level):
        below_tail = 1 + depth_of(continuation.items)
    guards = (item for item in level if isinstance(item, Guard) and not item.is_continuation)
    return max([below_tail, *(1 + depth_of(guard.items, below_tail * guard.goto) for guard in guards)])


def only(level: Level, wanted: Callable[[Guard], bool]) -> Level:
    """A copy in which every other guard's items stand in its place."""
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
    """The items ahead of the rest, or all if there is none."""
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
