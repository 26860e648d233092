"""Writing a change by the back end's quickest way."""

from collections.abc import Collection
from dataclasses import replace

from reorderd.kernel.backend import Backend, Reorder
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.model import Table
from reorderd.rules.rewrite import Kept, Rewrite

Landed = dict[str, list[int]]
"""The flat order that each chain has reached."""


def plain_orders(rewrite: Rewrite, table: Table) -> Landed | None:
    """Return each chain's new order if the rewrite only moves rules within chains without guards, or else None."""
    if rewrite.removed or not all(name in table.chains and not is_guard_name(name) for name in rewrite.chains):
        return None
    orders = {name: rewrite.kept_positions(name) for name in rewrite.chains}
    whole = all(
        len(order) == len(rewrite.chains[name]) == len(table.chains[name].rules) for name, order in orders.items()
    )
    return orders if whole else None


def write(
    backend: Backend, planned: Table, rewrite: Rewrite, orders: Landed, stateful: Collection[Kept]
) -> Landed | None:
    """`orders` is what the whole change comes to. Plain moves may land in part. None if nothing has landed."""
    if plain_orders(rewrite, planned) is None:
        return orders if backend.rewrite(planned, replace(rewrite, open_ended=frozenset(orders)), stateful) else None
    moves = {
        name: Reorder(order, {kept.position for kept in stateful if kept.chain == name})
        for name, order in orders.items()
    }
    return backend.commit(planned, moves) or None
