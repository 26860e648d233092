"""Putting back the lookalikes that an earlier release swapped.

Releases up to 0.3.0 did not know that `iptables -D` can take one rule for another, and reordered such rules freely.
The recorded order shows where they did: it has two lookalikes the other way round than the chain has.
"""

from collections.abc import Sequence
from operator import lt
from typing import NamedTuple

from reorderd.ordering.bitsets import members
from reorderd.ordering.dag import Dag
from reorderd.ordering.moves import positions_in
from reorderd.planning.lookalikes import earlier_lookalikes
from reorderd.planning.planner import TablePlanner
from reorderd.rules.meaning.pairs import commute_for_packets
from reorderd.rules.meaning.summary import Meaning
from reorderd.text import counted

PUT_BACK = (
    "an earlier release had swapped rules that iptables cannot tell apart, so `iptables -D` could remove the wrong "
    "one. They are back in your order, and no packet's verdict has changed. If you have deleted such a rule since, "
    "check that the right one is gone"
)


class Swap(NamedTuple):
    """Two lookalikes that the recorded order has the other way round, by their positions in the chain."""

    earlier: int
    later: int


def swapped_lookalikes(rules: Sequence[Meaning], ranks: Sequence[int]) -> list[Swap]:
    """Return the swaps that an earlier release could have made. `ranks` has each rule's place in the recorded order."""
    if len(ranks) != len(rules) or all(map(lt, ranks, ranks[1:])):
        return []
    return [
        Swap(earlier, later)
        for later, ahead in earlier_lookalikes(rules)
        for earlier in members(ahead)
        if ranks[earlier] > ranks[later] and commute_for_packets(rules[earlier], rules[later])
    ]


def order_putting_back(planner: TablePlanner, name: str, ranks: Sequence[int], swaps: list[Swap]) -> list[int] | None:
    """Return the order nearest to the recorded one that no packet can tell from the present one.

    Return None unless that undoes one of the swaps. A rule that has since come between two may hold them in place.
    """
    rules, parents = planner.rules[name], list(planner.analysis(name).by_position().parents)
    for earlier, later in swaps:
        if not (planner.anchor_stateful and rules[earlier].keeps_state and rules[later].keeps_state):
            parents[later] &= ~(1 << earlier)
    order = Dag(parents).nearest_order(positions_in(ranks))
    return order if swaps_left(swaps, order) != swaps else None


def swaps_left(swaps: list[Swap], order: Sequence[int]) -> list[Swap]:
    place = positions_in(order)
    return [swap for swap in swaps if place[swap.earlier] < place[swap.later]]


def not_put_back(rules: Sequence[Meaning], ranks: Sequence[int], swaps: list[Swap]) -> str:
    """Word the warning about swaps that stay. It names the same pair wherever the rules move."""
    earlier, later = min(swaps, key=lambda swap: (ranks[swap.later], ranks[swap.earlier]))
    others = len(set(swaps)) - 1
    more = f"The same goes for {counted(others, 'more pair')}. " if others else ""
    return (
        f"`{rules[earlier].spec}` stands ahead of `{rules[later].spec}`, but behind it in the recorded order. "
        "iptables may take the two for each other, so a plain `-D` for the second can remove the first, report "
        "success, and leave the second in force. An earlier release may have swapped them, and reorderd cannot safely "
        f"put them back. {more}"
        "Load your rules again with the second ahead of the first, unless you chose the present order yourself"
    )
