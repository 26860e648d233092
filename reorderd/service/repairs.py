"""The changes that are made for safety and not for speed, and so at once.

A damaged index gets the flat chain that its editor meant: nothing else that reorderd does changes a verdict. And a
chain that has turned out to be another manager's gets back the order which that manager counts on. Rules that
iptables cannot tell apart get their order back too, if an earlier release swapped them.
"""

import logging
from weakref import WeakKeyDictionary

from reorderd.indexing.tree import flat
from reorderd.planning.indexer import Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.planning.putting_back import PUT_BACK, not_put_back, order_putting_back, swapped_lookalikes, swaps_left
from reorderd.service.firewall import Change, Firewall, Landed
from reorderd.service.reporting.logs import journal_fields

log = logging.getLogger(__name__)
_warnings_given: WeakKeyDictionary[Firewall, set[str]] = WeakKeyDictionary()


def repairs(firewall: Firewall, planner: TablePlanner) -> Change:
    histories, trees = firewall.memory_of(planner.table).chains, {}
    for name, skip in planner.skipped.items():
        indexed, history = name in planner.survey.indexes, histories.get(name)
        if skip.kind == "damaged":
            skip = planner.exclusion(name) or skip
        is_ours = indexed or (history and history.own_orders and history.original != sorted(history.original))
        if (
            skip.kind in ("damaged", "owned")
            and is_ours
            and Indexer(planner).state_at_stake(name, lasting=True) is None
        ):
            order = firewall.original_order(planner, name)
            if indexed or order != sorted(order):
                trees[name] = flat(order)
    # The check treats the two kinds differently, so they do not share a commit.
    return Change(trees, purpose="repair") if trees else _lookalikes_put_back(firewall, planner)


def _lookalikes_put_back(firewall: Firewall, planner: TablePlanner) -> Change:
    """Undo an earlier release's swaps where nobody but reorderd has changed the order, and warn of those that stay."""
    trees = {}
    for name, history in firewall.memory_of(planner.table).chains.items():
        if not history.may_hold_old_swaps or not planner.rules.get(name) or name in planner.skipped:
            continue
        rules, ranks = planner.rules[name], history.original
        swaps = swapped_lookalikes(rules, ranks)
        order = order_putting_back(planner, name, ranks, swaps) if swaps and not history.interposed else None
        history.may_hold_old_swaps = order is not None
        if order and Indexer(planner).state_at_stake(name, lasting=True) is None:
            trees[name], swaps = flat(order), swaps_left(swaps, order)
        if swaps:
            _warn_once(firewall, f"{planner.table.label} {name}: {not_put_back(rules, ranks, swaps)}")
    return Change(trees, purpose="repair", putting_back=frozenset(trees))


def _warn_once(firewall: Firewall, message: str) -> None:
    """Log a warning unless it has been given. Each new reading of the state file starts the search for swaps again."""
    if message not in (given := _warnings_given.setdefault(firewall, set())):
        given.add(message)
        log.warning("%s", message)


def mended(how: str) -> str:
    return f"its index did not act as the flat chain would, and was removed: {how}. Packets may have had wrong verdicts"


def log_repairs(planner: TablePlanner, change: Change, landed: Landed) -> None:
    for name in landed:
        if name in planner.damage:
            reason = mended(planner.damage[name])
        elif name in change.putting_back:
            reason = PUT_BACK
        else:
            reason = f"put back in its original order, as far as that is safe, since {planner.skipped[name].reason}"
        fields = journal_fields("repair", planner.table, chain=name)
        log.error("%s %s: %s", planner.table.label, name, reason, extra=fields)
