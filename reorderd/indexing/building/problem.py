"""A chain as the index sees it, and the traffic that a tree is built for."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from reorderd.indexing.building.arranging import Algorithm, Arranger
from reorderd.indexing.building.covered_guards import covered_guards
from reorderd.indexing.building.packet_sample import Sample
from reorderd.indexing.catch_all import takes_every_packet
from reorderd.indexing.cost import Load, evaluations
from reorderd.indexing.guards.boxes import Box, Space, uid_ranges_are_true
from reorderd.indexing.guards.fragments import Fragments
from reorderd.indexing.tree import Guard, Level, continuation_of, guards_in, hidden_in, rules_in
from reorderd.ordering.dag import Dag
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Meaning

# Traffic shifts, and floods come. So beside the counted hits, a tree is built for packets that aim at any rule
# and for packets that match nothing.
USUAL_HITS = 0.4
_MISSES_AMONG_THE_REST = 0.5
_MISSES_BESIDE_COUNTERS = 0.15
_REQUESTS = 1e9  # The algorithms take weights for numbers of requests.


@dataclass
class Problem:
    """Every rule is known by its position in the flat chain. Its `exits` are the packets that leave the chain there."""

    space: Space
    rules: Sequence[Meaning]
    dag: Dag
    algorithm: Algorithm
    exits: Sequence[float]
    visible: Mapping[int, str] = field(default_factory=dict)
    """The rules that must stay in the chain itself, and why."""
    sizes: Sequence[int] = ()
    """For each rule, itself and the rules on every path through the chain that it calls."""
    after_reassembly: bool = False
    """Whether a conntrack match in this table means that no fragment comes to it."""

    @cached_property
    def boxes(self) -> list[Box]:
        return [self.space.box_of(rule) for rule in self.rules]

    @cached_property
    def returns_or_gotos(self) -> set[int]:
        """The rules that would mean something else in a called chain."""
        return {at for at, rule in enumerate(self.rules) if rule.flow in (Flow.RETURN, Flow.GOTO)}

    @cached_property
    def catch_all(self) -> int | None:
        """The first rule that takes every packet out of the chain."""
        return next((at for at, rule in enumerate(self.rules) if rule.unconditional and takes_every_packet(rule)), None)

    @cached_property
    def fragments(self) -> Fragments:
        return Fragments(self.space, self.rules, self.boxes, self.after_reassembly)

    def flags(self, rules: Iterable[int]) -> NDArray[np.bool_]:
        """Return an array that is True at these rules. One more place at its end stands for no rule."""
        flags = np.zeros(len(self.rules) + 1, np.bool_)
        flags[list(rules)] = True
        return flags

    def allows(self, guard: Box, rules: Sequence[int]) -> bool:
        """Return True if it is safe to put the rules behind this guard, whose box holds theirs."""
        if self.space.tests_uid_range(guard) and not uid_ranges_are_true():
            return False
        return self.fragments.drops_no_more(guard, rules) and self.fragments.drops_no_fewer(guard, rules)

    def is_sound(self, tree: Level) -> bool:
        """Return False if somebody has deleted a rule that the tree relies on, or a hidden rule must now be visible."""
        hidden = hidden_in(tree)
        if not self.visible.keys().isdisjoint(hidden) or (continuation_of(tree) and self.catch_all not in hidden):
            return False
        return all(self.allows(guard.box, rules_in(guard.items)) for guard in guards_in(tree))

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.space, self.boxes, self.exits)

    @cached_property
    def best_flat_order(self) -> list[int]:
        return self.algorithm(self.dag, self.exits) if any(self.exits) else self.dag.order

    def blend(self, hits: float = USUAL_HITS, misses: float = _MISSES_AMONG_THE_REST) -> tuple[list[float], float]:
        """Mix the counted hits, at that share, with hits on any rule and with misses. Return the exits and misses."""
        total = sum(self.exits)
        hits *= bool(total)
        misses *= 1 - hits
        exits = np.array(self.exits) * (hits / (total or 1)) + (1 - hits - misses) / len(self.exits)
        return list((exits * _REQUESTS).tolist()), misses * _REQUESTS

    def blend_for_building(self) -> tuple[list[float], float]:
        """Return a blend with few misses. A miss takes many tests, and would draw most guards away from the hits."""
        return self.blend(misses=_MISSES_BESIDE_COUNTERS) if any(self.exits) else self.blend()

    def load(self, tree: Level, exits: Sequence[float], passing: float) -> Load:
        """Predict the traffic through the tree from the sample."""
        has_guards = any(not isinstance(item, int) for item in tree)
        entering = self.sample.entering(tree, self.sample.weights(exits, passing)) if has_guards else {}
        return Load(sum(exits) + passing, exits, entering)

    def cost(self, tree: Level, exits: Sequence[float], passing: float) -> float:
        return evaluations(tree, self.load(tree, exits, passing))

    def blended_cost(self, tree: Level) -> float:
        return self.cost(tree, *self.blend())

    def miss_cost(self, tree: Level) -> float:
        """Estimate the tests for one packet that matches no rule but the catch-all."""
        exits = [0.0] * len(self.rules)
        load = self.load(tree, exits, 1.0)
        if self.catch_all is not None:
            exits[self.catch_all] = 1.0
        covered = covered_guards(tree, self.boxes, lambda at: self.space.matches_its_box(self.rules[at]))
        return evaluations(tree, Load(load.packets, exits, {**load.entering, **dict.fromkeys(covered, 0.0)}))

    def arranged(self, tree: Level, load: Load, threshold: float = 0.0, *, new: bool = False) -> tuple[Level, Load]:
        """Reorder a copy of the tree for this load. In a `new` tree, rules may also move behind a guard."""
        chain = self.dag.parents, self.boxes, self.returns_or_gotos
        return Arranger(*chain, self.algorithm, load, threshold, self._may_hide if new else None).arranged(tree)

    def shaped(self, tree: Level, hits: float = USUAL_HITS, *, new: bool = False) -> Level:
        """Reorder a copy of the tree for the blend in which the counted hits have that share."""
        return self.arranged(tree, self.load(tree, *self.blend(hits)), new=new)[0]

    def _may_hide(self, guard: Guard, rule: int) -> bool:
        """Return True if the rule may move behind this guard, whose box holds it."""
        must_stay = rule in self.visible or rule in self.returns_or_gotos
        return not must_stay and self.fragments.drops_no_fewer(guard.box, [rule])
