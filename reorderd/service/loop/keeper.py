"""One chain's part of each poll: measure it, take a step in its life, and do the task that the step gives."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from reorderd.indexing.cost import worst_case
from reorderd.indexing.refitting import carried_over
from reorderd.indexing.tree import Level, count_guards, depth_of, guards_in, hidden_in, renumbered
from reorderd.ordering.moves import positions_in
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.indexer import NOT_NAMED, Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.planning.resets import OVERRIDE
from reorderd.planning.traffic import ChainTraffic, ratio
from reorderd.rules.meaning.interpret import Meaning
from reorderd.service.loop.decision import Backoff, Proposal
from reorderd.service.loop.guard_counts import GuardCounts
from reorderd.service.loop.life import Facts, Life, State, Task, step
from reorderd.service.loop.rest import Rest, glance_seconds
from reorderd.service.loop.trials import ENOUGH_PACKETS, Baseline, Trial, rearranged
from reorderd.service.memory.history import aging
from reorderd.service.reporting.report import IndexCosts, IndexReport
from reorderd.text import matches_any

GATHERED_RULES = 16
"""So many rules must have come or gone before the tree is thought over."""
_GATHERED_BANS = 4
_RESTS_TO_WAIT = 4
_REST_AFTER_BUILDING = 10  # Times as long as it took.


class Poll(NamedTuple):
    planner: TablePlanner
    indexer: Indexer
    indexed: dict[str, None]
    """The chains that have an index or are to have one."""
    recent: dict[str, ChainTraffic]
    fresh: dict[str, ChainTraffic]
    intervals: float
    still: float
    """The seconds for which the indexed chains are known not to have changed."""
    deadline: float
    """For planning, on the clock."""
    original_order: Callable[[TablePlanner, str], list[int]]


class Version(NamedTuple):
    """A chain at some moment. The tree is empty if it has no guards."""

    rules: Sequence[Meaning] = ()
    tree: Level = []  # noqa: RUF012

    @property
    def guards(self) -> dict[str, int]:
        return {guard.name: len(guard.items) for guard in guards_in(self.tree)}


class ChainKeeper:
    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self.name, self._clock = name, clock
        self.life, self.rest, self.backoff = Life(), Rest(), Backoff()
        self.proposal: Proposal | None = None
        self.rules_changed = False
        self.index: IndexReport | None = None
        self.recent: ChainTraffic | None = None
        self._live = Version()
        self._judged: Version | None = None
        """As it was when a tree was last planned for it."""
        self._last_index = Version()
        """Kept through a flush, for the rules that come back."""
        self._worst_when_built = 0
        self._refusal: str | None = None
        self._trial: Trial | None = None
        self._counts, self._baseline = GuardCounts(), Baseline()
        self._predicted = self._may_build_at = 0.0

    @property
    def is_waiting(self) -> bool:
        """Whether the next poll should come soon."""
        return self.life.state in (State.CHANGING, State.ON_TRIAL)

    @property
    def note(self) -> str | None:
        if self._refusal and self.index and not self.proposal:
            return f"its index should go, as {self._refusal}, but that would refill a quota ({OVERRIDE})"
        unwanted = self.index or self._refusal in (None, NOT_NAMED)
        return None if unwanted else f"no index, because {self._refusal}"

    def poll(self, poll: Poll, *, first: bool) -> IndexCosts:
        fresh, config = poll.fresh[self.name], poll.planner.config
        self._observe(poll)
        fresh_cost = self._counts.count(
            poll.planner.stored, self.name, self._live.tree, fresh, aging(config.decay, poll.intervals)
        )
        wants_index = self.name in poll.indexed
        facts = Facts(
            skipped=self.name in poll.planner.skipped,
            rules_changed=self.rules_changed or self._is_too_deep(poll),
            at_rest=first or not wants_index or self.rest.still >= self.rest.needed or self._takes_bans(poll),
            may_build=self._clock() >= self._may_build_at,
            patience=_RESTS_TO_WAIT * self.rest.needed * glance_seconds(config) / config.interval,
            enough_packets=fresh.packets >= ENOUGH_PACKETS,
            intervals=poll.intervals,
        )
        self.life, task = step(self.life, facts)
        with poll.planner.containing_faults(self.name):
            if facts.skipped:
                self._withdraw()
            elif task is Task.JUDGE_TRIAL:
                self._judge_trial(poll)
            elif task is Task.FOLLOW_RULES and wants_index:
                self._follow_rules(poll, first=first)
            elif task is Task.FOLLOW_TRAFFIC and wants_index:
                self._follow_traffic(poll)
            self.plan_order(poll)
            return self._costs(poll, fresh_cost)
        self.proposal = None
        return IndexCosts(None, None, None)

    def _observe(self, poll: Poll) -> None:
        rules, index, last = poll.planner.rules[self.name], poll.planner.survey.indexes.get(self.name), self._live
        self.recent, self.rules_changed = poll.recent[self.name], False
        if rules is not last.rules:
            self._live = Version(rules, index.tree if index else [])
            self.rules_changed = list(last.rules) != rules or last.guards != self._live.guards
            if not self.rules_changed:  # No second copy of a long tree is kept.
                self._judged = self._live if self._judged is last else self._judged
                self._last_index = self._live if self._last_index is last else self._last_index
        config, glance = poll.planner.config, glance_seconds(poll.planner.config)
        if self.rules_changed:
            flushed = bool(last.tree and not index) or 2 * len(rules) < len(last.rules)
            self.rest.note_change(len(rules), flushed=flushed, still=poll.still / glance)
            self._withdraw()
            self._take_on(last)
        else:
            self.rest.still += poll.intervals * config.interval / glance

    def _takes_bans(self, poll: Poll) -> bool:
        """Through the drop-in they come and go all day, so there is no rest to wait for."""
        return bool(self.index) and matches_any(self.name, poll.planner.config.drop_in)

    def _take_on(self, last: Version) -> None:
        tree = self._live.tree
        if list(last.guards) != list(self._live.guards):
            self._counts.restart()
        self._baseline = self._baseline.carried(last.rules, self._live.rules)
        self.index = None
        if tree:
            self._last_index = self._live
            self.index = IndexReport(count_guards(tree), len(hidden_in(tree)), depth_of(tree), worst_case(tree))

    def _withdraw(self) -> None:
        """A tree that was never committed must be planned again."""
        if self.proposal and self.proposal.plan.index:
            self.proposal = self._judged = None

    def _is_too_deep(self, poll: Poll) -> bool:
        """Another chain's index may have taken the depth that the proposal counted on."""
        index = self.proposal and self.proposal.plan.index
        too_deep = index and index.after.depth > max(0, poll.indexer.depths.allowed(self.name))
        if too_deep:
            self._withdraw()
        return bool(too_deep)

    def plan_order(self, poll: Poll) -> None:
        """For a chain that neither has an index nor is about to get one."""
        planner, traffic, standing = poll.planner, poll.recent.get(self.name), self.proposal
        if standing and standing.plan.index:
            return
        awaits_index = self.name in planner.survey.indexes or (self.is_waiting and not self._refusal)
        if not (traffic and any(traffic.exits)) or awaits_index or self.name in planner.skipped:
            self.proposal = None
        elif (
            not standing or standing.rules != planner.rules[self.name] or standing.is_outdated(traffic, planner.config)
        ):
            plan = planner.plan_chain(self.name, traffic, seconds=poll.deadline - self._clock())
            self.proposal = Proposal(plan, planner.rules[self.name], standing)
        else:
            standing.reweigh(traffic)

    def _follow_rules(self, poll: Poll, *, first: bool) -> None:
        indexer, recent, judged, tree = poll.indexer, poll.recent[self.name], self._judged, self._live.tree
        if reason := indexer.refusal(self.name):
            self._refusal, self._judged = reason, None
            if tree:
                self._propose(indexer.removal(self.name, recent, poll.original_order(poll.planner, self.name), reason))
            return
        if judged and judged.guards.keys() == self._live.guards.keys():
            then = set(judged.rules)
            new = [at for at, rule in enumerate(self._live.rules) if rule not in then]
            outgrown = len(then) + len(new) - len(self._live.rules) > max(GATHERED_RULES, len(then) / 4)
            gathered = len(new) >= (_GATHERED_BANS if self._takes_bans(poll) else GATHERED_RULES)
            if not (
                outgrown
                or gathered
                or (tree and not indexer.may_stay(self.name, indexer.problem(self.name, recent), tree))
            ):
                return
            plan = tree and not outgrown and indexer.refit(self.name, recent, tree, new, self._worst_when_built)
        elif not tree and self._last_index.tree:
            then_specs, specs = ([rule.spec for rule in each.rules] for each in (self._last_index, self._live))
            carried = carried_over(self._last_index.tree, then_specs, specs)
            plan = indexer.refit(self.name, recent, carried, (), self._worst_when_built)
            if plan and len(set(specs).symmetric_difference(then_specs)) < len(specs) / 10:
                plan = replace(plan, known_per_packet=self._predicted)
        else:
            plan = None
        self._build(poll, plan or None)
        if not first:
            self.rest.note_answer()

    def _build(self, poll: Poll, refitted: IndexPlan | None = None) -> None:
        started, recent = self._clock(), poll.recent[self.name]
        original = poll.original_order(poll.planner, self.name) if self.index and not refitted else None
        plan = refitted or poll.indexer.plan(self.name, recent, original)
        if self._judged:  # The first traffic that a new tree meets deserves an answer at once.
            self._rest_after(started)
        self._judged = self._live
        if not refitted:
            self._baseline, self._worst_when_built = Baseline(recent.packets, recent.exits), plan.after.worst_case
        self._propose(plan)

    def _rest_after(self, started: float) -> None:
        self._may_build_at = self._clock() + (self._clock() - started) * _REST_AFTER_BUILDING

    def _propose(self, plan: IndexPlan) -> None:
        self._refusal = plan.reason
        if plan.changes and (plan.before.guards or plan.after.guards):
            self.proposal = Proposal.of_index(plan, self.proposal)
        elif self.proposal and self.proposal.plan.index:
            self.proposal = None
        if plan.before.guards and not (self._predicted or self._counts.per_packet):
            self._predicted = plan.before.per_packet

    def _follow_traffic(self, poll: Poll) -> None:
        recent, shares, indexer, tree = poll.recent[self.name], self._counts.shares(), poll.indexer, self._live.tree
        if recent.packets < ENOUGH_PACKETS or indexer.refusal(self.name):
            return
        hits_shifted = self._clock() >= self._may_build_at and self._baseline.hits_have_shifted(recent)
        if hits_shifted and not tree:
            self._build(poll)
        if not tree or not (hits_shifted or self._baseline.paths_have_shifted(recent, shares)):
            return
        started, problem, rebuilt = self._clock(), indexer.problem(self.name, recent), None
        if not indexer.may_stay(self.name, problem, tree):
            return
        if hits_shifted and indexer.state_at_stake(self.name) is None:
            rebuilt = indexer.fresh_tree(self.name, problem)[0]
            self._rest_after(started)
        renewed = hits_shifted or not any(self._baseline.exits)
        self._baseline = (Baseline(recent.packets, recent.exits) if renewed else self._baseline)._replace(shares=shares)
        reordered = rearranged(problem, tree, recent, self._counts, poll.planner.config)
        self._trial = Trial(IndexPlan(self.name, problem, recent, tree, reordered), rebuilt)
        self.life = Life(State.ON_TRIAL)

    def _judge_trial(self, poll: Poll) -> None:
        assert self._trial
        winner = self._trial.winner(poll.fresh[self.name], self._counts, poll.intervals, poll.planner)
        self.proposal, self._trial = winner or self.proposal, None

    def _costs(self, poll: Poll, fresh_cost: float) -> IndexCosts:
        recent, proposed = poll.recent[self.name], None
        if self.proposal and self.proposal.plan.index and recent.packets:
            self.proposal.reweigh(recent)
            proposed = ratio(self.proposal.plan.after, recent.packets)
        if not self.index:
            return IndexCosts(None, None, proposed)
        return IndexCosts(fresh_cost, self._counts.per_packet or self._predicted, proposed)

    def note_commit(self, order: Sequence[int]) -> None:
        """Our own change is no news. After a conflict the chain may not be the one that was seen, and then it is."""
        assert self.proposal and self.recent
        index, last, self.proposal = self.proposal.plan.index, self._live, None
        if len(order) == len(last.rules):
            tree = renumbered(index.tree, positions_in(order)) if index and index.after.guards else []
            self._live = Version([last.rules[old] for old in order], tree)
            self.recent = replace(self.recent, exits=[self.recent.exits[old] for old in order])
            self._take_on(last)
        if index:
            self._judged, self._predicted = self._live, index.after.per_packet
            self._counts.restart()
