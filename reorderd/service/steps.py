"""Committing a change: at once, or in steps where the kernel cannot take a change of index in one batch."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from graphlib import TopologicalSorter

from reorderd.indexing.finding.partial_loads import rules_only_in
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.split_commits import putting_together, taking_apart
from reorderd.indexing.tree import Level, count_guards, flat, renumbered, rules_in
from reorderd.kernel.errors import BatchTooLargeError
from reorderd.ordering.moves import positions_in
from reorderd.planning.planner import TablePlanner
from reorderd.service.firewall import Change, Firewall, Landed, Purpose
from reorderd.service.memory.removed_rules import keep_removed_rules
from reorderd.text import counted

_BYTES_BESIDE_A_RULE = 600  # Its two messages, and as much again for the guards that a step renews.

log = logging.getLogger(__name__)


def commit(firewall: Firewall, planner: TablePlanner, change: Change) -> Landed | None:
    """None if another writer came first. Any steps made until then have left the policy as it was."""
    change = change._replace(leftovers=_with_replaced_chains(planner, change))
    _keep_a_copy_of_removed_rules(firewall, planner, change)
    try:
        return firewall.commit(planner, change)
    except BatchTooLargeError as error:
        largest = max((len(rule.raw) for name in change.trees for rule in planner.table.chains[name].rules), default=0)
        steps = _Steps(firewall, planner, max(1, error.limit // (largest + _BYTES_BESIDE_A_RULE)), change.purpose)
    done = steps.remove(change.leftovers) and all(steps.reach(name, tree) for name, tree in change.trees.items())
    return {name: rules_in(tree) for name, tree in change.trees.items()} if done else None


def _with_replaced_chains(planner: TablePlanner, change: Change) -> set[str]:
    """A refilled chain's former guard chains go in the commit that gives it a new index."""
    replaced = (
        planner.recalled.loads.replaceable.get(name, ()) for name, tree in change.trees.items() if count_guards(tree)
    )
    return planner.survey.leftovers.intersection(set(change.leftovers).union(*replaced))


def _keep_a_copy_of_removed_rules(firewall: Firewall, planner: TablePlanner, change: Change) -> None:
    """Save the rules of the unused guard chains, but for those that their own chain holds now."""
    table, loads = planner.table, planner.recalled.loads
    lost: dict[str, list[str]] = defaultdict(list)
    for key, series in planner.survey.series.items():
        if going := series.unused.intersection(change.leftovers):
            owner = series.users[0] if series.users else loads.sightings[key].chain
            standing = table.chains[owner].specs if owner in table.chains else []
            replaced = owner in change.trees and going <= loads.replaceable.get(owner, set())
            cause = "restore" if change.purpose == "restore" else "refill" if replaced else "unused"
            lost[cause] += rules_only_in(planner.stored, going, standing)
    for cause, specs in lost.items():
        if specs:
            path = keep_removed_rules(str(firewall.directory.path), table.family, table.name, specs, cause)
            message = "%s: the unused guard chains that are about to go hold %s that no packet reaches. A copy is in %s"
            level = logging.INFO if cause == "refill" else logging.WARNING
            log.log(level, message, table.label, counted(len(specs), "rule"), path)


class _Steps:
    def __init__(self, firewall: Firewall, planner: TablePlanner, entries: int, purpose: Purpose) -> None:
        self._firewall, self._planner, self._entries, self._purpose = firewall, planner, entries, purpose
        self._specs = {name: chain.specs for name, chain in planner.table.chains.items()}

    def _step(self, trees: Mapping[str, Level], leftovers: Collection[str] = ()) -> bool:
        landed = self._firewall.commit(self._planner, Change(trees, leftovers, self._purpose))
        self._planner = self._firewall.look(self._planner.table.family, self._planner.table.name)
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
        return all(self._is_as_planned(name) and self._step({name: tree}) for tree in trees) and self._is_as_planned(
            name
        )
