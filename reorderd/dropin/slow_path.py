"""What takes the daemon's own view of the table: an order that is not on record as it stands, and any commit."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from reorderd.config import Config, load_config
from reorderd.dropin.printout import RuleLocation, Tree, read_tree
from reorderd.dropin.real import Real
from reorderd.dropin.recorded_order import Order, RecordedOrders
from reorderd.dropin.settings import config_path
from reorderd.errors import HeldBackError, KernelError, StateError
from reorderd.kernel.detect import choose_backend
from reorderd.planning.planner import TablePlanner
from reorderd.rules.model import Family
from reorderd.service.firewall import COMMIT_ATTEMPTS, Firewall
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import restore_table

_LEAST_LOCK_SECONDS = 30.0
"""iptables itself waits without end."""


class _LockedDirectory(StateDirectory):
    @contextlib.contextmanager
    def commit_lock(self, timeout: float = 0) -> Iterator[None]:
        yield


def _locations(planner: TablePlanner, chain: str) -> list[RuleLocation]:
    if index := planner.survey.indexes.get(chain):
        return [(origin.chain, origin.position) for origin in index.origins]
    return [(chain, position) for position in range(len(planner.rules[chain]))]


class SlowPath:
    """The caller holds the commit lock."""

    def __init__(self, real: Real, family: Family, directory: str, recorded: RecordedOrders) -> None:
        self._real, self._family, self._recorded = real, family, recorded
        config = load_config(Path(path)) if (path := config_path()) else Config()
        waiting = max(config.lock_timeout, _LEAST_LOCK_SECONDS)
        config = replace(config, backend=real.backend, families=(family,), lock_timeout=waiting)
        self._firewall = Firewall(choose_backend(config).backend, config, _LockedDirectory(Path(directory)))
        self._firewall.state = self._firewall.directory.state_file.load(set_aside=False)

    @contextlib.contextmanager
    def _sharing_the_state(self) -> Iterator[None]:
        self._recorded.save()
        try:
            yield
        finally:
            if self._firewall.state.backend in (None, self._real.backend):
                with contextlib.suppress(StateError):  # It only spares the next command this work.
                    self._firewall.save_state()
            self._recorded.reload()

    def _look(self, table: str, tree: Tree) -> tuple[TablePlanner, Tree]:
        """Both for the same rules. Those that are only added take no lock."""
        for _ in range(2 * COMMIT_ATTEMPTS):
            planner, later = self._firewall.look(self._family, table), read_tree(self._real, table, tree.root)
            chain = planner.table.chains.get(tree.root)
            if chain and not chain.unreadable and (later.locations, later.specs) == (tree.locations, tree.specs):
                return planner, tree
            tree = later
        why = (chain and chain.unreadable) or "another writer kept changing it"
        raise KernelError(f"cannot read {planner.table.label} {tree.root}: {why}")

    def order(self, table: str, tree: Tree) -> Order:
        with self._sharing_the_state():
            planner, tree = self._look(table, tree)
        order = self._firewall.original_order(planner, tree.root)
        ranks = sorted(range(len(order)), key=order.__getitem__)
        return Order(tree, _locations(planner, tree.root), planner.table.chains[tree.root].specs, ranks)

    def put_back(self, table: str, tree: Tree | None) -> None:
        """One chain, or the whole table."""
        # Deletions can leave an index that looks half loaded. Not so one that holds every rule on record.
        is_whole = tree is not None and self._recorded.order_of(table, tree) is not None
        with self._sharing_the_state():
            if tree:
                planner = self._look(table, tree)[0]
                refusal = f"{tree.root} cannot be put back into your order, because"
                if altered := sorted(tree.guards.keys() & planner.survey.altered.keys()):
                    raise HeldBackError(f"{refusal} {altered[0]} was altered: {planner.survey.altered[altered[0]]}")
                if not is_whole and (sign := planner.recalled.loads.incomplete.get(tree.root)):
                    raise HeldBackError(f"{refusal} somebody may still be loading its index: {sign}")
            restore_table(self._firewall, self._family, table, only=[tree.root] if tree else None, force=is_whole)
