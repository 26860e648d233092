"""Asking the live firewall whether an index makes it act wrongly, with or without a daemon. Nothing is changed."""

from collections.abc import Iterator
from itertools import product

from reorderd.config import Config
from reorderd.errors import KernelError
from reorderd.planning.planner import Fault, TablePlanner
from reorderd.rules.model import FAMILIES, TABLE_NAMES, Table
from reorderd.service.firewall import backend_last_used
from reorderd.service.memory.state import State, TableState


def live_faults(config: Config, state: State) -> Iterator[tuple[Table, Fault]]:
    """Read every table, since a saved file can load an index into one that the config does not name.

    Raises KernelError if a table that the config names cannot be read, or an index cannot.
    """
    backend = backend_last_used(config, state)
    for family, name in product(FAMILIES, TABLE_NAMES):
        try:
            planner = TablePlanner(backend.snapshot(family, name), config)
        except KernelError:
            if family in config.families and name in config.tables:
                raise
            continue
        table = planner.table
        for chain in table.chains.values():
            if chain.unreadable and planner.survey.series:
                raise KernelError(f"cannot check the indexes of {table.label}. {chain.name}: {chain.unreadable}")
        yield from ((table, fault) for fault in planner.faults())
        for chain_name, history in state.tables.get(table.label, TableState()).chains.items():
            for insertion in history.misplaced:
                if chain_name in table.chains and insertion.rule in table.chains[chain_name].specs:
                    yield table, Fault(chain_name, "misplaced", str(insertion))
