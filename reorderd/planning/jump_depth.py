"""How deep an index may go. nf_tables refuses a table in which any path of calls is too long."""

from collections.abc import Mapping, Sequence

from reorderd.indexing.tree import KERNEL_LIMIT
from reorderd.planning.call_graph import called_first
from reorderd.rules.meaning.extensions import CALLS
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Table

ROOM = 3
"""The chains that the user may still add to any path."""


class Depths:
    """The depth of jumps in a flat table. Each jump is taken to stand at the very bottom of its chain's index."""

    def __init__(self, table: Table, rules: Mapping[str, Sequence[Meaning]], indexes: Mapping[str, int]) -> None:
        self._table, self._order = table, called_first(table, rules)
        self.of_index = dict.fromkeys(rules, 0) | dict(indexes)
        """For the caller to update as it plans."""
        calls = {
            name: [rule.target for rule in chain if rule.target in rules and rule.flow in CALLS]
            for name, chain in rules.items()
        }
        self._called = {name: set(targets) for name, targets in calls.items()}
        self.sizes: dict[str, int] = {}
        """For each chain, the rules on all paths through it."""
        for name in self._order:
            self.sizes[name] = len(rules[name]) + sum(self.sizes[target] for target in calls[name])

    def around(self, chain: str) -> int:
        """Return the length of the longest path of jumps through the chain, without its own index."""
        below: dict[str, int] = {}
        for name in self._order:
            below[name] = max((1 + self.of_index[called] + below[called] for called in self._called[name]), default=0)
        above = {name: int(self._table.chains[name].policy is None) for name in self._order}
        for name in reversed(self._order):
            for called in self._called[name]:
                above[called] = max(above[called], above[name] + self.of_index[name] + 1)
        return above[chain] + below[chain]

    def allowed(self, chain: str) -> int:
        return KERNEL_LIMIT - ROOM - self.around(chain)
