"""One table's part of each poll: count, plan, decide, commit."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial

from reorderd.indexing.tree import rules_in
from reorderd.ordering.moves import swap_count
from reorderd.planning.planner import ChainPlan, TablePlanner
from reorderd.planning.traffic import ChainTraffic, Hits
from reorderd.rules.model import Family
from reorderd.service.firewall import COMMIT_ATTEMPTS, Firewall
from reorderd.service.loop.attempts import Attempts, Permit
from reorderd.service.loop.decision import Backoff, Proposal, pays_back
from reorderd.service.loop.fall_through import FallThrough, Readings
from reorderd.service.loop.indexes import Indexes
from reorderd.service.loop.ip_counts import read_ip_counts
from reorderd.service.loop.pace import SETTLED_SECONDS, Lookout
from reorderd.service.memory.history import POLLS_TO_WAIT
from reorderd.service.mending import log_mend, mends
from reorderd.service.reporting.accounting import account, count_not_understood, top_rules
from reorderd.service.reporting.logs import Notices, journal_fields, log_conditions, log_moves
from reorderd.service.reporting.report import Report, TableReport
from reorderd.service.rewrites import commit_change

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
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._clock = clock
        self._firewall, self._family, self._name = firewall, family, name
        self.label = f"{family} {name}"
        self._totals, self._notices = report, notices
        self.report = report.tables.setdefault(self.label, TableReport(family=family, name=name))
        self._proposals: dict[str, Proposal] = {}
        self._backoffs: dict[str, Backoff] = defaultdict(Backoff)
        self.fall_through = FallThrough()
        self._polls = self._counted_at = 0.0
        """In intervals."""
        self._lookout = Lookout()
        self._indexes = Indexes(firewall, clock)
        self.quiet = False
        """Whether the last poll found nothing that calls for another one soon."""
        self._attempts = Attempts(report, self.report, notices, clock)

    def poll(self, deadline: float, permit: Permit | None, intervals: float = 1.0) -> None:
        """Without `permit` this is a dry run. `deadline`, on the clock, bounds the planning.

        `intervals` is the time since the last poll.
        """
        self._polls += intervals
        self.quiet = False
        before = read_ip_counts(self._family)
        planner = self._firewall.look(self._family, self._name)
        if permit and not self._attempts.halted and (change := mends(self._firewall, planner)).trees:
            damage, commit = planner.damage, partial(commit_change, self._firewall, planner, change)
            if self._try_commit(planner, commit, permit) == "success":
                for name in change.trees:
                    log_mend(planner.table, name, damage[name])
                planner = self._firewall.look(self._family, self._name)
        readings = Readings(before, read_ip_counts(self._family))
        intervals, self._counted_at = self._polls - self._counted_at, self._polls  # Earlier reads may have failed.
        histories = self._firewall.memory_of(planner.table).chains
        fresh = self.fall_through.make_up(planner, readings, histories, self._count(planner, intervals), intervals)
        hits = self._recent_hits(planner)
        recent = planner.traffic(hits)
        self.report.uncounted = self.fall_through.uncounted(planner, recent)
        index_costs = self._indexes.poll(planner, recent, fresh, intervals)
        self._propose(planner, recent, deadline)
        account(self.report, planner, histories, self._proposals, recent, fresh, index_costs)
        if planner.rules is not self._lookout.rules:
            self.report.not_understood = count_not_understood(planner)
        self.report.top_rules = top_rules(planner, hits, planner.config.top_rules)
        self._note_undos(planner)
        self._note_holds(planner)
        self.quiet = planner.config.slows_down and not self._lookout.sees_change(planner, histories, fresh)
        self.quiet &= not self._indexes.is_waiting
        self._lookout.rules, self._lookout.recent = planner.rules, recent
        self._act(planner, deadline, permit)
        self._indexes.describe(self.report)
        last_commit = self._firewall.memory_of(planner.table).last_commit
        self.report.last_commit = last_commit.time if last_commit else None
        log_conditions(self.report, self._notices)

    def _act(self, planner: TablePlanner, deadline: float, permit: Permit | None) -> None:
        wait = self._attempts.last_action + planner.config.commit_spacing - self._clock()
        if permit is None:
            if wait <= 0:
                self._announce(planner)
        elif not self.report.holds.keys() - _HOLDS_OF_ONE_CHAIN:
            reindexing = any(self._indexes.change)
            if wait <= 0:
                # An index that other writers keep from landing must not hold the other chains up.
                if (
                    not reindexing
                    or self._try_commit(planner, partial(self._commit_indexes, planner), permit) == "conflict"
                ):
                    self._commit(planner, deadline, permit)
            elif self.quiet and wait < SETTLED_SECONDS and (reindexing or self._worthwhile(planner)):
                self.quiet = False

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
                self._backoffs.pop(name, None)
        return increases

    def _recent_hits(self, planner: TablePlanner) -> dict[str, Hits]:
        histories = self._firewall.memory_of(planner.table).chains
        return {
            name: Hits(histories[name].hits, histories[name].policy_hits)
            if name in histories and len(rules) == len(histories[name].specs)
            else Hits([])
            for name, rules in planner.rules.items()
        }

    def _propose(self, planner: TablePlanner, recent: Mapping[str, ChainTraffic], deadline: float) -> None:
        standing, self._proposals = self._proposals, {}
        # The costliest chains come first, and so get the time budget.
        busy = [name for name, traffic in recent.items() if any(traffic.exits) and name not in planner.skipped]
        busy = [name for name in busy if name not in planner.survey.indexes and not self._indexes.orders_itself(name)]
        for name in sorted(busy, key=lambda name: -recent[name].packets * len(recent[name].exits)):
            proposal, traffic = standing.get(name), recent[name]
            if not proposal or proposal.rules != planner.rules[name] or proposal.is_outdated(traffic, planner.config):
                plan = planner.plan_chain(name, traffic, seconds=deadline - self._clock())
                proposal = Proposal(plan, planner.rules[name], proposal)
            else:
                proposal.reweigh(traffic)
            self._proposals[name] = proposal

    def _worthwhile(self, planner: TablePlanner) -> list[Proposal]:
        chosen = [
            proposal
            for name, proposal in self._proposals.items()
            if proposal.is_worthwhile(planner.config)
            and not self._may_gain_nothing(name)
            and not (name in self._backoffs and self._backoffs[name].polls_left(self._polls))
        ]
        rules = sum(map(len, planner.rules.values()))
        return chosen if chosen and pays_back(chosen, rules, planner.config) else []

    def _may_gain_nothing(self, name: str) -> bool:
        return name in self.report.uncounted and not self.report.uncounted[name].bounded

    def _announce(self, planner: TablePlanner) -> None:
        if self._indexes.announce(planner.table):
            self._attempts.last_action = self._clock()
        if all(proposal.announced for proposal in self._proposals.values()):
            return
        for proposal in self._worthwhile(planner):
            if not proposal.announced:
                uncounted = proposal.plan.name in self.report.uncounted
                log_moves(planner.table, proposal.plan, committed=False, uncounted=uncounted)
                proposal.announced, self._attempts.last_action = True, self._clock()

    def _commit(self, planner: TablePlanner, deadline: float, permit: Permit) -> None:
        for attempt in range(COMMIT_ATTEMPTS):
            if attempt:
                planner = self._firewall.look(self._family, self._name)
                self._propose(planner, planner.traffic(self._recent_hits(planner)), deadline)
            plans = {proposal.plan.name: proposal.plan for proposal in self._worthwhile(planner)}
            if (
                not plans
                or self._try_commit(planner, partial(self._commit_orders, planner, plans), permit) != "conflict"
            ):
                return
        log.info("%s: other writers kept changing the rules; trying again at the next poll", self.label)

    def _commit_orders(self, planner: TablePlanner, plans: Mapping[str, ChainPlan]) -> bool:
        landed = self._firewall.commit(planner, {name: plan.order for name, plan in plans.items()})
        for name, order in landed.items():
            self._note_commit(planner, ChainPlan(name, plans[name].specs, plans[name].traffic, order))
        return bool(landed)

    def _commit_indexes(self, planner: TablePlanner) -> bool:
        plans = self._indexes.proposals
        if not self._indexes.commit(planner, self.report):
            return False
        for name, plan in plans.items():
            self._lookout.note_commit(name, rules_in(plan.tree))
        return True

    def _try_commit(self, planner: TablePlanner, commit: Callable[[], bool], permit: Permit) -> str | None:
        self.quiet = False
        return self._attempts.make(planner.table, commit, permit)

    def _note_commit(self, planner: TablePlanner, plan: ChainPlan) -> None:
        log_moves(planner.table, plan, committed=True, uncounted=plan.name in self.report.uncounted)
        self._backoffs[plan.name].note_commit(self._polls)
        del self._proposals[plan.name]
        self._lookout.note_commit(plan.name, plan.order)
        if chain := self.report.chains.get(plan.name):
            chain.moves += len(plan.moves)
            chain.swaps += swap_count(plan.order)
            for costs in (chain, self.report):
                costs.recent_evaluations["live"] -= plan.saving

    def _note_undos(self, planner: TablePlanner) -> None:
        for label, name in [setback for setback in self._firewall.setbacks if setback[0] == self.label]:
            self._firewall.setbacks.remove((label, name))
            if name in self._backoffs:
                self._totals.undos += 1
                wait = self._backoffs[name].note_undo(self._polls)
                backing_off = f" again; backing off for {wait} polls ({wait * planner.config.interval:,.6g} s)"
                log.log(
                    logging.WARNING if wait else logging.INFO,
                    "%s %s: somebody has undone our order%s",
                    *(label, name, backing_off if wait else ""),
                    extra=journal_fields("undo", planner.table, chain=name),
                )

    def _note_holds(self, planner: TablePlanner) -> None:
        holds = self.report.holds = {"halted": self._attempts.halted} if self._attempts.halted else {}
        if hold := self._firewall.hold(planner):
            holds[hold.kind] = str(hold)
        if waiting := [name for name, backoff in self._backoffs.items() if backoff.polls_left(self._polls)]:
            holds["backoff"] = f"somebody keeps undoing the order of {', '.join(waiting)}"
        if unsure := [
            name
            for name, proposal in self._proposals.items()
            if self._may_gain_nothing(name) and proposal.is_worthwhile(planner.config)
        ]:
            holds["uncounted"] = f"without a policy counter, the saving in {', '.join(unsure)} may not be there"
        self.report.commit_spacing = max(planner.commit_risk.spacing, planner.config.commit_spacing)
