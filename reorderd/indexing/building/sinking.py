"""Moving a rule down into a guard's chain, where the level is in order and both can have the earlier one's place.

In the open, the rule costs a test of every packet that goes on behind it. Behind the guard it costs those nothing, and
its own packets one test more.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from reorderd.indexing.guards.boxes import Box, holds, overlap
from reorderd.indexing.tree import Guard, box_of

_TESTS_IN_VAIN = 3  # Of a packet that the guard meets earlier than before, and lets in.


class Slot(NamedTuple):
    """An item of a level. Each original item has a bit."""

    item: int | Guard
    bits: int
    needs: int
    exits: float
    entering: float


def with_rules_sunk(
    level: Sequence[Slot], reach: float, boxes: Sequence[Box], may_hide: Callable[[Guard, int], bool]
) -> list[Slot]:
    slots = list(level)
    hosts = [slot for slot in slots if isinstance(slot.item, Guard)]
    for slot in level:
        if not isinstance(rule := slot.item, int):
            continue
        for number, host in enumerate(hosts):
            if not isinstance(guard := host.item, Guard) or not holds(guard.box, boxes[rule]):
                continue
            at, host_at = slots.index(slot), slots.index(host)
            if _pays(slots, at, host_at, reach, boxes) and may_hide(guard, rule):
                slots[min(at, host_at)] = hosts[number] = Slot(
                    replace(guard, items=[rule, *guard.items] if at < host_at else [*guard.items, rule]),
                    slot.bits | host.bits,
                    slot.needs | host.needs,
                    slot.exits + host.exits,
                    host.entering + slot.exits * (at < host_at),
                )
                del slots[max(at, host_at)]
                break
    return slots


def _pays(slots: list[Slot], rule: int, guard: int, reach: float, boxes: Sequence[Box]) -> bool:
    """Return True if the move saves tests, and the later of the two may pass the items between them."""
    first, last = sorted((rule, guard))
    between = slots[first + 1 : last]
    if any(slots[last].needs & each.bits for each in between):
        return False
    saved = reach - sum(each.exits for each in slots[: last + 1]) + slots[last].exits * len(between)
    box = box_of(slots[guard].item, boxes)
    passed = (each for each in between if guard == last and overlap(box, box_of(each.item, boxes)))
    return saved > slots[rule].exits + _TESTS_IN_VAIN * sum(each.exits for each in passed)
