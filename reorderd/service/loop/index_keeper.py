"""One indexed chain's part of each poll: measure it, and see whether its index should change."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from reorderd.indexing.cost import worst_case
from reorderd.indexing.tree import Level, depth_of, guards_in, hidden_in, rules_in
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.indexer import Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ChainTraffic, ratio
from reorderd.rules.meaning.interpret import Meaning
from reorderd.service.loop.guard_counts import GuardCounts
from reorderd.service.loop.index_trials import ENOUGH_PACKETS, Outlook, Trial, rearranged
from reorderd.service.memory.history import aging
from reorderd.service.reporting.report import IndexCosts, IndexReport

GATHERED_RULES = 16
"""So many rules must have come or gone before the tree is thought over."""
_PATIENCE_POLLS = 3
_REST_AFTER_BUILDING = 10  # Times as long as it took.


@dataclass
class Poll:
    planner: TablePlanner
    indexer: Indexer
    recent: ChainTraffic
    fresh: ChainTraffic
    intervals: float
    original_order: Callable[[], list[int]]


def _outline(tree: Level) -> list[tuple[str, int]]:
    return [(guard.name, len(guard.items)) for guard in guards_in(tree)]


def _report_of(tree: Level) -> IndexReport | None:
    guards = len(_outline(tree))
    return IndexReport(guards, len(hidden_in(tree)), depth_of(tree), worst_case(tree)) if guards else None


class IndexKeeper:
    def __init__(self, name: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.name, self._clock = name, clock
        self.proposal: IndexPlan | None = None
        self.announced = False
        self.refusal: str | None = None
        """Why the chain has no index, or why it keeps one that it should not."""
        self.report: IndexReport | None = None
        self._counts = GuardCounts()
        self._rules: Sequence[Meaning] | None = None
        self._outline: list[tuple[str, int]] = []
        self._restless_polls = 0
        """Those for which a change has gone unanswered."""
        self._judged: tuple[set[Meaning], list[str]] | None = None
        """The rules and the guards when a tree was last built for them."""
        self._outlook = Outlook(0.0, [], {})
        self._trial: Trial | None = None
        self._trial_polls = 0
        self._predicted = 0.0
        self._rested_at = 0.0

    @property
    def is_waiting(self) -> bool:
        """Whether the next poll should come soon."""
        return bool(self._restless_polls or self._trial)

    def poll(self, poll: Poll) -> IndexCosts:
        rules, tree = poll.planner.rules[self.name], poll.indexer.present(self.name).tree
        is_first, changed = self._rules is None, self._note_change(rules, tree)
        fresh_cost = None
        if self.report:
            decay = aging(poll.planner.config.decay, poll.intervals)
            fresh_cost = self._counts.count(poll.planner.stored, self.name, tree, poll.fresh, decay)
        else:
            self._counts.note_flat()
        if self.proposal and depth_of(self.proposal.tree) > max(0, poll.indexer.depths.allowed(self.name)):
            self.proposal, self._judged, self._restless_polls = None, None, 1
        if self._restless_polls:
            # A script may be in the middle of refilling the chain. But one that never rests must not stall us.
            overdue = self._restless_polls > _PATIENCE_POLLS and self._clock() >= self._rested_at
            if is_first or not changed or overdue:
                self._follow_rules(poll, tree)
        elif self._trial:
            self._conclude(self._trial, poll)
        elif poll.recent.packets >= ENOUGH_PACKETS and not poll.indexer.refusal(self.name):
            self._follow_traffic(poll, tree)
        return self._costs(poll, fresh_cost)

    def _note_change(self, rules: Sequence[Meaning], tree: Level) -> bool:
        if rules is self._rules:
            return False
        outline = _outline(tree)
        changed = rules != self._rules or outline != self._outline
        if changed:
            if [name for name, _ in outline] != [name for name, _ in self._outline]:
                self._counts.restart()
            if self._rules is not None and len(self._rules) == len(self._outlook.exits):
                then = dict(zip(self._rules, self._outlook.exits, strict=True))
                self._outlook = self._outlook._replace(exits=[then.get(rule, 0.0) for rule in rules])
            self._judged = None if self.proposal else self._judged
            self.proposal = self._trial = None
            self.report, self._restless_polls = _report_of(tree), self._restless_polls + 1
        self._rules, self._outline = rules, outline
        return changed

    def _follow_rules(self, poll: Poll, tree: Level) -> None:
        self._restless_polls, indexer = 0, poll.indexer
        if reason := indexer.refusal(self.name):
            self.refusal, self._judged = reason, None
            if self.report:
                self._propose(indexer.removal(self.name, poll.recent, poll.original_order(), reason))
        elif self._is_outgrown(poll, tree):
            self._plan(poll)

    def _is_outgrown(self, poll: Poll, tree: Level) -> bool:
        if self._judged is None:
            return True
        rules, guards = self._judged
        now = poll.planner.rules[self.name]
        gone = len(rules.difference(now))
        if sorted(name for name, _ in self._outline) != guards or gone > max(GATHERED_RULES, len(rules) / 4):
            return True
        if sum(rule not in rules for rule in now) >= GATHERED_RULES:
            return True
        return bool(guards) and not poll.indexer.may_stay(self.name, poll.indexer.problem(self.name, poll.recent), tree)

    def _plan(self, poll: Poll) -> None:
        started = self._clock()
        plan = poll.indexer.plan(self.name, poll.recent, poll.original_order() if self.report else None)
        if self._judged:  # The first traffic that a new tree meets deserves an answer at once.
            self._rested_at = self._clock() + (self._clock() - started) * _REST_AFTER_BUILDING
        self._judged = set(plan.problem.rules), sorted(name for name, _ in self._outline)
        self._outlook = Outlook(poll.recent.packets, poll.recent.exits, {})
        self._propose(plan)

    def _propose(self, plan: IndexPlan) -> None:
        self.refusal = plan.reason
        self._predicted = plan.before.per_packet
        wanted = plan.changes and (plan.before.guards or plan.after.guards)
        self.announced &= self.proposal is not None and self.proposal.action == plan.action
        self.proposal = plan if wanted else None

    def _follow_traffic(self, poll: Poll, tree: Level) -> None:
        recent, shares, indexer = poll.recent, self._counts.shares(), poll.indexer
        hits_shifted = self._clock() >= self._rested_at and self._outlook.hits_have_shifted(recent)
        if not self.report:
            if hits_shifted:
                self._plan(poll)
            return
        if not hits_shifted and not self._outlook.paths_have_shifted(recent, shares):
            return
        started, problem, rebuilt = self._clock(), indexer.problem(self.name, recent), None
        if not indexer.may_stay(self.name, problem, tree):
            return
        self._outlook = self._outlook._replace(guard_shares=shares)
        if hits_shifted and indexer.state_at_stake(self.name) is None:
            rebuilt = indexer.fresh_tree(self.name, problem)[0]
            self._rested_at = self._clock() + (self._clock() - started) * _REST_AFTER_BUILDING
        if hits_shifted or not any(self._outlook.exits):
            self._outlook = Outlook(recent.packets, recent.exits, shares)
        reordered = rearranged(problem, tree, recent, self._counts, poll.planner.config)
        self._trial, self._trial_polls = Trial(problem, tree, reordered, rebuilt), 0

    def _conclude(self, trial: Trial, poll: Poll) -> None:
        self._trial_polls += 1
        if poll.fresh.packets < ENOUGH_PACKETS:
            self._trial = trial if self._trial_polls < _PATIENCE_POLLS else None
            return
        config, table_rules = poll.planner.config, sum(map(len, poll.planner.rules.values()))
        self._trial = None
        if tree := trial.winner(poll.fresh, self._counts, poll.intervals * config.interval, table_rules, config):
            self._propose(IndexPlan(self.name, trial.problem, poll.recent, trial.present, tree))

    def _costs(self, poll: Poll, fresh_cost: float | None) -> IndexCosts:
        live = (self._counts.per_packet or self._predicted) if self.report else None
        proposed = None
        if self.proposal and poll.recent.packets:
            self.proposal = replace(self.proposal, traffic=poll.recent)
            proposed = ratio(self.proposal.after.evaluations, poll.recent.packets)
        return IndexCosts(fresh_cost, live, proposed)

    def note_commit(self) -> None:
        assert self.proposal
        plan, order = self.proposal, rules_in(self.proposal.tree)
        self.proposal, self.announced = None, False
        self._rules, self._outline = [plan.problem.rules[old] for old in order], _outline(plan.tree)
        self.report, self._predicted = _report_of(plan.tree), plan.after.per_packet
        self._judged = set(self._rules), sorted(name for name, _ in self._outline)
        if len(self._outlook.exits) == len(order):
            self._outlook = self._outlook._replace(exits=[self._outlook.exits[old] for old in order])
        self._counts.restart()
