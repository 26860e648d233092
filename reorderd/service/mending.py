"""Giving a damaged index the flat chain that its editor meant. Nothing else that reorderd does changes a verdict."""

import logging

from reorderd.indexing.tree import flat
from reorderd.planning.indexer import Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.rules.model import Table
from reorderd.service.firewall import Firewall
from reorderd.service.reporting.logs import journal_fields
from reorderd.service.rewrites import Change

log = logging.getLogger(__name__)


def mends(firewall: Firewall, planner: TablePlanner) -> Change:
    names = [
        name
        for name in planner.damage
        if name not in planner.loads.incomplete
        and not planner.exclusion(name)
        and Indexer(planner).state_at_stake(name, lasting=True) is None
    ]
    return Change({name: flat(firewall.original_order(planner, name)) for name in names}, {}, ())


def mended(how: str) -> str:
    return f"its index did not act as the flat chain would, and was removed: {how}. Packets may have had wrong verdicts"


def log_mend(table: Table, name: str, how: str) -> None:
    log.error("%s %s: %s", table.label, name, mended(how), extra=journal_fields("mend", table, chain=name))
