"""Choosing the guards of one level, and then of the levels behind them. The order within a level comes later.

A good guard hides many rules from many packets: one over half of a list, which half of the packets pass, saves each
packet a quarter of the list. The best is taken first, and then the best over the rules that are left. A *group* is the
set of rules behind one guard. A rule is *free* if it may be hidden and is in no group yet.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reorderd.indexing.building.candidates import Candidates, Counts, Tally
from reorderd.indexing.building.dag_groups import DagGroups, Reachability
from reorderd.indexing.building.packet_sample import Indices
from reorderd.indexing.building.problem import USUAL_HITS, Problem
from reorderd.indexing.guards.boxes import Box, overlap
from reorderd.indexing.tree import Guard, Level
from reorderd.ordering.bitsets import bitset

JUMP_COST = 1.5
"""In plain tests. Entering a chain raises the guard's counter, and is a branch that the CPU cannot foresee."""
_SMALLEST_GROUP = 3  # Over two rules, a guard saves one test at best.
_LEAF = 10  # About what the budget of guards leaves.
_SLACK = 1.5  # Prefixes seldom divide a level evenly.
# Gathering is the costly part, and the first few candidates mostly hold the best. A short level gets one try.
_TRIES, _TRIES_WHEN_STUCK = 3, 30
_SHORT_LEVEL = 100
# How far a candidate's promise must exceed the best score. A guard that also tests other fields can beat its promise.
_HOPE, _LATE_HOPE = 0.75, 2
_RETRY_SHARE = 0.9  # Of its rules. A candidate that fell short is tried again once fewer are left.
_STALE_SHARE = 0.6  # Of the traffic. Until less is left, the old tally is good enough to rank candidates.
# With 1, a guard takes half of a level. A little more suits rules that overlap, which seldom split cleanly.
# Higher values give wider trees with fewer jumps: no quicker on either back end, and slower for IPv6 on nft.
_BIAS = 0.9
_BUSY_SHARE = 0.2  # A rule that takes this much of a level's traffic does as well as a guard could.
_LEAST_GAIN = 10.0  # Tests saved, of one packet for each rule. Weaker guards would not fit the budget anyway.
_AMONG_OVERLAPS = 2.5  # Rules that depend on each other need many small guards, which leaves less of the budget.
_FEW_OVERLAPS = 3  # So few rules can be put ahead of a guard, to make it a goto.
# A packet that passes a guard in vain may come back, and go down again where other rules reach into the guard.
_COMING_BACK, _SECOND_DESCENT = 0.3, 0.5
_EARLY_SHARE = 0.8  # Of a group. If so many of its rules could stand at the front, it does without the others.
_UNTRIED = 1 << 40


class LevelLimits(NamedTuple):
    """What a level's position in the tree allows."""

    depth: int
    """How many chains may still lie below it."""
    gotos: bool = False
    returns_or_gotos: bool = False
    """Whether its guards may hold a RETURN or a goto."""
    matched: frozenset[int] = frozenset()
    protocol: bool = False
    """The ports and uids that the guard above tests, and whether it tests the protocol.

    Each guard lies within that one, so that it can take its place.
    """
    independent: bool = False
    guard: Box | None = None
    """The test that all packets here have passed."""


class _Choice(NamedTuple):
    score: float
    rules: Indices
    box: Box
    passes: NDArray[np.bool_]
    share: float
    limits: LevelLimits
    goto: bool


@dataclass
class _Progress:
    """A level that is being grouped."""

    limits: LevelLimits
    groups: DagGroups
    free: Indices
    packets: Indices
    leaving_guards: list[Box] = field(default_factory=list)
    gotos: list[tuple[Box, float]] = field(default_factory=list)
    """The guards that are to be gotos, and the weight of the packets that they took."""
    ahead: int = 0
    """The rules that will stand at the front: the busy ones, all that they need, and groups that need no others."""
    tally: Tally | None = None
    tried: dict[int, tuple[int, int]] = field(default_factory=dict)
    """For the candidates that fell short: how many rules lay behind each, and how many could be gathered."""


def _attainable(counts: Counts, tried: dict[int, tuple[int, int]]) -> Indices:
    """Estimate each candidate's group. One that fell short will again, until it has lost some of its rules."""
    if not tried or not len(counts.nodes):
        return counts.rules
    behind, gathered = np.array([tried.get(node, (_UNTRIED, 0)) for node in counts.nodes.tolist()]).T
    return np.where(counts.rules > _RETRY_SHARE * behind, np.minimum(counts.rules, gathered), counts.rules)


class Grouper:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._space, self._reachability = problem, problem.space, Reachability(problem.dag.ancestors)
        space, boxes, sample = problem.space, problem.boxes, problem.sample
        self._is_return_or_goto = problem.flags(problem.returns_or_gotos)
        weights = sample.weights(*problem.blend_for_building())
        weights /= weights.sum()
        self._sample, self._weights = sample, weights
        self._candidates = Candidates(space, boxes, sample)
        self._exits = np.bincount(sample.ends_at, weights, len(boxes) + 1)
        self._least_gain = _LEAST_GAIN * (1 - USUAL_HITS * any(problem.exits)) / len(boxes)
        if 2 * sum(map(bool, problem.dag.parents)) > len(boxes):
            self._least_gain *= _AMONG_OVERLAPS
        self._flags = problem.flags(())

    def group(self, rules: Indices, free: Indices, packets: Indices, limits: LevelLimits) -> Level:
        """Put guards over those of the `rules` that are `free`. `packets` are the ones that get here."""
        if not limits.depth or len(free) < _SMALLEST_GROUP:
            return list(rules.tolist())
        busy = free[self._exits[free] > _BUSY_SHARE * self._weights[packets].sum()]
        free = self._without(free, busy)
        if not limits.returns_or_gotos:
            free = free[~self._is_return_or_goto[free]]
        groups = DagGroups(self._reachability, rules.tolist(), independent=limits.independent)
        level = _Progress(limits, groups, free, self._not_ending_at(packets, busy))
        if not groups.independent:
            level.ahead = self._problem.dag.with_ancestors(busy.tolist())
        guards: Level = []
        while choice := self._best_choice(level):
            reach = self._weights[level.packets].sum()
            gain = float(reach * (len(choice.rules) * (1 - choice.share) - 1 - JUMP_COST * choice.share))
            if gain < self._least_gain:
                break
            inside = packets.compress(self._sample.passes(choice.box, packets, limits.guard))
            items = self.group(choice.rules, choice.rules, inside, choice.limits._replace(guard=choice.box))
            guards.append(Guard(choice.box, items, gain=gain))
            rules = self._without(rules, choice.rules)
            self._take(level, choice)
        return [*rules.tolist(), *guards]

    def _take(self, level: _Progress, choice: _Choice) -> None:
        level.groups.add(choice.rules.tolist())
        level.free = self._without(level.free, choice.rules)
        if self._is_return_or_goto[choice.rules].any():
            level.leaving_guards.append(choice.box)
        if choice.goto:
            level.gotos.append((choice.box, float(self._weights.take(level.packets.compress(choice.passes)).sum())))
            level.packets = level.packets.compress(~choice.passes)  # It will be a goto, so they do not come back.
        else:
            level.packets = self._not_ending_at(level.packets, choice.rules)

    def _best_choice(self, level: _Progress) -> _Choice | None:
        reach = self._weights[level.packets].sum()
        if len(level.free) < _SMALLEST_GROUP or reach * (len(level.free) - 1) < self._least_gain:
            return None
        if level.tally is None or reach < _STALE_SHARE * level.tally.weight:
            level.tally = self._candidates.tally(level.packets, self._weights)
        counts = self._candidates.count(level.free, level.tally)
        sizes = _attainable(counts, level.tried)
        # A larger group would need more depth than is left.
        fitting = _LEAF * max(1, len(level.free) / _LEAF) ** (1 - 1 / level.limits.depth) * _SLACK
        hopes = np.minimum(sizes, fitting**2 / np.maximum(1, sizes)) * np.maximum(0, 1 - counts.passing) ** _BIAS
        hopes[sizes < max(_SMALLEST_GROUP, self._least_gain / reach + 1)] = 0
        best: _Choice | None = None
        tries = _TRIES if len(level.free) >= _SHORT_LEVEL else 1
        for tried, at in enumerate(np.argsort(-hopes, kind="stable")[:_TRIES_WHEN_STUCK].tolist()):
            if not hopes[at] or (best and hopes[at] <= best.score * (_HOPE if tried < tries else _LATE_HOPE)):
                break
            node, behind = int(counts.nodes[at]), int(counts.rules[at])
            choice = self._try(level, node, reach, fitting, best.score if best else 0)
            if (gathered := len(choice.rules) if choice else 0) < behind:
                level.tried[node] = behind, gathered
            if choice and (best is None or choice.score > best.score):
                best = choice
        return best and self._trimmed(level, best, reach, fitting)

    def _trimmed(self, level: _Progress, choice: _Choice, reach: float, fitting: float) -> _Choice:
        """Leave a few rules out of a group, if only they keep it and all its packets behind other rules."""
        if level.groups.independent or self._is_return_or_goto[choice.rules].any():
            return choice
        first = level.groups.first_group(choice.rules.tolist(), level.ahead)
        if max(_SMALLEST_GROUP, _EARLY_SHARE * len(choice.rules)) <= len(first) < len(choice.rules):
            choice = self._rated(level, first, choice.limits, reach, fitting, 0) or choice
        if len(first) == len(choice.rules):
            level.ahead |= bitset(first)
        return choice

    def _try(self, level: _Progress, node: int, reach: float, fitting: float, to_beat: float) -> _Choice | None:
        rules, limits = self._candidates.behind(node, level.free), self._limits_behind(level, node)
        others = rules[~self._is_return_or_goto[rules]]
        group = level.groups.largest_group(others.tolist())
        if len(others) < len(rules) and len(last := level.groups.last_group(rules.tolist())) > len(group):
            box = self._guard_around(np.array(last), limits)
            if not any(overlap(box, other) for other in level.leaving_guards):
                group = last
        if len(group) < _SMALLEST_GROUP:
            return None
        return self._rated(level, group, limits, reach, fitting, to_beat)

    def _rated(
        self, level: _Progress, group: list[int], limits: LevelLimits, reach: float, fitting: float, to_beat: float
    ) -> _Choice | None:
        rules = np.array(group, np.intp)
        box = self._guard_around(rules, limits)
        if not self._problem.allows(box, group):
            return None
        passes = self._sample.passes(box, level.packets, level.limits.guard)
        # A guard that reaches over an earlier one makes a jump of that, whose packets then come back.
        back = sum(weight for other, weight in level.gotos if overlap(box, other))
        share = min(1.0, float(self._weights.take(level.packets.compress(passes)).sum() + back) / (reach + back))
        score = min(len(rules), fitting**2 / len(rules)) * (1 - share) ** _BIAS
        overlaps = self._candidates.overlapping(box, level.free) - len(rules) if score > to_beat else 0
        goto = level.limits.gotos and overlaps <= _FEW_OVERLAPS
        in_vain = max(0.0, share - float(self._exits[rules].sum()) / reach)
        score *= 1 - in_vain * (_SECOND_DESCENT * min(1, overlaps / len(rules)) ** 0.5 + _COMING_BACK * (not goto))
        return _Choice(score, rules, box, passes, share, limits, goto)

    def _limits_behind(self, level: _Progress, node: int) -> LevelLimits:
        limits, dimension = level.limits, self._candidates.dimension[node]
        matched, protocol = self._space.needed_for(dimension, self._candidates.span[node])
        return LevelLimits(
            depth=limits.depth - 1,
            gotos=True,
            returns_or_gotos=limits.returns_or_gotos,
            matched=limits.matched | matched | self._problem.fragments.needed_beside(dimension),
            protocol=limits.protocol or protocol,
            independent=level.groups.independent,
        )

    def _guard_around(self, rules: Indices, limits: LevelLimits) -> Box:
        # Ports, uids and an IPv6 protocol are not always safe to test, so that is done only where they are what pays.
        # The other tests come free with any guard.
        protocol = limits.protocol or self._space.family == "ipv4"
        return self._space.guard_around(self._candidates.hull(rules), limits.matched, protocol=protocol)

    def _among(self, numbers: Indices, rules: Indices) -> NDArray[np.bool_]:
        self._flags[rules] = True
        found = self._flags.take(numbers)
        self._flags[rules] = False
        return found

    def _without(self, rules: Indices, taken: Indices) -> Indices:
        return rules[~self._among(rules, taken)]

    def _not_ending_at(self, packets: Indices, rules: Indices) -> Indices:
        return packets.compress(~self._among(self._sample.ends_at.take(packets), rules))
