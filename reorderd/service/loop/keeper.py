"""One chain's part of each poll: observe it, take a step in its life, and do the task that the step gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from reorderd.indexing.building.refitting import carried_over
from reorderd.indexing.tree import count_guards
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.indexer import NOT_NAMED, Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.planning.state_resets import OVERRIDE
from reorderd.planning.traffic import ChainTraffic, ratio
from reorderd.rules.meaning.interpret import Meaning
from reorderd.service.loop.debounce import Debounce, glance_seconds
from reorderd.service.loop.decision import Backoff, Proposal
from reorderd.service.loop.life import ChainState, Facts, Life, Task, step
from reorderd.service.loop.live_chain import LiveChain, Version
from reorderd.service.loop.trials import ENOUGH_PACKETS, TRAFFIC_SHIFTED, Baseline, Trial, rearranged
from reorderd.service.memory.history import aging
from reorderd.service.reporting.report import IndexCosts
from reorderd.text import matches_any

GATHERED_RULES = 16
"""So many rules must have come or gone before the tree is thought over."""
_GATHERED_BANS = 4
_DEBOUNCES_TO_WAIT = 4
_DELAY_AFTER_BUILDING = 10  # Times as long as it took.
_UNSETTLED = (ChainState.CHANGING, ChainState.ON_TRIAL)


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


class _Planned(NamedTuple):
    """What the last planning of an index has left behind."""

    rules: Sequence[Meaning] | None = None
    """Those that it was for, as are the guards. None if it must be done again."""
    guards: frozenset[str] = frozenset()
    refusal: str | None = None
    worst_when_built: int = 0
    per_packet: float = 0.0
    """The estimate that stands in until packets have come."""
    may_build_at: float = 0.0


class ChainKeeper:
    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self.name, self._clock = name, clock
        self.life, self.chain, self.debounce, self.backoff = Life(), LiveChain(), Debounce(), Backoff()
        self.proposal: Proposal | None = None
        self._trial: Trial | None = None
        self._planned = _Planned()
        self._overtaken: Version | None = None
        """An index that was planned, but whose chain changed before it was committed."""
        self.behind_since: float | None = None
        """On the clock, since when the chain has been waiting for its index to take in a change."""

    @property
    def is_waiting(self) -> bool:
        """Whether the next poll should come soon."""
        return self.life.state in _UNSETTLED or (self.life.state is ChainState.HELD and self.behind_since is not None)

    @property
    def note(self) -> str | None:
        refusal, index = self._planned.refusal, self.chain.index
        if refusal and index and not self.proposal and self.life.state is ChainState.SETTLED:
            return f"its index should go, as {refusal}, but that would refill a quota ({OVERRIDE})"
        return None if index or refusal in (None, NOT_NAMED) else f"no index, because {refusal}"

    def poll(self, poll: Poll, *, first: bool) -> IndexCosts:
        """Take the chain's step for this poll, and return what its index costs."""
        if is_unreadable := poll.planner.table.chains[self.name].unreadable and self.chain.index:
            self.hold()  # As beside a flood of bans. It is no flush, so what is known of the index stays.
        costs = IndexCosts() if is_unreadable else self._step(poll, first=first)
        is_due = self.proposal and self.proposal.sure_saving() == math.inf
        if not (is_unreadable or is_due or self.life.state is ChainState.CHANGING):
            self.behind_since = None
        elif self.behind_since is None:
            self.behind_since = self._clock()
        return costs

    def _step(self, poll: Poll, *, first: bool) -> IndexCosts:
        planner, wants_index = poll.planner, self.name in poll.indexed
        index = planner.survey.indexes.get(self.name)
        self.chain.observe(planner.rules[self.name], index.tree if index else [], poll.recent[self.name])
        is_flooded = self.chain.grew and not self.debounce.awaits_refill
        facts = self._facts(poll, skip_debounce=first or not wants_index or is_flooded or self._takes_bans(poll))
        if facts.skipped or facts.rules_changed:
            self._withdraw()
        self.life, task = step(self.life, facts)
        with planner.containing_faults(self.name):
            decay = aging(planner.config.decay, poll.intervals)
            fresh_cost = self.chain.counts.count(
                planner.stored, self.name, self.chain.now.tree, poll.fresh[self.name], decay
            )
            if task is Task.JUDGE_TRIAL:
                self._judge_trial(poll)
            elif task is Task.FOLLOW_RULES and wants_index and self._follow_rules(poll) and not first:
                self.debounce.note_answer()
            elif task is Task.FOLLOW_TRAFFIC and wants_index:
                self._follow_traffic(poll)
            self.plan_order(poll)
            return self._costs(poll, fresh_cost)
        self.hold()
        return IndexCosts()

    def hold(self) -> None:
        """Drop all plans for a chain that is gone, or could not be planned."""
        self._withdraw()
        (self.life, _), self.proposal = step(self.life, Facts(skipped=True)), None

    def _facts(self, poll: Poll, *, skip_debounce: bool) -> Facts:
        chain, debounce, config = self.chain, self.debounce, poll.planner.config
        glances_per_interval = config.interval / glance_seconds(config)
        if chain.changed:
            debounce.note_change(len(chain.now.rules), flushed=chain.flushed, still=poll.still / glance_seconds(config))
        else:
            debounce.still += poll.intervals * glances_per_interval
        # Another chain's index may have taken the depth that the proposal counted on.
        proposed = self.proposal and self.proposal.plan.index
        too_deep = proposed and proposed.after.depth > max(0, poll.indexer.depths.allowed(self.name))
        return Facts(
            skipped=self.name in poll.planner.skipped,
            rules_changed=chain.changed or bool(too_deep),
            at_rest=skip_debounce or debounce.still >= debounce.needed,
            may_build=self._clock() >= self._planned.may_build_at,
            patience=_DEBOUNCES_TO_WAIT * debounce.needed / glances_per_interval,
            enough_packets=poll.fresh[self.name].packets >= ENOUGH_PACKETS,
            intervals=poll.intervals,
        )

    def _takes_bans(self, poll: Poll) -> bool:
        """Tell whether it is a `drop_in` chain whose index is there or planned. Its bans never pause for long."""
        has_index = self.chain.index or (self.proposal and self.proposal.plan.index)
        return bool(has_index) and matches_any(self.name, poll.planner.config.drop_in)

    def _withdraw(self) -> None:
        """Drop a proposed index that was never committed, so that it is planned again."""
        if self.proposal and self.proposal.plan.index:
            if count_guards(self.proposal.tree) and self.proposal.sure_saving() == math.inf:
                self._overtaken = Version.of(self.proposal.rules, self.proposal.tree)
            self.proposal, self._planned = None, self._planned._replace(rules=None)

    def plan_order(self, poll: Poll) -> None:
        """Propose an order, or keep the standing one, unless the chain has an index or is about to get one."""
        planner, traffic, standing = poll.planner, poll.recent.get(self.name), self.proposal
        if standing and standing.plan.index:
            return
        awaits_index = self.name in planner.survey.indexes or (
            self.life.state in _UNSETTLED and not self._planned.refusal
        )
        if not (traffic and any(traffic.exits)) or awaits_index or self.name in planner.skipped:
            self.proposal = None
        elif (
            standing
            and standing.rules == planner.rules[self.name]
            and not standing.is_outdated(traffic, planner.config)
        ):
            standing.reweigh(traffic)
        else:
            plan = planner.plan_chain(self.name, traffic, seconds=poll.deadline - self._clock())
            self.proposal = Proposal(plan, planner.rules[self.name], standing)

    def _follow_rules(self, poll: Poll) -> bool:
        """Replan the index after an outside edit. Return True if a tree was built."""
        indexer, recent, planned = poll.indexer, poll.recent[self.name], self._planned
        rules, tree, _ = self.chain.now
        if reason := indexer.refusal(self.name):
            self._planned = planned._replace(rules=None, refusal=reason)
            if tree:
                self._propose(indexer.removal(self.name, recent, poll.original_order(poll.planner, self.name), reason))
            return False
        if planned.rules is None or planned.guards != self.chain.now.guards.keys():
            refitted = self._refitted_after_conflict(poll)
            why = "the index that was there no longer suited its rules" if tree else "it is named in `index`"
            self._build(poll, why, refitted or (None if tree else self._refitted_after_flush(poll)))
            return True
        then = set(planned.rules)
        new = [at for at, rule in enumerate(rules) if rule not in then]
        if (gone := len(then) + len(new) - len(rules)) > max(GATHERED_RULES, len(then) / 4):
            self._build(poll, f"{gone:,} of its rules were deleted")
        elif len(new) >= (_GATHERED_BANS if self._takes_bans(poll) else GATHERED_RULES):
            why = f"{len(new):,} new rules stood outside the guards"
            self._build(poll, why, indexer.refit(self.name, recent, tree, new, planned.worst_when_built))
        elif tree and not indexer.may_stay(self.name, indexer.problem(self.name, recent), tree):
            self._build(poll, "the old index no longer fitted its rules, or the depth of its callers")
        else:
            return False
        return True

    def _refitted_after_conflict(self, poll: Poll) -> IndexPlan | None:
        """Fit the index that was overtaken to the rules as they are now, which is far quicker than a new one."""
        overtaken, self._overtaken = self._overtaken, None
        if overtaken is None:
            return None
        then, now = ([rule.spec for rule in each.rules] for each in (overtaken, self.chain.now))
        tree = carried_over(overtaken.tree, then, now, self.chain.now.guards)
        return poll.indexer.refit(self.name, poll.recent[self.name], tree, (), self._planned.worst_when_built)

    def _refitted_after_flush(self, poll: Poll) -> IndexPlan | None:
        then, now = ([rule.spec for rule in each.rules] for each in (self.chain.last_indexed, self.chain.now))
        tree = carried_over(self.chain.last_indexed.tree, then, now)
        plan = poll.indexer.refit(self.name, poll.recent[self.name], tree, (), self._planned.worst_when_built)
        if not plan or len(set(now).symmetric_difference(then)) >= len(now) / 10:
            return plan
        self.chain.baseline = self.chain.baseline.renamed()
        return replace(plan, known_per_packet=self._planned.per_packet)

    def _build(self, poll: Poll, why: str, refitted: IndexPlan | None = None) -> None:
        """Propose the `refitted` index, or else a new one. `why` is for the log."""
        started, recent, chain = self._clock(), poll.recent[self.name], self.chain
        original = poll.original_order(poll.planner, self.name) if chain.index and not refitted else None
        plan = refitted or poll.indexer.plan(self.name, recent, original)
        if self._planned.rules is not None:  # The first traffic that a new tree meets deserves an answer at once.
            self._delay_next_build(started)
        if not refitted:
            chain.baseline = Baseline(recent.packets, recent.exits)
            self._planned = self._planned._replace(worst_when_built=plan.after.worst_case)
        self._planned = self._planned._replace(rules=chain.now.rules, guards=frozenset(chain.now.guards))
        self._propose(plan, why)

    def _delay_next_build(self, started: float) -> None:
        now = self._clock()
        self._planned = self._planned._replace(may_build_at=now + (now - started) * _DELAY_AFTER_BUILDING)

    def _propose(self, plan: IndexPlan, why: str = "") -> None:
        self._planned = self._planned._replace(refusal=plan.reason)
        if plan.changes and (plan.before.guards or plan.after.guards):
            self.proposal = Proposal.of_index(plan, why, self.proposal)
        elif self.proposal and self.proposal.plan.index:
            self.proposal = None
        if plan.before.guards and not (self._planned.per_packet or self.chain.counts.per_packet):
            self._planned = self._planned._replace(per_packet=plan.before.per_packet)

    def _follow_traffic(self, poll: Poll) -> None:
        recent, indexer, chain, tree = poll.recent[self.name], poll.indexer, self.chain, self.chain.now.tree
        if recent.packets < ENOUGH_PACKETS or indexer.refusal(self.name):
            return
        shares = chain.counts.shares()
        if chain.baseline.shares == {}:
            chain.baseline = chain.baseline._replace(shares=shares)
        hits_shifted = self._clock() >= self._planned.may_build_at and chain.baseline.hits_have_shifted(recent)
        if hits_shifted and not tree:
            self._build(poll, TRAFFIC_SHIFTED)
        if not tree or not (hits_shifted or chain.baseline.paths_have_shifted(recent, shares)):
            return
        started, problem, rebuilt = self._clock(), indexer.problem(self.name, recent), None
        if not indexer.may_stay(self.name, problem, tree):
            return
        if hits_shifted and indexer.state_at_stake(self.name) is None:
            rebuilt = indexer.fresh_tree(self.name, problem)[0]
            self._delay_next_build(started)
        if hits_shifted or not any(chain.baseline.exits):
            chain.baseline = Baseline(recent.packets, recent.exits)
        chain.baseline = chain.baseline._replace(shares=shares or None)
        reordered = rearranged(problem, tree, recent, chain.counts, poll.planner.config)
        self._trial = Trial(IndexPlan(self.name, problem, recent, tree, reordered), rebuilt)
        self.life, _ = step(self.life, Facts(has_new_candidate=True))

    def _judge_trial(self, poll: Poll) -> None:
        assert self._trial
        winner = self._trial.winner(poll.fresh[self.name], self.chain.counts, poll.intervals, poll.planner)
        self.proposal, self._trial = winner or self.proposal, None

    def _costs(self, poll: Poll, fresh_cost: float) -> IndexCosts:
        recent, proposed = poll.recent[self.name], None
        if self.proposal and self.proposal.plan.index and recent.packets:
            self.proposal.reweigh(recent)
            proposed = ratio(self.proposal.plan.after, recent.packets)
        if not self.chain.index:
            return IndexCosts(proposed=proposed)
        return IndexCosts(fresh_cost, self.chain.counts.per_packet or self._planned.per_packet, proposed)

    def note_commit(self, order: Sequence[int]) -> None:
        assert self.proposal
        index, self.proposal, self.behind_since = self.proposal.plan.index, None, None
        self.chain.note_commit(order, index.tree if index else [])
        if index:
            rules, guards = self.chain.now.rules, frozenset(self.chain.now.guards)
            self._planned = self._planned._replace(rules=rules, guards=guards, per_packet=index.after.per_packet)
