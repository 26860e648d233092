"""A live table with the rule numbers that its administrator goes by."""

from dataclasses import replace

from reorderd.locations import built_in_backend
from reorderd.planning.planner import TablePlanner
from reorderd.rules.model import Table
from reorderd.service.firewall import Firewall

_SYSTEM_COMMANDS = {"ipv4": "/usr/sbin/iptables", "ipv6": "/usr/sbin/ip6tables"}


def as_it_acts(planner: TablePlanner) -> Table:
    """Return the table flat, unless packets skip rules of a damaged index."""
    return planner.stored if any(index.skipping for index in planner.survey.indexes.values()) else planner.table


def in_own_order(firewall: Firewall, planner: TablePlanner) -> Table:
    """Return the table flat, and each indexed chain in the order in which the drop-in lists it.

    Other chains keep the numbers of `iptables -L`, by which somebody may delete a rule. With the switch on, those are
    the drop-in's too.
    """
    table = as_it_acts(planner)
    if table is not planner.table:
        return table
    is_switched, chains = built_in_backend(_SYSTEM_COMMANDS[table.family]), dict(table.chains)
    for name, history in firewall.memory_of(table).chains.items():
        is_moved = history.original_order != sorted(history.original_order)
        if is_moved and name in chains and chains[name].rules and (is_switched or name in planner.survey.indexes):
            chains[name] = replace(
                chains[name], rules=[chains[name].rules[at] for at in firewall.original_order(planner, name)]
            )
    return replace(table, chains=chains)
