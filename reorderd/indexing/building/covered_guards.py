"""The guards that no packet passes in vain, because their rules match all of it. This serves estimates only."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from reorderd.indexing.guards.boxes import FIRST_FRAGMENT, Box
from reorderd.indexing.tree import Guard, Level, box_of, guards_in
from reorderd.rules.meaning.values import Range, of_ranges


def covered_guards(tree: Level, boxes: Sequence[Box], matches_its_box: Callable[[int], bool]) -> set[Guard]:
    covered: set[Guard] = set()
    for guard in reversed([guard for guard in guards_in(tree) if not guard.is_continuation]):
        items = [item for item in guard.items if isinstance(item, int) or item in covered]
        # The boxes alone mostly settle it, and are quicker to look at.
        if _cover(guard.box, [box_of(item, boxes) for item in items]):
            whole = [box_of(item, boxes) for item in items if isinstance(item, Guard) or matches_its_box(item)]
            if _cover(guard.box, whole):
                covered.add(guard)
    return covered


def _cover(box: Box, parts: list[Box]) -> bool:
    """Return True if the parts cover the box side by side, along one dimension."""
    slices: dict[int, list[Range]] = defaultdict(list)
    for part in set(parts):
        narrower = [at for at in range(len(box)) if part[at] != box[at] and at != FIRST_FRAGMENT]
        if not narrower:
            return True
        if len(narrower) == 1:
            slices[narrower[0]].append(part[narrower[0]])
    return any(of_ranges(spans).ranges == (box[dimension],) for dimension, spans in slices.items())
