"""The ancestor-closed set of greatest total value, by minimum cut.

Nodes of positive value send it to their negative ancestors; those that cannot get rid of it all are
worth their ancestors. The network has millions of edges for a long chain, too many to hand to a graph
library, so the searches for augmenting paths run on the bitsets.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from reorderd.ordering.bitsets import bitset, members


def best_closure(value: Mapping[int, int], ancestors: Sequence[int], tick: Callable[[], None]) -> int:
    """Return the smallest closed set of greatest value among the keys of `value`, as a bitset.

    `tick` is called often, and may raise to give up.
    """
    flow = _Flow(value, ancestors)
    closure = 0
    givers = [node for node, amount in value.items() if amount > 0]
    for giver in sorted(givers, key=lambda node: (ancestors[node] & flow.takers).bit_count()):
        while flow.surplus[giver]:
            tick()
            if not flow.push(giver):
                break
    for giver in flow.stuck:
        closure |= ancestors[giver] | 1 << giver
    return closure & bitset(value)


class _Flow:
    def __init__(self, value: Mapping[int, int], ancestors: Sequence[int]) -> None:
        self._ancestors = ancestors
        self.surplus = {node: amount for node, amount in value.items() if amount > 0}
        self._room = {node: -amount for node, amount in value.items() if amount < 0}
        self.takers = self._open = bitset(self._room)
        self._received: dict[int, dict[int, int]] = defaultdict(dict)
        self.stuck: set[int] = set()

    def push(self, source: int) -> bool:
        """Send on what one breadth-first search finds room for. False if there is no room in reach."""
        came_from: dict[int, tuple[int, int] | None] = {source: None}
        queue = [source]
        unseen = self.takers
        pushed = False
        for giver in queue:
            reach = self._ancestors[giver] & unseen
            if reach & self._open:
                pushed |= self._fill(source, giver, came_from)
                if not self.surplus[source]:
                    return True
            if pushed or not reach:
                continue
            unseen ^= reach
            for taker in members(reach):
                for other in self._received[taker]:
                    if other not in came_from:
                        came_from[other] = (taker, giver)
                        queue.append(other)
        if not pushed:
            # No later search can find room through these either.
            self.takers = unseen
            self.stuck.update(queue)
        return pushed

    def _fill(self, source: int, last: int, came_from: Mapping[int, tuple[int, int] | None]) -> bool:
        """Let `last` give to its open ancestors, and shift the same amount along the path to it."""
        path = []
        giver = last
        while step := came_from[giver]:
            path.append((giver, *step))
            giver = step[1]
        limit = min([self.surplus[source], *(self._received[taker].get(old, 0) for old, taker, _ in path)])
        left = limit
        reach = self._ancestors[last] & self._open
        while left and reach:
            taker = reach.bit_length() - 1  # Late nodes are ancestors of the fewest others.
            reach ^= 1 << taker
            amount = min(left, self._room[taker])
            left -= amount
            self._room[taker] -= amount
            self._give(last, taker, amount)
            if not self._room[taker]:
                self._open ^= 1 << taker
        sent = limit - left
        if sent:
            self.surplus[source] -= sent
            for old, taker, new in path:
                self._give(old, taker, -sent)
                self._give(new, taker, sent)
        return sent > 0

    def _give(self, giver: int, taker: int, amount: int) -> None:
        received = self._received[taker]
        received[giver] = received.get(giver, 0) + amount
        if not received[giver]:
            del received[giver]
