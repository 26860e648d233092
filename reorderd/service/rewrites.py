"""Committing a change of index: at once, or in steps where the kernel cannot take it in one batch."""

from collections.abc import Collection, Iterable, Mapping
from graphlib import TopologicalSorter
from typing import NamedTuple

from reorderd.indexing.boxes import Space
from reorderd.indexing.steps import putting_together, taking_apart
from reorderd.indexing.tree import Level, flat, renumbered, rules_in
from reorderd.kernel.errors import BatchTooLargeError
from reorderd.ordering.moves import positions_in
from reorderd.planning.planner import TablePlanner
from reorderd.service.firewall import Firewall

_BYTES_BESIDE_A_RULE = 600  # Its two messages, and as much again for the guards that a step renews.


class Change(NamedTuple):
    """For one table, by the positions in its flat chains."""

    trees: Mapping[str, Level]
    """For the chains that have or get an index. A tree without guards removes it."""
    orders: Mapping[str, list[int]]
    """For flat chains. They ride along, since each legacy commit renews the state of all rules."""
    leftovers: Collection[str]


def commit_change(firewall: Firewall, planner: TablePlanner, change: Change, *, restoring: bool = False) -> bool:
    """False if another writer came first. Any steps made until then have left the policy as it was."""
    trees = {name: flat(order) for name, order in change.orders.items()} | dict(change.trees)
    try:
        return firewall.rewrite(planner, trees, change.leftovers, restoring=restoring)
    except BatchTooLargeError as error:
        largest = max((len(rule.raw) for name in trees for rule in planner.table.chains[name].rules), default=0)
        steps = _Steps(firewall, planner, max(1, error.limit // (largest + _BYTES_BESIDE_A_RULE)), restoring)
    return steps.remove(change.leftovers) and all(steps.reach(name, tree) for name, tree in trees.items())


class _Steps:
    def __init__(self, firewall: Firewall, planner: TablePlanner, entries: int, restoring: bool) -> None:
        self._firewall, self._planner, self._entries, self._restoring = firewall, planner, entries, restoring
        self._specs = {name: chain.specs for name, chain in planner.table.chains.items()}

    def _look(self) -> None:
        self._planner = self._firewall.look(self._planner.table.family, self._planner.table.name)

    def _is_as_planned(self, name: str) -> bool:
        chain = self._planner.table.chains.get(name)
        return chain is not None and not chain.unreadable and chain.specs == self._specs[name]

    def remove(self, leftovers: Collection[str]) -> bool:
        chains = self._planner.stored.chains
        calls = {name: {spec.rpartition(" ")[2] for spec in chains[name].specs} & {*leftovers} for name in leftovers}
        callers_first = list(TopologicalSorter(calls).static_order())[::-1]
        for start in range(0, len(callers_first), self._entries):
            part = callers_first[start : start + self._entries]
            if not self._planner.survey.leftovers.issuperset(part):
                return False
            if not self._firewall.rewrite(self._planner, {}, part, restoring=self._restoring):
                return False
            self._look()
        return True

    def reach(self, name: str, tree: Level) -> bool:
        if not self._is_as_planned(name):
            return False
        space, order = Space(self._planner.table.family), rules_in(tree)
        boxes = [space.box_of(rule) for rule in self._planner.rules[name]]
        present = self._planner.survey.indexes.get(name)
        if present and not self._through(name, taking_apart(present.tree, boxes, self._entries)):
            return False
        if order != sorted(order):
            if self._firewall.commit(self._planner, {name: order}, restoring=self._restoring).get(name) != order:
                return False
            self._specs[name] = [self._specs[name][old] for old in order]
            self._look()
        steps = putting_together(renumbered(tree, positions_in(order)), [boxes[old] for old in order], self._entries)
        return self._through(name, steps)

    def _through(self, name: str, trees: Iterable[Level]) -> bool:
        for tree in trees:
            if not self._is_as_planned(name):
                return False
            if not self._firewall.rewrite(self._planner, {name: tree}, (), restoring=self._restoring):
                return False
            self._look()
        return self._is_as_planned(name)
