"""The indexes of one table, as the daemon follows them."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

from reorderd.indexing.tree import depth_of, rules_in
from reorderd.ordering.moves import overtakers, swap_count
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.indexer import NOT_NAMED, Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.planning.resets import OVERRIDE
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.model import Table
from reorderd.service.firewall import Firewall
from reorderd.service.loop.index_keeper import IndexKeeper, Poll
from reorderd.service.reporting.logs import journal_fields, log_index
from reorderd.service.reporting.report import IndexCosts, TableReport
from reorderd.service.rewrites import Change, commit_change
from reorderd.text import counted

log = logging.getLogger(__name__)


class Indexes:
    def __init__(self, firewall: Firewall, clock: Callable[[], float]) -> None:
        self._firewall, self._clock = firewall, clock
        self.keepers: dict[str, IndexKeeper] = {}
        self.leftovers: set[str] = set()
        self._indexer: tuple[object, Indexer] | None = None

    def poll(
        self,
        planner: TablePlanner,
        recent: Mapping[str, ChainTraffic],
        fresh: Mapping[str, ChainTraffic],
        intervals: float,
    ) -> dict[str, IndexCosts]:
        self.leftovers = planner.loads.abandoned
        if self._indexer is None or self._indexer[0] is not planner.rules:
            self._indexer = planner.rules, Indexer(planner, planner.config.plan_budget)
        indexer = self._indexer[1]
        self.keepers = {name: self.keepers.get(name) or IndexKeeper(name, self._clock) for name in indexer.concerns()}
        for name, plan in self.proposals.items():
            indexer.depths.of_index[name] = max(depth_of(plan.tree), depth_of(plan.present))
        costs = {}
        for name, keeper in self.keepers.items():
            original = partial(self._firewall.original_order, planner, name)
            with planner.containing_faults(name):
                costs[name] = keeper.poll(Poll(planner, indexer, recent[name], fresh[name], intervals, original))
        return costs

    @property
    def proposals(self) -> dict[str, IndexPlan]:
        return {name: keeper.proposal for name, keeper in self.keepers.items() if keeper.proposal}

    @property
    def change(self) -> Change:
        return Change({name: plan.tree for name, plan in self.proposals.items()}, {}, self.leftovers)

    @property
    def is_waiting(self) -> bool:
        return any(keeper.is_waiting for keeper in self.keepers.values())

    def orders_itself(self, name: str) -> bool:
        """Whether the chain has an index or is about to, so that plain moves are not for it."""
        keeper = self.keepers.get(name)
        return keeper is not None and bool(
            keeper.report or keeper.proposal or (keeper.is_waiting and not keeper.refusal)
        )

    def announce(self, table: Table) -> bool:
        """For a dry run. Whether there was news."""
        news = [keeper for keeper in self.keepers.values() if not keeper.announced]
        for keeper in news:
            if keeper.proposal:
                log_index(table, keeper.proposal, committed=False)
                keeper.announced = True
        return any(keeper.announced for keeper in news)

    def commit(self, planner: TablePlanner, report: TableReport) -> bool:
        if not commit_change(self._firewall, planner, self.change):
            return False
        if self.leftovers:
            unused, fields = counted(len(self.leftovers), "unused guard chain"), journal_fields("commit", planner.table)
            log.info("committed the removal of %s from %s", unused, planner.table.label, extra=fields)
            self.leftovers = set()
        for name, plan in self.proposals.items():
            log_index(planner.table, plan, committed=True)
            self.keepers[name].note_commit()
            chain, order = report.chains[name], rules_in(plan.tree)
            chain.moves += len(overtakers(order))
            chain.swaps += swap_count(order)
            saving = chain.recent_evaluations["live"] - plan.after.evaluations
            for costs in (chain, report):
                costs.recent_evaluations["live"] -= saving
        return True

    def describe(self, report: TableReport) -> None:
        for name, chain in report.chains.items():
            chain.index = chain.index_note = None
            if keeper := self.keepers.get(name):
                chain.index = keeper.report
                if keeper.refusal and keeper.report and not keeper.proposal:
                    chain.index_note = (
                        f"its index should go, as {keeper.refusal}, but that would refill a quota ({OVERRIDE})"
                    )
                elif keeper.refusal and not keeper.report and keeper.refusal != NOT_NAMED:
                    chain.index_note = f"no index, because {keeper.refusal}"
