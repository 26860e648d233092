"""When to plan again, and when a plan is worth a commit."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from reorderd.config import Config
from reorderd.indexing.tree import flat, rules_in
from reorderd.ordering.moves import fewest_moves
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.planner import ChainPlan
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.meaning.interpret import Meaning

# What a commit costs, in the rule evaluations that take as long, at about 20 ns each.
_COMMIT_EVALUATIONS = 500_000
_EVALUATIONS_PER_TABLE_RULE = 3_000
_EVALUATIONS_PER_MOVE = 20_000
_STANDARD_DEVIATIONS = 1.5


def drift(then: NDArray[np.float64], now: NDArray[np.float64], costs: NDArray[np.float64] | None = None) -> float:
    """Measure the shift in the rules' shares beyond chance, in packets of `now` times their `costs` or positions."""
    costs = np.arange(1.0, len(now) + 1) if costs is None else costs
    scale = now.sum() / then.sum() if then.any() else 0.0
    chance = np.sqrt(now + then * scale**2)
    return float(np.maximum(0, np.abs(now - then * scale) - 3 * chance) @ costs)


class Proposal:
    """A chain's planned tree, which stands while the traffic looks the same. An order is one without guards."""

    def __init__(self, plan: ChainPlan, rules: Sequence[Meaning], previous: "Proposal | None" = None) -> None:
        self.plan, self.rules, self.why = plan, rules, ""
        self.tree = plan.index.tree if plan.index else flat(plan.order)
        self._planned_for = np.array(plan.traffic.exits, float)
        self.positions = np.argsort(plan.order)
        self._advance = np.arange(len(plan.order)) - self.positions
        self._known_saving: float | None = None
        self.announced: bool = previous is not None and previous.announced and _gist(previous.plan) == _gist(plan)

    @classmethod
    def of_index(
        cls, index: IndexPlan, why: str, previous: "Proposal | None" = None, saving: float = math.inf
    ) -> "Proposal":
        """Propose an index. Without a `saving` from a trial, it is committed whatever the traffic."""
        specs = [rule.spec for rule in index.problem.rules]
        plan = ChainPlan(index.name, specs, index.traffic, rules_in(index.tree), index=index)
        proposal = cls(plan, index.problem.rules, previous)
        proposal._known_saving, proposal.why = saving, why
        return proposal

    def reweigh(self, traffic: ChainTraffic) -> None:
        index = self.plan.index and replace(self.plan.index, traffic=traffic)
        self.plan = replace(self.plan, traffic=traffic, lower_bound=None, index=index)

    def is_outdated(self, traffic: ChainTraffic, config: Config) -> bool:
        """Return True if the shares have drifted, beyond chance, by enough to matter."""
        now, then = np.array(traffic.exits, float), self._planned_for
        if not now.any():
            return False
        if now.sum() > 2 * then.sum():  # A larger sample tells more.
            return True
        return bool(drift(then, now) > config.min_saving / 2 * (now @ np.arange(1, len(now) + 1)))

    def sure_saving(self) -> float:
        """Return the saving less what chance alone would promise: sorting noise always looks like a gain."""
        if self._known_saving is not None:
            return self._known_saving
        exits = np.array(self.plan.traffic.exits, float)
        return float(exits @ self._advance - _STANDARD_DEVIATIONS * np.sqrt(exits) @ np.abs(self._advance))

    def is_worthwhile(self, config: Config) -> bool:
        if self._known_saving is not None:
            return True
        return bool(self._advance.any()) and self.sure_saving() > config.min_saving * self.plan.before

    def moves(self) -> int:
        if index := self.plan.index:
            return index.after.hidden // 4 * (index.action != "reorder")
        return len(fewest_moves(self.plan.order))


def _gist(plan: ChainPlan) -> object:
    return plan.index.action if plan.index else plan.order


def pays_back(proposals: Collection[Proposal], table_rules: int, config: Config) -> bool:
    """Return True if the saving, at the present rate of traffic, covers the commit within `payback_seconds`."""
    remembered_seconds = config.interval / (1 - config.decay)
    saved = sum(proposal.sure_saving() for proposal in proposals) / remembered_seconds * config.payback_seconds
    moves = sum(proposal.moves() for proposal in proposals)
    return saved >= _COMMIT_EVALUATIONS + _EVALUATIONS_PER_TABLE_RULE * table_rules + _EVALUATIONS_PER_MOVE * moves


class Backoff:
    """Stops a tug of war with somebody who keeps putting a chain's order back. Time is counted in intervals."""

    _TOLERATED = 2
    _FIRST_WAIT = 30
    _LONGEST_WAIT = 8640
    _MEMORY = 360

    def __init__(self) -> None:
        self.has_committed = False
        self._undos = 0
        self._committed_at: float | None = None
        self._resume_at = 0.0

    def note_commit(self, poll: float) -> None:
        self._committed_at, self.has_committed = poll, True

    def note_undo(self, poll: float) -> int:
        """Count an undo of our order, and return the intervals to wait."""
        if self._committed_at is None:
            return 0
        self._undos = self._undos + 1 if poll - self._committed_at <= self._MEMORY else 1
        self._committed_at = None
        if self._undos > self._TOLERATED:
            self._resume_at = poll + min(self._FIRST_WAIT << self._undos - self._TOLERATED - 1, self._LONGEST_WAIT)
        return self.polls_left(poll)

    def polls_left(self, poll: float) -> int:
        return max(0, math.ceil(self._resume_at - poll - 1e-9))
