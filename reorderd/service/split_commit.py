"""Committing a change of index that the kernel cannot take in one batch. Every step leaves the policy as it was."""

from collections.abc import Callable, Collection, Iterable, Mapping
from graphlib import TopologicalSorter

from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.split_commits import putting_together, taking_apart
from reorderd.indexing.tree import Level, flat, renumbered, rules_in
from reorderd.ordering.moves import positions_in
from reorderd.planning.planner import TablePlanner
from reorderd.service.firewall import Change, Firewall, Landed, Purpose

_BYTES_BESIDE_A_RULE = 600  # Its two messages, and as much again for the guards that a step renews.

Look = Callable[[], TablePlanner]


def commit_in_steps(firewall: Firewall, planner: TablePlanner, change: Change, look: Look, limit: int) -> Landed | None:
    """Make the change in batches of at most `limit` bytes. Return None if another writer came in between."""
    largest = max((len(rule.raw) for name in change.trees for rule in planner.table.chains[name].rules), default=0)
    steps = _Steps(firewall, planner, look, max(1, limit // (largest + _BYTES_BESIDE_A_RULE)), change.purpose)
    done = steps.remove(change.leftovers) and all(steps.reach(name, tree) for name, tree in change.trees.items())
    return {name: rules_in(tree) for name, tree in change.trees.items()} if done else None


class _Steps:
    def __init__(self, firewall: Firewall, planner: TablePlanner, look: Look, entries: int, purpose: Purpose) -> None:
        self._firewall, self._planner, self._look = firewall, planner, look
        self._entries, self._purpose = entries, purpose
        self._specs = {name: chain.specs for name, chain in planner.table.chains.items()}

    def _step(self, trees: Mapping[str, Level], leftovers: Collection[str] = ()) -> bool:
        landed = self._firewall.commit(self._planner, Change(trees, leftovers, self._purpose))
        self._planner = self._look()
        return landed == {name: rules_in(tree) for name, tree in trees.items()}

    def _is_as_planned(self, name: str) -> bool:
        chain = self._planner.table.chains.get(name)
        return chain is not None and not chain.unreadable and chain.specs == self._specs[name]

    def remove(self, leftovers: Collection[str]) -> bool:
        chains = self._planner.stored.chains
        calls = {name: {spec.rpartition(" ")[2] for spec in chains[name].specs} & {*leftovers} for name in leftovers}
        callers_first = list(TopologicalSorter(calls).static_order())[::-1]
        for start in range(0, len(callers_first), self._entries):
            part = callers_first[start : start + self._entries]
            if not (self._planner.survey.leftovers.issuperset(part) and self._step({}, part)):
                return False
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
            if not self._step({name: flat(order)}):
                return False
            self._specs[name] = [self._specs[name][old] for old in order]
        steps = putting_together(renumbered(tree, positions_in(order)), [boxes[old] for old in order], self._entries)
        return self._through(name, steps)

    def _through(self, name: str, trees: Iterable[Level]) -> bool:
        done = all(self._is_as_planned(name) and self._step({name: tree}) for tree in trees)
        return done and self._is_as_planned(name)
