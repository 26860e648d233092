"""What is remembered about a chain: each rule's traffic, and its place in the administrator's order."""

import copy
import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from reorderd.ordering.dag import access_cost
from reorderd.planning.traffic import Hits
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Chain
from reorderd.service.memory.arrivals import FLAT, Misplaced, Outline, Refill, misplaced_among
from reorderd.service.memory.identity import is_any_interposed, match_rules, original_ranks, undisplaced
from reorderd.text import encode

POLLS_TO_WAIT = 360
"""For a chain or its rules to come back."""
LOST_A_COPY = (
    "somebody deleted one of several identical rules, and reorderd cannot tell which. The copy that is left may stand "
    "where another one stood. Packets get the same verdicts as they did before this command"
)
_OWN_ORDERS_KEPT = 200
_POLLS_TO_RETURN = 10
_FORGOTTEN_HITS = 0.01
_SETBACK = 1.02


def _digest(specs: Sequence[str]) -> str:
    return hashlib.blake2b(encode("\0".join(specs)), digest_size=8).hexdigest()


def aging(decay: float, intervals: float) -> tuple[float, float]:
    """Return what is left of the history after so many intervals, and of the hits that were spread over them.

    Steady traffic thus gives the same sums however the polls are spaced.
    """
    left = math.pow(decay, intervals)
    return left, (1 - left) / (intervals * (1 - decay)) if intervals > 0 and decay < 1 else 1.0


@dataclass
class ChainHistory:
    """The lists go by the rules' live positions."""

    specs: list[str] = field(default_factory=list)
    original: list[int] = field(default_factory=list)
    hits: list[float] = field(default_factory=list)
    """Decayed sums of the counters' increases."""
    policy_hits: float = 0.0
    own_orders: list[str] = field(default_factory=list)
    """Digests of orders that we committed. One that is saved and loaded again is not the administrator's."""
    committing: bool = False
    """A commit may or may not have landed, so the next new order is ours."""
    interposed: bool = False
    """Somebody has put a rule among those that we moved, so the way back would undo more than our own moves."""
    series: int | None = None
    """Of the chain's index, if it has one."""
    joined: list[int] = field(default_factory=list)
    """The positions of the rules that came into the indexed chain on their own."""
    misplaced: list[Misplaced] = field(default_factory=list)
    lost_a_copy: bool = False
    """One of several identical rules has gone, and nothing shows which. So `original` may misplace the others."""

    def __post_init__(self) -> None:
        self._counters: list[int | None] = [None] * len(self.specs)
        self._handles = [0] * len(self.specs)
        self._policy_counter: int | None = None
        self._departed: dict[str, tuple[float, float]] = {}
        self._refill, self._refill_age = Refill(), 0.0
        self.earlier: ChainHistory | None = None
        """As it was when its index went away. A script may be loading that same index again."""
        self.polls_unseen = 0.0
        self.may_hold_old_swaps = True
        """Until it has been searched for lookalikes that an earlier release swapped."""
        self.last_count: Literal["blind", "policy_reset", "partial", "whole"] = "blind"
        """How much of the traffic the last count saw. It is `partial` if some rules were new."""

    @property
    def original_order(self) -> list[int]:
        return sorted(range(len(self.specs)), key=self.original.__getitem__)

    @property
    def is_reordered(self) -> bool:
        return self.original != sorted(self.original)

    def follow(self, chain: Chain, rules: Sequence[Meaning] = (), outline: Outline = FLAT) -> bool:
        """Line up with the live chain. True if somebody has put it into a costlier order."""
        specs, handles = chain.specs, [rule.handle for rule in chain.rules]
        ours, self.committing = self.committing, False
        self.polls_unseen = 0
        same_index = self.series in outline.series if outline.series else self.series is None
        if not same_index and not outline.series and not ours:
            self._begin_refill()
        self.series = self.series if same_index else min(outline.series, default=None)
        if specs == self.specs and handles == self._handles and same_index:
            self._refill.note_rest()
            return False
        matches = match_rules(self.specs, self._handles, specs, handles)
        setback = self._take_on(specs, handles, matches, ours)
        self._judge_arrivals(rules, matches, outline, same_index)
        return setback

    def _begin_refill(self) -> None:
        self.earlier = copy.copy(self)
        self._refill, self._refill_age = Refill(set(self.specs).difference(self.specs[at] for at in self.joined)), 0.0
        self.joined = []

    def _judge_arrivals(self, rules: Sequence[Meaning], matches: list[int], outline: Outline, same_index: bool) -> None:
        new, joined = [at for at, old in enumerate(matches) if old < 0], set(self.joined)
        self.joined = [at for at, old in enumerate(matches) if old in joined]
        self.misplaced = [each for each in self.misplaced if each.rule in self.specs]
        if not rules:
            return
        lone = self._refill.lone_arrivals(rules, new)
        numbers = outline.numbers if outline.series else {at: at + 1 for at in new}
        if outline.series:  # Of an index that we have not seen grow, any rule in sight may have come alone.
            self.joined = sorted(numbers.keys() & lone.union(self.joined) if same_index else numbers)
        if same_index:
            self.misplaced += misplaced_among(rules, self.original, set(new), numbers)

    def _take_on(self, specs: list[str], handles: list[int], matches: list[int], ours: bool) -> bool:
        survivors = [at for at in matches if at >= 0]
        reordered = survivors != sorted(survivors)
        outside = reordered and not ours
        setback = outside and access_cost(survivors, self.hits) > _SETBACK * access_cost(sorted(survivors), self.hits)
        keeping = undisplaced(matches) if outside and _digest(specs) not in self.own_orders else set(survivors)
        if 2 * len(keeping) < len(survivors):  # Loaded anew: the few that seem to have stayed did so by chance.
            keeping = set()
        self.lost_a_copy |= self._has_lost_an_unknown_copy(specs, handles, matches)
        ranks, self.original = self.original, original_ranks(self.original, matches, keeping)
        if outside and (then := [ranks[matches[at]] for at in self._by_rank(matches)]) != sorted(then):
            self.own_orders = []  # They were made of an order that the administrator has given up.
        # After an outside move, the recorded order may be an older or newer version of the rules.
        self.interposed |= reordered or is_any_interposed(self.original, matches, keeping)
        self.interposed &= self.is_reordered
        if outside and not self.is_reordered:
            self.misplaced, self.lost_a_copy = [], False

        # A rule that was added anew, or may be mistaken for its twin, has a counter that proves nothing.
        copies = Counter(specs) | Counter(self.specs) if not outside and not all(handles) else Counter()
        self._counters = [
            self._counters[at]
            if at >= 0 and (self._handles[at] in (0, handle) if handle else copies[spec] == 1 and not outside)
            else None
            for at, spec, handle in zip(matches, specs, handles, strict=True)
        ]
        # A reload by script takes a while, so a departed rule may be back soon.
        for at in set(range(len(self.specs))).difference(survivors):
            if self.hits[at]:
                self._departed[self.specs[at]] = self.hits[at], _POLLS_TO_RETURN
        self.hits = [
            self.hits[at] if at >= 0 else self._departed.pop(spec, (0.0, 0))[0]
            for at, spec in zip(matches, specs, strict=True)
        ]
        self.specs, self._handles = specs, handles
        return setback

    def _has_lost_an_unknown_copy(self, specs: list[str], handles: list[int], matches: list[int]) -> bool:
        if not self.is_reordered:
            return False
        gone = {self.specs[at] for at in set(range(len(self.specs))).difference(matches)}
        return any(
            spec in gone and not 0 < handle == self._handles[at]
            for at, spec, handle in zip(matches, specs, handles, strict=True)
        )

    def _by_rank(self, matches: list[int]) -> list[int]:
        return sorted((at for at, old in enumerate(matches) if old >= 0), key=self.original.__getitem__)

    def count(self, chain: Chain, decay: float, intervals: float = 1.0) -> Hits:
        """Take in the counters of a chain that has been followed, and return their increases over `intervals`."""
        counters = [rule.packets for rule in chain.rules]
        idle = counters == self._counters
        pairs = zip(counters, self._counters, strict=True)
        increases = [0] * len(counters) if idle else [0 if last is None else now - last for now, last in pairs]
        unseen = 0 if idle else self._counters.count(None)
        policy = 0 if self._policy_counter is None else chain.policy_packets - self._policy_counter
        self.last_count = "partial" if unseen else "whole"
        if policy < 0:
            policy, self.last_count = chain.policy_packets, "policy_reset"
        # One counter that fell means a reset or a reload, which may have raised others.
        blind = not idle and (min(increases) < 0 or unseen == len(counters))
        self._counters, self._policy_counter = list(counters), chain.policy_packets
        self._departed = {spec: (hits, left - intervals) for spec, (hits, left) in self._departed.items() if left > 0}
        self._refill_age += intervals
        if self._refill_age > POLLS_TO_WAIT:
            self._refill, self.earlier = Refill(), None
        if blind:
            self.last_count = "blind"
            return Hits([0] * len(counters))
        kept, weight = aging(decay, intervals)
        if not idle or any(self.hits):
            self.hits = [
                (hits * kept if hits > _FORGOTTEN_HITS else 0.0) + increase * weight
                for hits, increase in zip(self.hits, increases, strict=True)
            ]
        self.policy_hits = (self.policy_hits * kept if self.policy_hits > _FORGOTTEN_HITS else 0.0) + policy * weight
        return Hits(increases, policy)

    def go_on_counting(self, before: "ChainHistory") -> None:
        """Take over the counters' last values when the state file is read again, so that no poll is wasted."""
        copies = Counter(before.specs) | Counter(self.specs)
        known = {spec: at for at, spec in enumerate(before.specs) if copies[spec] == 1}
        for at, spec in enumerate(self.specs):
            if spec in known:
                self._counters[at], self.hits[at] = before._counters[known[spec]], before.hits[known[spec]]
        self._policy_counter, self.policy_hits = before._policy_counter, before.policy_hits

    def lose_sight(self) -> None:
        """Forget the counters of a chain that is empty, gone or unreadable. The history waits for it to come back."""
        self._counters = [None] * len(self.specs)
        self._policy_counter = None
        self.last_count = "blind"

    def reorder(self, order: Sequence[int], series: int | None = None) -> None:
        """Follow a commit of our own."""
        joined, self.series = set(self.joined), series
        self.joined = [at for at, old in enumerate(order) if old in joined]
        if self.own_orders and (digest := _digest(self.specs)) != self.own_orders[-1] and self.is_reordered:
            # Ours with the rules that came since, as it may have been saved.
            self.own_orders = [*self.own_orders, digest]
        self.specs = [self.specs[old] for old in order]
        self.original = [self.original[old] for old in order]
        self.interposed &= self.is_reordered
        self.lost_a_copy &= self.is_reordered
        self.hits = [self.hits[old] for old in order]
        self._counters = [self._counters[old] for old in order]
        self._handles = [0] * len(order)
        self.own_orders = [*self.own_orders[1 - _OWN_ORDERS_KEPT :], _digest(self.specs)]
