"""Writing a change by the back end's quickest way."""

from collections.abc import Collection
from dataclasses import replace

from reorderd.kernel.backend import Backend, Reorder
from reorderd.rules.check.concurrent_additions import check_fitted
from reorderd.rules.check.verify import refuse
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.model import Rule, Table
from reorderd.rules.rewrite import Kept, Rewrite

_CATCH_UPS = 3

Landed = dict[str, list[int]]
"""The flat order that each chain has reached."""


def plain_orders(rewrite: Rewrite, table: Table) -> Landed | None:
    """Return each chain's new order if the rewrite only moves rules within chains without guards, or else None."""
    if rewrite.removed or not all(name in table.chains and not is_guard_name(name) for name in rewrite.chains):
        return None
    orders = {
        name: [entry.position for entry in entries if isinstance(entry, Kept) and entry.chain == name]
        for name, entries in rewrite.chains.items()
    }
    whole = all(
        len(order) == len(rewrite.chains[name]) == len(table.chains[name].rules) for name, order in orders.items()
    )
    return orders if whole else None


def write(
    backend: Backend, planned: Table, rewrite: Rewrite, orders: Landed, stateful: Collection[Kept]
) -> Landed | None:
    """`orders` is what the whole change comes to. Plain moves may land in part. None if nothing has landed."""
    if plain_orders(rewrite, planned) is None:
        return orders if _rewrite_beside_additions(backend, planned, rewrite, stateful) else None
    moves = {
        name: Reorder(order, {kept.position for kept in stateful if kept.chain == name})
        for name, order in orders.items()
    }
    return backend.commit(planned, moves) or None


def _rewrite_beside_additions(backend: Backend, planned: Table, rewrite: Rewrite, stateful: Collection[Kept]) -> bool:
    """Bans may be prepended or appended faster than an index is planned. They act the same before and after it."""
    if backend.rewrite(planned, rewrite, stateful):
        return True
    for _ in range(_CATCH_UPS):
        now, chains, ahead = backend.snapshot(planned.family, planned.name).chains, dict(planned.chains), {}
        for name in planned.chains.keys() & rewrite.chains:
            if not is_guard_name(name):
                if name not in now or (count := _prepended(planned, name, now[name].rules)) is None:
                    return False
                chains[name], ahead[name] = now[name], count
        if all(len(chains[name].rules) == len(planned.chains[name].rules) for name in ahead):
            return False

        def shifted(entry: Kept, ahead: dict[str, int] = ahead) -> Kept:
            return Kept(entry.chain, entry.position + ahead.get(entry.chain, 0))

        entries = {
            name: [shifted(entry) if isinstance(entry, Kept) else entry for entry in own]
            for name, own in rewrite.chains.items()
        }
        for name, count in ahead.items():
            every = [Kept(name, position) for position in range(len(chains[name].rules))]
            entries[name] = [*every[:count], *entries[name], *every[count + len(planned.chains[name].rules) :]]
        table, fitted = replace(planned, chains=chains), replace(rewrite, chains=entries)
        if violation := check_fitted(planned, rewrite, table, fitted):
            raise refuse(violation)
        if backend.rewrite(table, fitted, set(map(shifted, stateful))):
            return True
    return False


def _prepended(planned: Table, name: str, rules: list[Rule]) -> int | None:
    """How many rules stand ahead of the planned ones. None unless those are unchanged, and all new ones only drop."""
    old, context = planned.chains[name].rules, Context(planned.family, planned.name)
    for count in range(len(rules) - len(old) + 1):
        if all(
            one._replace(packets=0) == other._replace(packets=0) for one, other in zip(old, rules[count:], strict=False)
        ):
            added = (interpret(rule.spec, context) for rule in (*rules[:count], *rules[count + len(old) :]))
            return count if all(rule.target in ("DROP", "REJECT") and not rule.keeps_state for rule in added) else None
    return None
