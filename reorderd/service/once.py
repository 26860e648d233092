"""The commits that a command makes once: `apply` and `restore`."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

from reorderd.errors import KernelError
from reorderd.indexing.finding.partial_loads import hidden_rules
from reorderd.indexing.tree import count_guards, flat
from reorderd.ordering.moves import fewest_moves
from reorderd.planning.indexer import Indexer, state_reset_reason
from reorderd.planning.plan import ProgressOf, TablePlan, plan_table
from reorderd.planning.planner import TablePlanner
from reorderd.rules.meaning.pairs import commute, why_not
from reorderd.rules.model import Family
from reorderd.service.firewall import Change, Firewall, Hold
from reorderd.service.memory.arrivals import Misplaced
from reorderd.service.repairs import log_repairs, repairs
from reorderd.service.transaction import transact


class Restored(NamedTuple):
    chain: str
    moves: int
    obstacle: str | None
    """What stands in the way of the original order, if anything does."""
    guards: int = 0
    """Of the index that was removed."""
    remembered: bool = True
    """False if the index was there before the state file was."""
    mended: bool = False
    """A move that had changed the policy was undone."""
    damage: str | None = None
    """How the index had come to act unlike the flat chain."""
    lost_a_copy: bool = False
    """See `ChainHistory.lost_a_copy`."""


class RestoredTable(NamedTuple):
    chains: list[Restored]
    leftovers: int
    """The guard chains removed that nothing led to."""
    dropped: int
    """The rules in them that an index which was not whole could not reach."""
    left_alone: dict[str, str]
    """The chains with a part of an index that could not be put back, and why."""
    misplaced: dict[str, list[Misplaced]]


def plan_live_table(firewall: Firewall, planner: TablePlanner, progress: ProgressOf | None = None) -> TablePlan:
    """Plan a live table. A chain that loses its index starts again from the administrator's order."""
    return plan_table(planner, progress, lambda name: firewall.original_order(planner, name))


def change_of(plan: TablePlan) -> Change:
    trees = {index.name: index.tree for index in plan.indexes if index.changes}
    orders = {name: flat(order) for name, order in plan.orders.items()}
    return Change(orders | trees, plan.planner.recalled.loads.expired)


def repair_table(firewall: Firewall, planner: TablePlanner) -> TablePlanner:
    """Make any repair, and return a planner for the table as it then is."""
    if not repairs(firewall, planner).trees:
        return planner
    transact(firewall, planner, partial(repairs, firewall), on_landed=log_repairs)
    return firewall.look(planner.table.family, planner.table.name)


def apply_table(firewall: Firewall, shown: TablePlan) -> None:
    """Commit the plan, or a new one if another writer changes the rules first."""

    def choose(planner: TablePlanner) -> Change:
        return change_of(shown if planner is shown.planner else plan_live_table(firewall, planner))

    transact(firewall, shown.planner, choose)


def original_orders(firewall: Firewall, planner: TablePlanner) -> dict[str, list[int]]:
    """Return, for each chain that is not in the administrator's order, the safe order nearest to it."""
    orders = {}
    for name, history in firewall.memory_of(planner.table).chains.items():
        chain = planner.table.chains.get(name)
        if chain is None or not history.is_reordered:
            continue
        if chain.unreadable:
            raise KernelError(f"cannot read {planner.table.label} {name}: {chain.unreadable}")
        if chain.rules:
            orders[name] = firewall.original_order(planner, name)
    return orders


def obstacle_to_original(firewall: Firewall, planner: TablePlanner, name: str, order: list[int]) -> str | None:
    """Say why a chain, once in `order`, cannot go on to the administrator's. Rule numbers are those of `order`."""
    if not order:
        return None
    rules, wanted = planner.rules[name], firewall.memory_of(planner.table).chains[name].original_order
    if [rules[old].spec for old in order] == [rules[old].spec for old in wanted]:
        return None
    place = next(at for at, old in enumerate(order) if old != wanted[at])
    held = order.index(wanted[place])
    for blocker in range(place, held):
        if not commute(first := rules[order[blocker]], second := rules[order[held]]):
            names = f"rule {blocker + 1}", f"rule {held + 1}"
            return f"{names[1]} stays behind {names[0]}: {why_not(first, second, names)}"
    return f"rule {held + 1} stays behind rules that it may not pass"


def _undo_unsafe_moves(firewall: Firewall, planner: TablePlanner, names: list[str]) -> dict[str, int]:
    """Undo the moves of release 0.1.0 that today's check would not allow, and return how many each chain took."""
    histories = firewall.memory_of(planner.table).chains
    flat_chains = (name for name in names if planner.rules.get(name) and name not in planner.survey.indexes)
    orders = {name: histories[name].original_order for name in flat_chains}
    orders = {name: order for name, order in orders.items() if firewall.only_undoes(planner, name, order)}
    change = Change({name: flat(order) for name, order in orders.items()}, purpose="undo")
    transact(firewall, planner, lambda _: change, attempts=1)
    return {name: len(fewest_moves(order)) for name, order in orders.items()}


def restore_table(
    firewall: Firewall, family: Family, name: str, *, only: Collection[str] | None = None, force: bool = False
) -> RestoredTable:
    """Put the table's chains back, or `only` these. `force` says that nobody is loading an index."""
    results: dict[str, Restored] = {}

    def wanted(chain: str) -> bool:
        return only is None or chain in only

    def leftovers(planner: TablePlanner) -> set[str]:
        staying = set() if force else planner.recalled.loads.half_filled
        return planner.survey.leftovers - staying if only is None else set()

    def choose(planner: TablePlanner) -> Change:
        survey, histories = planner.survey, firewall.memory_of(planner.table).chains
        for chain in filter(wanted, survey.unreadable):
            raise KernelError(f"cannot read {planner.table.label} {chain}: {survey.unreadable[chain]}")
        orders = {chain: list(range(len(planner.rules[chain]))) for chain in survey.indexes}
        orders |= original_orders(firewall, planner)
        loading = {} if force else _incomplete(planner)
        orders = {chain: order for chain, order in orders.items() if wanted(chain) and chain not in loading}
        for chain, order in orders.items():
            if (position := Indexer(planner).state_at_stake(chain, lasting=True)) is not None:
                raise Hold("state_reset", state_reset_reason(chain, planner.rules[chain][position].spec))
            obstacle = obstacle_to_original(firewall, planner, chain, order)
            guards = count_guards(survey.indexes[chain].tree) if chain in survey.indexes else 0
            remembered, damage = bool(not order or histories[chain].own_orders), planner.damage.get(chain)
            moves, lost_a_copy = len(fewest_moves(order)), histories[chain].lost_a_copy
            results[chain] = Restored(chain, moves, obstacle, guards, remembered, False, damage, lost_a_copy)
        trees = {
            chain: flat(order) for chain, order in orders.items() if chain in survey.indexes or order != sorted(order)
        }
        return Change(trees, leftovers(planner), "restore")

    planner = firewall.look(family, name)
    left_alone, removed = _left_alone(planner, force), leftovers(planner)
    dropped = len(hidden_rules(planner.stored, removed & planner.recalled.loads.half_filled))
    transact(firewall, planner, choose)
    if blocked := [chain for chain, result in results.items() if result.obstacle]:
        for chain, moves in _undo_unsafe_moves(firewall, firewall.look(family, name), blocked).items():
            results[chain] = results[chain]._replace(moves=results[chain].moves + moves, obstacle=None, mended=True)
    histories = firewall.memory_of(planner.table).chains
    misplaced = {
        chain: history.misplaced for chain, history in histories.items() if history.misplaced and wanted(chain)
    }
    if only is None and any(history.joined for history in histories.values()):
        for history in histories.values():  # The next index starts afresh.
            history.joined = []
        firewall.save_state()
    return RestoredTable(list(results.values()), len(removed), dropped, left_alone, misplaced)


def _incomplete(planner: TablePlanner) -> dict[str, str]:
    return {name: skip.reason for name, skip in planner.skipped.items() if skip.kind == "incomplete"}


def _left_alone(planner: TablePlanner, force: bool) -> dict[str, str]:
    if not force and (incomplete := _incomplete(planner)):
        return incomplete
    if not force and (half_filled := planner.recalled.loads.half_filled):
        return {
            min(half_filled): "its index is not whole, and nothing leads to it yet. A script may still "
            "be loading it. To remove it now, run `reorderd restore --force`"
        }
    return {name: f"{cause}. Then restore again" for name, cause in planner.survey.causes.items()}
