"""What takes the daemon's own view of the table: an order that is not on record as it stands, and any commit."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from reorderd.config import Config, load_config
from reorderd.dropin.guard_tree import RuleLocation, Tree, read_tree
from reorderd.dropin.real import Real
from reorderd.dropin.recorded_order import Order, RecordedOrders
from reorderd.dropin.settings import config_path
from reorderd.errors import HeldBackError, InputError, KernelError, StateError
from reorderd.kernel.detect import choose_backend
from reorderd.planning.planner import TablePlanner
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

    def __init__(self, real: Real, directory: str, recorded: RecordedOrders) -> None:
        self._real, self._family, self._recorded = real, real.family, recorded
        config = Config()
        with contextlib.suppress(InputError):  # A daemon would go on with its old settings.
            config = load_config(Path(path)) if (path := config_path()) else config
        config = replace(
            config,
            backend=real.backend,
            families=(real.family,),
            lock_timeout=max(config.lock_timeout, _LEAST_LOCK_SECONDS),
            # The user's own command replaces a legacy table next, and so refills every quota anyway.
            allow_state_reset=config.allow_state_reset or real.backend == "legacy",
        )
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
        """Read the table and the tree until both show the same rules. Whoever only adds a rule takes no lock."""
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

    def put_back(self, table: str, tree: Tree) -> None:
        """Remove the chain's index, and commit the administrator's order."""
        # Deletions can leave an index that looks half loaded. Not so one that holds every rule on record.
        is_whole = self._recorded.start_in(table, tree) is not None
        with self._sharing_the_state():
            planner = self._look(table, tree)[0]
            refusal = f"{tree.root} cannot be put back into your order, because"
            if altered := sorted(tree.guards.keys() & planner.survey.altered.keys()):
                raise HeldBackError(f"{refusal} {altered[0]} was altered: {planner.survey.altered[altered[0]]}")
            if not is_whole and (sign := planner.recalled.loads.incomplete.get(tree.root)):
                raise HeldBackError(f"{refusal} somebody may still be loading its index: {sign}")
            restore_table(self._firewall, self._family, table, only=[tree.root], force=is_whole)
