"""Following the traffic through an index: a better order of its levels, or a tree built anew.

Any tree looks better on the packets that it was made for. So a candidate is tried on the next poll's packets, and
only what saves there too is committed. Steady traffic then causes no commits, however noisy it is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reorderd.config import Config
from reorderd.indexing.building.problem import Problem
from reorderd.indexing.cost import evaluations
from reorderd.indexing.tree import Level
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.indexer import WORTH_REBUILDING
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.meaning.interpret import Meaning
from reorderd.service.loop.decision import Proposal, drift, pays_back
from reorderd.service.loop.guard_counts import GuardCounts

ENOUGH_PACKETS = 50
TRAFFIC_SHIFTED = "the traffic has shifted"
_CLEAR_SHARE = 0.05
_LARGER_SAMPLE = 4
_RARE_SHARE = 0.001


class Baseline(NamedTuple):
    """The traffic that a tree was last judged by."""

    packets: float = 0.0
    exits: Sequence[float] = ()
    shares: Mapping[str, float] | None = None
    """Of the packets, for each guard. Empty if the next ones seen are to stand for them."""

    def renamed(self) -> "Baseline":
        """Return the baseline for the same tree under new names, whose order already suits the traffic."""
        return self._replace(shares=self.shares and {})

    def carried(self, then: Sequence[Meaning], now: Sequence[Meaning]) -> "Baseline":
        exits = dict(zip(then, self.exits, strict=False))
        return self._replace(exits=[exits.get(rule, 0.0) for rule in now])

    def hits_have_shifted(self, recent: ChainTraffic) -> bool:
        if sum(recent.exits) < _CLEAR_SHARE * recent.packets and sum(self.exits) <= _CLEAR_SHARE * self.packets:
            return False
        if recent.packets > _LARGER_SAMPLE * self.packets:
            return True
        then, now = (
            np.array([*exits, max(0.0, packets - sum(exits))])
            for packets, exits in (self[:2], (recent.packets, recent.exits))
        )
        return drift(then, now, np.ones(len(now))) > _CLEAR_SHARE * recent.packets

    def paths_have_shifted(self, recent: ChainTraffic, shares: Mapping[str, float]) -> bool:
        """Return True if packets take other guards than before. That also covers packets which match no rule."""
        if not self.shares or recent.packets > _LARGER_SAMPLE * self.packets:
            return bool(shares)
        chance = 3 / min(self.packets, recent.packets) ** 0.5
        return any(
            abs(share - self.shares.get(name, 0.0)) > 2 * _CLEAR_SHARE + chance for name, share in shares.items()
        )


def rearranged(problem: Problem, present: Level, recent: ChainTraffic, counts: GuardCounts, config: Config) -> Level:
    """Put each level in the algorithm's order for the counters of its rules and guards."""
    load = counts.recent_load(present, recent)
    # The order of rules that are hardly ever hit is noise, and not worth their handles.
    exits = [count * (count >= _RARE_SHARE * recent.packets) for count in recent.exits]
    return problem.arranged(present, load._replace(exits=exits), config.min_saving)[0]


class Trial(NamedTuple):
    reordered: IndexPlan
    rebuilt: Level | None

    def winner(
        self, fresh: ChainTraffic, counts: GuardCounts, intervals: float, planner: TablePlanner
    ) -> Proposal | None:
        """Return the candidate that pays on `fresh`, the traffic of the last so many `intervals`, if one does."""
        plan, config = self.reordered, planner.config
        now, reordered = (evaluations(tree, counts.fresh_load(tree, fresh)) for tree in (plan.present, plan.tree))
        candidates = [(plan, reordered)]
        if self.rebuilt:
            # Only the model knows the new guards, so it must favour them over the old ones too.
            old, new = (plan.problem.cost(tree, fresh.exits, fresh.passing) for tree in (plan.tree, self.rebuilt))
            if new < WORTH_REBUILDING * min(old, reordered):
                candidates.insert(0, (replace(plan, tree=self.rebuilt), new))
        for candidate, cost in candidates:
            if now - cost > config.min_saving * now:
                saving = (now - cost) / intervals / (1 - config.decay)
                proposal = Proposal.of_index(candidate, TRAFFIC_SHIFTED, saving=saving)
                if pays_back([proposal], planner.rule_count, config):
                    return proposal
        return None
