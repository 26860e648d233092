"""One table's part of each poll.

1. Observe the table, repair what is unsafe, and count the hits since the last poll.
2. Let each chain's keeper propose an order or an index.
3. Commit the proposals that pay together, in one transaction, and report the costs.
"""

import contextlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from reorderd.errors import ConflictError, ReorderdError
from reorderd.ordering.moves import overtakers, swap_count
from reorderd.planning.indexer import Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import Hits
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.model import Family
from reorderd.service.firewall import COMMIT_ATTEMPTS, Change, Firewall, Landed
from reorderd.service.loop.commit_results import AbandonedError, Attempts, Permit
from reorderd.service.loop.debounce import Glances, glance_seconds
from reorderd.service.loop.decision import Proposal, pays_back
from reorderd.service.loop.fall_through import FallThrough, Readings
from reorderd.service.loop.ip_counts import read_ip_counts
from reorderd.service.loop.keeper import ChainKeeper, Poll
from reorderd.service.loop.life import ChainState
from reorderd.service.loop.pace import SETTLED_SECONDS, has_shifted
from reorderd.service.memory.history import POLLS_TO_WAIT
from reorderd.service.observation import WorthSaving
from reorderd.service.own_order import in_own_order
from reorderd.service.repairs import log_repairs, repairs
from reorderd.service.reporting.accounting import account, count_not_understood, top_rules
from reorderd.service.reporting.dead_rules import JoiningRules
from reorderd.service.reporting.logs import Notices, journal_fields, log_conditions, log_plan, log_undo
from reorderd.service.reporting.report import Report, TableReport
from reorderd.service.transaction import Choose, Commit, OnLanded, transact
from reorderd.text import counted, matches_any

_REST_AFTER_A_FALSE_ALARM = 10  # Times as long as the poll took.
_HOLDS_OF_ONE_CHAIN = {"backoff", "uncounted"}

log = logging.getLogger(__name__)


class TableWatcher:
    def __init__(
        self,
        firewall: Firewall,
        family: Family,
        name: str,
        report: Report,
        notices: Notices,
        save_state: Callable[[], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._save_state, self._clock = save_state, clock
        self._firewall, self._family, self._name = firewall, family, name
        self.label = f"{family} {name}"
        self._totals, self._notices = report, notices
        self.report = report.tables.setdefault(self.label, TableReport(family=family, name=name))
        self.fall_through = FallThrough()
        self.quiet = False
        """Whether the last poll found nothing that calls for another one soon."""
        self.glances = Glances(clock)
        self._indexed: dict[str, None] = {}
        self._keepers: dict[str, ChainKeeper] = {}
        self._indexer: Indexer | None = None
        self._joining = JoiningRules()
        self._polls = self._counted_at = 0.0
        """In intervals."""
        self._attempts = Attempts(report, self.report, notices, clock)

    def poll(self, deadline: float, permit: Permit | None, intervals: float = 1.0) -> None:
        """Poll the table, `intervals` after the last time, and plan until `deadline`. A dry run has no `permit`."""
        self._polls += intervals
        self.quiet, started, commits = False, self._clock(), self._totals.commits["success"]
        config, saw_a_change = self._firewall.config, self.glances.saw_a_change
        self.glances.hold_off(config.interval)  # In case it fails.
        behind = (name for name in self._proposals() if self._keepers[name].behind_since is not None)
        overtaken = [name for name in behind if matches_any(name, config.drop_in)]
        with contextlib.ExitStack() as stack:
            # An index is planned without the lock. If an unban came before its commit, it is only refitted now.
            if permit and not self.report.holds and overtaken:
                with contextlib.suppress(ReorderdError):
                    stack.enter_context(self._firewall.holding_off_drop_ins(self.label, overtaken))
            self._reconcile(deadline, permit)
        idle = commits == self._totals.commits["success"] and not any(k.is_waiting for k in self._keepers.values())
        self.glances.hold_off((self._clock() - started) * _REST_AFTER_A_FALSE_ALARM if saw_a_change and idle else 0)

    @property
    def has_indexes(self) -> bool:
        return bool(self._firewall.config.index or self._indexed)

    def glance(self) -> bool:
        """Look cheaply for changes between polls. Return True if an indexed chain has changed and is stable again."""
        if not self.has_indexes:
            return False
        config, names = self._firewall.config, self._firewall.changed_chains(self._family, self._name)
        changed = names is None or any(
            is_guard_name(name) or name in self._indexed or matches_any(name, config.index) for name in names
        )
        keepers = (self._keepers[name] for name in self._indexed.keys() & self._keepers.keys())
        rests = [
            keeper.debounce.needed * glance_seconds(config)
            for keeper in keepers
            if keeper.life.state is ChainState.CHANGING
        ]
        is_indexed = any(self._keepers[name].chain.index for name in self._keepers.keys() & (names or ()))
        return self.glances.call_for_a_poll(changed, min(rests, default=math.inf), is_indexed=is_indexed)

    def _reconcile(self, deadline: float, permit: Permit | None) -> None:
        first = self._indexer is None
        poll = self._observe(deadline, permit)
        planner, histories = poll.planner, self._firewall.memory_of(poll.planner.table).chains
        self._joining.poll(planner, partial(in_own_order, self._firewall, planner))
        self.report.dead_rules = self._joining.levels
        earlier = {name: keeper.chain.recent for name, keeper in self._keepers.items() if keeper.chain.recent}
        for name, proposal in self._proposals().items():
            if proposal.plan.index:
                poll.indexer.reserve(name, proposal.tree)
        # The longest indexes come first, and so get the depth. Then the costliest chains get the time budget.
        by_cost = sorted(poll.recent, key=lambda name: -poll.recent[name].packets * len(poll.recent[name].exits))
        costs = {name: self._keeper(name).poll(poll, first=first) for name in poll.indexed | dict.fromkeys(by_cost)}
        account(self.report, planner, histories, self._proposals(), poll.recent, poll.fresh, costs)
        self._note_holds(planner)
        # Other managers' chains may change all day, and so may a list of bans. Neither is a reason to poll sooner.
        managed = [self._keepers[name] for name in self.report.chains]
        self.quiet = planner.config.slows_down and not (
            any(keeper.is_waiting or (keeper.chain.changed and not keeper.chain.changed_before) for keeper in managed)
            or any(planner.rules[name] and histories[name].last_count == "blind" for name in self.report.chains)
            or has_shifted(earlier, {name: poll.fresh[name] for name in self.report.chains})
        )
        self._act(poll, permit)
        for keeper in managed:
            chain = self.report.chains[keeper.name]
            chain.index, chain.index_note = keeper.chain.index, keeper.note
        since = {name: self._keepers[name].behind_since for name in self._keepers.keys() & planner.rules.keys()}
        may_commit = permit and "paused" not in self.report.holds
        self.report.lag = {name: self._clock() - at for name, at in since.items() if may_commit and at is not None}
        last_commit = self._firewall.memory_of(planner.table).last_commit
        self.report.last_commit = last_commit.time if last_commit else None
        log_conditions(self.report, self._notices)

    def _keeper(self, name: str) -> ChainKeeper:
        return self._keepers.get(name) or self._keepers.setdefault(name, ChainKeeper(name, self._clock))

    def _observe(self, deadline: float, permit: Permit | None) -> Poll:
        self.glance()
        still = self.glances.take()
        before = read_ip_counts(self._family)
        planner = self._look()
        self.glance()
        still *= not self.glances.saw_a_change
        if permit and not self._attempts.halted and repairs(self._firewall, planner).trees:
            self._transact(planner, partial(repairs, self._firewall), log_repairs, permit)
            planner = self._look()
        readings = Readings(before, read_ip_counts(self._family))
        intervals, self._counted_at = self._polls - self._counted_at, self._polls  # Earlier reads may have failed.
        histories = self._firewall.memory_of(planner.table).chains
        fresh = self.fall_through.make_up(planner, readings, histories, self._count(planner, intervals), intervals)
        hits = self._recent_hits(planner)
        recent = planner.traffic(hits)
        self.report.uncounted = self.fall_through.uncounted(planner, recent)
        self.report.top_rules = top_rules(planner, hits, planner.config.top_rules)
        self._indexer = self._indexer and self._indexer.following(planner)
        if self._indexer is None:
            self._indexer = Indexer(planner, planner.config.plan_budget)
            self.report.not_understood = count_not_understood(planner)
        self._indexed, original = dict.fromkeys(self._indexer.concerns()), self._firewall.original_order
        return Poll(planner, self._indexer, self._indexed, recent, fresh, intervals, still, deadline, original)

    def _count(self, planner: TablePlanner, intervals: float) -> dict[str, Hits]:
        histories, chains = self._firewall.memory_of(planner.table).chains, planner.table.chains
        increases = {name: Hits([0] * len(chain.rules)) for name, chain in chains.items()}
        for name, history in list(histories.items()):
            chain = chains.get(name)
            if chain and not chain.unreadable and len(chain.rules) == len(history.specs):
                increases[name] = history.count(chain, planner.config.decay, intervals)
                continue
            history.lose_sight()
            if not (chain and chain.unreadable):
                # It may have gone only just before the first poll that misses it.
                history.polls_unseen += intervals if history.polls_unseen else min(intervals, 1.0)
            # A chain that we never reordered has no original order worth waiting long for.
            if history.polls_unseen > (POLLS_TO_WAIT if history.own_orders else 10):
                del histories[name]
                self._keepers.pop(name, None)
        for name in self._keepers.keys() - chains.keys():
            self._keepers[name].hold()
        return increases

    def _recent_hits(self, planner: TablePlanner) -> dict[str, Hits]:
        histories = self._firewall.memory_of(planner.table).chains
        return {
            name: Hits(histories[name].hits, histories[name].policy_hits)
            if name in histories and len(rules) == len(histories[name].specs)
            else Hits([])
            for name, rules in planner.rules.items()
        }

    def _proposals(self) -> dict[str, Proposal]:
        return {name: keeper.proposal for name, keeper in self._keepers.items() if keeper.proposal}

    def _decide(self, planner: TablePlanner, *, indexes: bool = True) -> dict[str, Proposal]:
        """Return the proposals that are worth a commit together."""
        chosen = {
            name: proposal
            for name, proposal in self._proposals().items()
            if proposal.is_worthwhile(planner.config)
            and (indexes if proposal.plan.index else not self._holds_order_of(name))
        }
        return chosen if chosen and pays_back(chosen.values(), planner.rule_count, planner.config) else {}

    def _holds_order_of(self, name: str) -> bool:
        return self._may_gain_nothing(name) or bool(self._keepers[name].backoff.polls_left(self._polls))

    def _may_gain_nothing(self, name: str) -> bool:
        return name in self.report.uncounted and not self.report.uncounted[name].bounded

    def _act(self, poll: Poll, permit: Permit | None) -> None:
        planner, leftovers = poll.planner, poll.planner.recalled.loads.expired
        # The spacing is for following the traffic. A changed list is answered at once, unless the user has set it.
        answers = planner.config.min_commit_interval is None and any(
            proposal.sure_saving() == math.inf for proposal in self._proposals().values() if proposal.plan.index
        )
        due = self._attempts.last_action + planner.config.commit_spacing
        wait = 0 if answers and self._attempts.is_well else due - self._clock()
        if permit is None:
            if wait <= 0 and not all(proposal.announced for proposal in self._proposals().values()):
                for proposal in self._decide(planner).values():
                    if not proposal.announced:
                        log_plan(planner.table, proposal.plan, self.report, proposal.why, committed=False)
                        proposal.announced, self._attempts.last_action = True, self._clock()
        elif not self.report.holds.keys() - _HOLDS_OF_ONE_CHAIN:
            if wait <= 0:
                self._transact(planner, partial(self._choose, poll), self._note_commit, permit)
            elif self.quiet and wait < SETTLED_SECONDS and (leftovers or self._decide(planner)):
                self.quiet = False

    def _choose(self, poll: Poll, planner: TablePlanner) -> Change:
        """Return the change for the poll's own planner, or plan the orders again for one that follows a conflict."""
        if is_retry := planner is not poll.planner:
            again = poll._replace(planner=planner, recent=planner.traffic(self._recent_hits(planner)))
            for name in self._proposals():
                self._keepers[name].plan_order(again)
        # An index that other writers keep from landing must not hold the other chains up.
        trees = {name: proposal.tree for name, proposal in self._decide(planner, indexes=not is_retry).items()}
        return Change(trees, () if is_retry else planner.recalled.loads.expired)

    def _transact(self, planner: TablePlanner, choose: Choose, on_landed: OnLanded, permit: Permit) -> None:
        def supervise(commit: Commit) -> Landed | None:
            self.quiet = False
            return self._attempts.make(planner.table, permit, commit)

        try:
            with contextlib.suppress(AbandonedError):
                transact(self._firewall, planner, choose, on_landed, COMMIT_ATTEMPTS, self._look, supervise)
        except ConflictError:
            log.info("%s: other writers kept changing the rules; trying again at the next poll", self.label)

    def _note_commit(self, planner: TablePlanner, change: Change, landed: Landed) -> None:
        if change.leftovers:
            unused = counted(len(change.leftovers), "unused guard chain")
            fields = journal_fields("commit", planner.table)
            log.info("committed the removal of %s from %s", unused, self.label, extra=fields)
        proposals = self._proposals()
        for name, order in landed.items():
            self._account_for(planner, proposals[name], order)

    def _account_for(self, planner: TablePlanner, proposal: Proposal, order: list[int]) -> None:
        plan, keeper = replace(proposal.plan, order=order), self._keepers[proposal.plan.name]
        log_plan(planner.table, plan, self.report, proposal.why, committed=True)
        keeper.note_commit(order)
        if not plan.index:  # Reloading an indexed list undoes nothing.
            keeper.backoff.note_commit(self._polls)
        if chain := self.report.chains.get(plan.name):
            chain.moves += len(overtakers(order))
            chain.swaps += swap_count(order)
            saving = chain.recent_evaluations["live"] - plan.after
            for costs in (chain, self.report):
                costs.recent_evaluations["live"] -= saving

    def _look(self) -> TablePlanner:
        """Read the table, and answer what has happened to it."""
        planner, events = self._firewall.observe(self._family, self._name)
        for event in events:
            if isinstance(event, WorthSaving):
                self._save_state()
            elif (backoff := self._keeper(event.chain).backoff).has_committed:
                self._totals.undos += 1
                log_undo(planner.table, event.chain, backoff.note_undo(self._polls), planner.config.interval)
        return planner

    def _note_holds(self, planner: TablePlanner) -> None:
        holds = self.report.holds = {"halted": self._attempts.halted} if self._attempts.halted else {}
        if hold := self._firewall.hold(planner):
            holds[hold.kind] = str(hold)
        if waiting := [name for name, keeper in self._keepers.items() if keeper.backoff.polls_left(self._polls)]:
            holds["backoff"] = f"somebody keeps undoing the order of {', '.join(waiting)}"
        if unsure := [
            name
            for name, proposal in self._proposals().items()
            if self._may_gain_nothing(name) and not proposal.plan.index and proposal.is_worthwhile(planner.config)
        ]:
            holds["uncounted"] = (
                f"the packets that reach the policy of {', '.join(unsure)} are not counted, so a new order may save "
                "nothing. The warning about that chain gives the command that starts its policy counter"
            )
        self.report.commit_spacing = max(planner.commit_risk.spacing, planner.config.commit_spacing)
