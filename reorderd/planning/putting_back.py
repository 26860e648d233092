"""Putting back the lookalikes that an earlier release swapped.

Releases up to 0.3.0 did not know that `iptables -D` can take one rule for another, and reordered such rules freely.
The recorded order shows where they did: it has two lookalikes the other way round than the chain has.
"""

from collections.abc import Sequence
from operator import lt

from reorderd.ordering.bitsets import members
from reorderd.ordering.dag import Dag
from reorderd.ordering.moves import positions_in
from reorderd.planning.lookalikes import earlier_lookalikes
from reorderd.planning.planner import TablePlanner
from reorderd.rules.meaning.pairs import commute_for_packets

PUT_BACK = (
    "an earlier release had swapped rules that iptables cannot tell apart, so `iptables -D` could remove the wrong "
    "one. They are back in your order, and no packet's verdict has changed. If you have deleted such a rule since, "
    "check that the right one is gone"
)


def order_putting_back(planner: TablePlanner, name: str, ranks: Sequence[int]) -> list[int] | None:
    """Return the order nearest to the recorded one that no packet can tell from the present one.

    Return None unless that puts some lookalikes back. A rule that has since come between two may hold them in place.
    `ranks` has each rule's place in the recorded order.
    """
    rules = planner.rules[name]
    if len(ranks) != len(rules) or all(map(lt, ranks, ranks[1:])):
        return None
    swapped = [
        (earlier, later)
        for later, ahead in earlier_lookalikes(rules)
        for earlier in members(ahead)
        if ranks[earlier] > ranks[later]
        and commute_for_packets(rules[earlier], rules[later])
        and not (planner.anchor_stateful and rules[earlier].keeps_state and rules[later].keeps_state)
    ]
    if not swapped:
        return None
    parents = list(planner.analysis(name).by_position().parents)
    for earlier, later in swapped:
        parents[later] &= ~(1 << earlier)
    order = Dag(parents).nearest_order(positions_in(ranks))
    place = positions_in(order)
    return order if any(place[later] < place[earlier] for earlier, later in swapped) else None
