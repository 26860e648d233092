"""A chain's DAG, kept up to date as rules come, go and move."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from reorderd.ordering.bitsets import bitset, member_array
from reorderd.ordering.dag import Dag
from reorderd.planning.conflicts import dependencies
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.pairs import commute

# Past this many new rules the index, which does the whole chain, is faster than pairs.
_MAX_PAIRWISE_RULES = 24


class ChainAnalysis:
    """A chain's DAG. A rule keeps its node number while it lives, so that a reordering changes no edge.

    Beside the rules that do not commute, identical rules keep their order. So do stateful rules with
    `anchor_stateful`, for a back end that would reset one by moving it.
    """

    def __init__(self, *, anchor_stateful: bool = False) -> None:
        self._anchor_stateful = anchor_stateful
        self.rules: list[Meaning] = []
        self.dag = Dag([])

    def by_node(self, by_position: Sequence[float]) -> list[float]:
        values = [0.0] * len(self.dag.parents)
        for node, value in zip(self.dag.order, by_position, strict=True):
            values[node] = value
        return values

    def by_position(self) -> Dag:
        """Return the DAG with the rules' positions as its node numbers."""
        order, parents = self.dag.order, self.dag.parents
        if order == list(range(len(parents))):
            return self.dag
        position = np.zeros(len(parents), np.intp)
        position[order] = np.arange(len(order))
        renumbered = {row: bitset(position[member_array(row)].tolist()) for row in set(parents)}
        return Dag([renumbered[parents[node]] for node in order])

    def to_positions(self, nodes: Sequence[int]) -> list[int]:
        position = {node: place for place, node in enumerate(self.dag.order)}
        return [position[node] for node in nodes]

    def to_nodes(self, positions: Sequence[int]) -> list[int]:
        return [self.dag.order[position] for position in positions]

    def update(self, rules: list[Meaning]) -> None:
        """Follow a change of the chain. Rules that are unchanged must come as the same objects."""
        if rules == self.rules:
            return
        strangers = len(set(rules).difference(self.rules)) > _MAX_PAIRWISE_RULES
        nodes = [-1] * len(rules) if strangers else self._surviving_nodes(rules)
        arrivals = [position for position, node in enumerate(nodes) if node < 0]
        if len(arrivals) > _MAX_PAIRWISE_RULES:
            self.dag = Dag([])  # Frees the old edges first.
            self.dag = Dag(self._all_edges(rules))
        elif arrivals or len(rules) != len(self.rules):
            self.dag = Dag(self._patched_edges(rules, nodes, arrivals), nodes)
        else:
            self.dag.order = nodes
        self.rules = rules

    def _surviving_nodes(self, rules: list[Meaning]) -> list[int]:
        """Return each rule's node, or -1 for a rule that is new or that somebody moved past a dependency."""
        old, order = self.rules, self.dag.order
        shorter = min(len(old), len(rules))
        head = next((at for at in range(shorter) if old[at] is not rules[at]), shorter)
        tail = next((at for at in range(shorter - head) if old[-1 - at] is not rules[-1 - at]), shorter - head)
        known: dict[Meaning, list[int]] = defaultdict(list)
        for at in reversed(range(head, len(old) - tail)):
            known[old[at]].append(order[at])
        middle = [known[rule].pop() if known.get(rule) else -1 for rule in rules[head : len(rules) - tail]]
        still_to_come = bitset(node for node in middle if node >= 0)
        for at, node in enumerate(middle):
            if node >= 0:
                still_to_come ^= 1 << node
                if self.dag.parents[node] & still_to_come:
                    middle[at] = -1
        return order[:head] + middle + order[len(order) - tail :]

    def _all_edges(self, rules: list[Meaning]) -> list[int]:
        parents = dependencies(rules)
        last_copy: dict[str, int] = {}
        earlier_copies: dict[str, int] = defaultdict(int)
        anchored = 0
        for position, rule in enumerate(rules):
            if rule.spec in last_copy:
                earlier_copies[rule.spec] |= 1 << last_copy[rule.spec]
                parents[position] |= earlier_copies[rule.spec]
            last_copy[rule.spec] = position
            if self._anchor_stateful and rule.keeps_state:
                parents[position] |= anchored
                anchored |= 1 << position
        return parents

    def _patched_edges(self, rules: list[Meaning], nodes: list[int], arrivals: list[int]) -> list[int]:
        """Return the edges with those of the new rules added, and give these rules their numbers in `nodes`."""
        parents = self.dag.parents
        living = set(nodes)
        if departed := bitset(set(self.dag.order) - living):
            parents = [row ^ row & departed if node in living else 0 for node, row in enumerate(parents)]
        free = [node for node in range(len(parents)) if node not in living]
        for position in arrivals:
            if not free:
                free.append(len(parents))
                parents.append(0)
            nodes[position] = free.pop()
        for position in arrivals:
            rule, node = rules[position], nodes[position]
            anchored = self._anchor_stateful and rule.keeps_state
            bound = [
                at
                for at, other in enumerate(rules)
                if other is rule or (anchored and other.keeps_state) or not commute(rule, other)
            ]
            parents[node] = bitset(nodes[at] for at in bound if at < position)
            bit = 1 << node
            for at in bound:
                if at > position:
                    parents[nodes[at]] |= bit
        return parents
