"""What a tree costs, in the rules and guards that packets are tested against. Called chains are not counted."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from reorderd.indexing.guards.boxes import overlap
from reorderd.indexing.tree import Guard, Level, continuation_of, stage_of


class Load(NamedTuple):
    """Traffic through a tree, whether predicted or counted."""

    packets: float
    exits: Sequence[float]
    """For each rule, the packets that leave the chain there."""
    entering: Mapping[Guard, float]
    """For each guard, the packets that pass it."""


def evaluations(level: Level, load: Load) -> float:
    return _walk(level, load, load.packets, has_tail=False)[0]


def _walk(level: Level, load: Load, reach: float, *, has_tail: bool) -> tuple[float, float]:
    """Return the tests that are made in a level, and the packets that no rule of it took."""
    tests = gone_by_goto = 0.0
    tails = has_tail or continuation_of(level) is not None
    for item in level:
        tests += reach
        if isinstance(item, int):
            reach = max(0.0, reach - load.exits[item])
        elif item.is_continuation:
            more, left = _walk(item.items, load, reach + gone_by_goto, has_tail=False)
            return tests + more, left
        elif entering := min(reach, load.entering[item]):
            more, left = _walk(item.items, load, entering, has_tail=tails and item.goto)
            tests += more
            reach -= entering if item.goto else entering - left
            gone_by_goto += left if item.goto else 0.0
    return tests + reach * has_tail, reach + gone_by_goto


def worst_case(level: Level, *, has_tail: bool = False) -> int:
    """Return the most tests that a packet can take, whatever the rules match or rewrite."""
    stage, continuation = stage_of(level), continuation_of(level)
    tails = has_tail or continuation is not None
    worst = 0
    returning: list[tuple[Guard, int]] = []
    for position, item in enumerate(stage, 1):
        if isinstance(item, Guard):
            inside = worst_case(item.items, has_tail=tails and item.goto)
            if item.goto:
                worst = max(worst, position + _most_at_once(returning, item) + inside)
            else:
                returning.append((item, inside))
    worst = max(worst, len(stage) + _most_at_once(returning) + tails)
    return worst + (worst_case(continuation.items) if continuation else 0)


def _most_at_once(guards: Sequence[tuple[Guard, int]], last: Guard | None = None) -> int:
    """Bound the summed costs of the guards that one packet passes, if it also passes `last`.

    Each guard is charged to the dimension that it narrows most, where a packet has just one value.
    """
    steps: dict[int, list[tuple[int, int]]] = {}
    for guard, cost in guards:
        if last is None or overlap(guard.box, last.box):
            dimension = min(range(len(guard.box)), key=lambda d: _crowd(guard, d, guards))
            low, high = guard.box[dimension]
            steps.setdefault(dimension, []).extend([(low, cost), (high + 1, -cost)])
    return sum(max(accumulate(change for _, change in sorted(changes))) for changes in steps.values())


def _crowd(guard: Guard, dimension: int, guards: Sequence[tuple[Guard, int]]) -> int:
    low, high = guard.box[dimension]
    return sum(other.box[dimension][0] <= high and low <= other.box[dimension][1] for other, _ in guards)
