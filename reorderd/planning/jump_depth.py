"""How deep an index may go. nf_tables refuses a table in which any path of calls is too long."""

from collections.abc import Mapping

from reorderd.indexing.tree import KERNEL_LIMIT
from reorderd.planning.call_graph import CallGraph
from reorderd.rules.model import Table

ROOM = 3
"""The chains that the user may still add to any path."""


class Depths:
    """The depth of jumps in a flat table. Each jump is taken to stand at the very bottom of its chain's index."""

    def __init__(self, table: Table, graph: CallGraph, indexes: Mapping[str, int]) -> None:
        self._table = table
        self._rank = {name: rank for rank, name in enumerate(graph)}
        self.of_index = dict.fromkeys(graph, 0) | dict(indexes)
        """For the caller to update as it plans."""
        calls = {name: [target for _, target in chain.calls if target in graph] for name, chain in graph.items()}
        self._called = {name: set(targets) for name, targets in calls.items()}
        self._callers: dict[str, set[str]] = {name: set() for name in graph}
        self.sizes: dict[str, int] = {}
        """For each chain, the rules on all paths through it."""
        for name in self._rank:
            self.sizes[name] = len(table.chains[name].rules) + sum(self.sizes[target] for target in calls[name])
            for target in self._called[name]:
                self._callers[target].add(name)

    def around(self, chain: str) -> int:
        """Return the length of the longest path of jumps through the chain, without its own index."""
        below: dict[str, int] = {}
        for name in self._reached(chain, self._called):
            below[name] = max((1 + self.of_index[called] + below[called] for called in self._called[name]), default=0)
        above: dict[str, int] = {}
        for name in reversed(self._reached(chain, self._callers)):
            unused = int(self._table.chains[name].policy is None)  # Somebody may yet add a jump to it.
            above[name] = max((1 + self.of_index[one] + above[one] for one in self._callers[name]), default=unused)
        return above[chain] + below[chain]

    def _reached(self, chain: str, links: Mapping[str, set[str]]) -> list[str]:
        """Return the chain and all that the links lead to from it, each ahead of its callers."""
        found, waiting = {chain}, [chain]
        while waiting:
            waiting += (new := links[waiting.pop()] - found)
            found |= new
        return sorted(found, key=self._rank.__getitem__)

    def allowed(self, chain: str) -> int:
        return KERNEL_LIMIT - ROOM - self.around(chain)
