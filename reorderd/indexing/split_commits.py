"""Getting from one tree to another in small commits, where one would not fit a batch.

Each step leaves an index like any other, so a kill or another writer in between does no harm. Guards go from the
outside in, the flat chain is reordered, and the new guards come from the inside out.
"""

from collections.abc import Iterator, Sequence

from reorderd.indexing.guards.boxes import Box
from reorderd.indexing.tree import Guard, Level, choose_gotos, continuation_of, only


def _inside_out(level: Level) -> Iterator[Guard]:
    """Yield each guard after those in its chain. The continuation comes first, since hidden RETURNs rely on it."""
    if continuation := continuation_of(level):
        yield from _inside_out(continuation.items)
        yield continuation
    for item in level:
        if isinstance(item, Guard) and not item.is_continuation:
            yield from _inside_out(item.items)
            yield item


def _portions(guards: Sequence[Guard], entries: int) -> Iterator[int]:
    """Yield the counts of guards at which a step ends. Each step moves about that many entries, or one chain's."""
    load = 0
    for done, guard in enumerate(guards):
        if load and load + len(guard.items) + 3 > entries:
            yield done
            load = 0
        load += len(guard.items) + 3
    if guards:
        yield len(guards)


def _with(tree: Level, guards: Sequence[Guard], boxes: Sequence[Box]) -> Level:
    part = only(tree, set(guards).__contains__)
    choose_gotos(part, boxes)
    return part


def taking_apart(tree: Level, boxes: Sequence[Box], entries: int) -> Iterator[Level]:
    guards = list(_inside_out(tree))[::-1]
    return (_with(tree, guards[done:], boxes) for done in _portions(guards, entries))


def putting_together(tree: Level, boxes: Sequence[Box], entries: int) -> Iterator[Level]:
    """Yield ever larger parts of the tree, starting from its own flat order."""
    guards = list(_inside_out(tree))
    return (_with(tree, guards[:done], boxes) for done in _portions(guards, entries))
