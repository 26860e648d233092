"""The commits that a command makes once: `apply` and `restore`."""

from collections.abc import Callable
from typing import NamedTuple

from reorderd.errors import HeldBackError, KernelError
from reorderd.ordering.moves import fewest_moves
from reorderd.planning.plan import TablePlan, plan_table
from reorderd.planning.planner import TablePlanner
from reorderd.rules.model import Family
from reorderd.service.firewall import COMMIT_ATTEMPTS, Firewall


class Restored(NamedTuple):
    chain: str
    moves: int
    exact: bool
    """False if a rule added since then stands in the way of the original order."""


def _commit_until_landed(
    firewall: Firewall,
    planner: TablePlanner,
    orders: dict[str, list[int]],
    choose: Callable[[TablePlanner], dict[str, list[int]]],
    *,
    restoring: bool = False,
) -> None:
    """Commit `orders`, and `choose` again for the chains that another writer changed first."""
    table = planner.table
    for _ in range(2 * COMMIT_ATTEMPTS):
        landed = firewall.commit(planner, orders, restoring=restoring) if orders else {}
        missed = [name for name in orders if landed.get(name) != orders[name]]
        if not missed:
            return
        planner = firewall.look(table.family, table.name)
        orders = {name: order for name, order in choose(planner).items() if name in missed}
        if any(chain.unreadable for name, chain in planner.table.chains.items() if name in missed):
            break
    raise HeldBackError(f"{table.label} {', '.join(missed)}: another writer kept changing the rules; try again")


def apply_table(firewall: Firewall, first: TablePlan) -> None:
    _commit_until_landed(firewall, first.planner, first.orders, lambda planner: plan_table(planner).orders)


def restore_table(firewall: Firewall, family: Family, name: str) -> list[Restored]:
    results: dict[str, Restored] = {}

    def choose(planner: TablePlanner) -> dict[str, list[int]]:
        orders = {}
        for chain_name, history in firewall.memory_of(planner.table).chains.items():
            chain, wanted = planner.table.chains.get(chain_name), history.original_order
            if chain is None or wanted == sorted(wanted):
                continue
            if chain.unreadable:
                raise KernelError(f"cannot restore {planner.table.label} {chain_name}: {chain.unreadable}")
            if chain.rules:
                analysis = planner.analysis(chain_name)
                order = analysis.to_positions(analysis.dag.nearest_order(analysis.to_nodes(wanted)))
                exact = all(
                    chain.rules[got].spec == chain.rules[old].spec for got, old in zip(order, wanted, strict=True)
                )
                results[chain_name] = Restored(chain_name, len(fewest_moves(order)), exact)
                if order != sorted(order):
                    orders[chain_name] = order
        return orders

    planner = firewall.look(family, name)
    _commit_until_landed(firewall, planner, choose(planner), choose, restoring=True)
    return list(results.values())
