"""From hit counts to where packets leave each chain, and so to what an order costs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NamedTuple

from reorderd.ordering.dag import access_cost
from reorderd.planning.call_graph import STAYS, CallGraph
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Chain, Table

# Counters are not all read at one instant, and some listings round them.
_TOLERATED_SHARE = 0.05

Doubt = Literal["missing", "zero", "reset", "older", "younger"]
"""A built-in chain's policy counter is `missing`, or `zero` though rules were hit, or `reset`: lower than the rules
prove. A called chain's counters are `older` or `younger` than its callers'."""
POLICY_DOUBTS: tuple[Doubt, ...] = ("missing", "zero", "reset")
"""These leave packets out that pass every rule. No order helps those, so the saving shown is the most there can be."""


class Hits(NamedTuple):
    rules: Sequence[float]
    policy: float = 0.0

    @classmethod
    def counted_in(cls, chain: Chain) -> "Hits":
        return cls([rule.packets for rule in chain.rules], chain.policy_packets)


@dataclass(frozen=True)
class ChainTraffic:
    exits: list[float]
    """For each rule, the packets that leave the chain there and do not come back."""
    passing: float
    """The packets that are tested against every rule."""
    packets: float
    arriving: float
    """Those of the packets that did not come from another chain of the table."""
    doubt: Doubt | None = None
    """Why the counters do not tell how many packets there really were."""
    scale: float = 1.0
    """What a called chain's counts were multiplied by, because they cover more packets than were sent to it."""
    returning: float = 0.0
    """The packets that go back to the caller, or to the policy."""
    has_catch_all: bool = False
    """Whether some rule takes every packet that is left."""

    def evaluations(self, order: Sequence[int] | None = None) -> float:
        order = range(len(self.exits)) if order is None else order
        return access_cost(order, self.exits) + self.passing * len(self.exits)


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


class _Outcome(NamedTuple):
    """What a caller needs to know about a chain."""

    back: float
    """The share of its packets that come back."""
    most_kept: float
    """No more packets than these can have ended in it."""


_UNSEEN = _Outcome(1.0, 0.0)


def _exceeds(count: float, other: float) -> bool:
    return count > other * (1 + _TOLERATED_SHARE) + 1


class _Walk:
    """One chain's counts, made to agree with each other. The chains that it calls have been walked."""

    def __init__(
        self, rules: Sequence[Meaning], catch_all: int | None, counts: Sequence[float], called: Mapping[str, _Outcome]
    ) -> None:
        self.exits, self.catch_all = list(counts), catch_all
        self.returned = self.passing = self._catch_all_back = 0.0
        self._witnesses: list[tuple[int, float, float]] = []
        """Of each rule whose hits may go on: its position, its hits, and the most that can have left there."""
        verdict = Flow.VERDICT
        for at in compress(range(len(rules) if catch_all is None else catch_all), counts):
            if rules[at].flow is not verdict:
                self._visit(at, rules[at], called.get(rules[at].target, _UNSEEN))
        if catch_all is not None:
            self._visit(catch_all, rules[catch_all], called.get(rules[catch_all].target, _UNSEEN))
            # Any hits behind it are from before it was added.
            self.exits[catch_all + 1 :] = [0.0] * (len(rules) - catch_all - 1)

    def _visit(self, at: int, rule: Meaning, called: _Outcome) -> None:
        count = self.exits[at]
        if rule.flow in STAYS:
            self.exits[at] = 0.0
            may_keep = rule.flow is Flow.UNKNOWN or rule.target == "SYNPROXY"
            self._witnesses.append((at, count, count * may_keep))
        elif rule.flow is Flow.JUMP:
            self.exits[at] = count * (1 - called.back)
            self._witnesses.append((at, count, min(count, called.most_kept)))
        else:
            back = called.back if rule.flow is Flow.GOTO else float(rule.flow is Flow.RETURN)
            self.returned += count * back
            if at == self.catch_all:
                self._catch_all_back = back

    def add_unseen(self, packets: float) -> None:
        """Add packets that no rule is known to have taken. They go as far as a packet can."""
        if self.catch_all is None:
            self.passing += packets
        else:
            self.exits[self.catch_all] += packets
            self.returned += packets * self._catch_all_back

    def heed_witnesses(self, *, end_is_counted: bool) -> float:
        """Add the packets that hits on LOG rules and jumps prove. Return those that no rule can have taken."""
        reached, end, proven = self.passing, len(self.exits), 0.0
        room: list[tuple[int, float]] = []
        for at, count, most in reversed(self._witnesses):
            reached, end = reached + sum(self.exits[at:end]), at
            if most > self.exits[at]:
                room.append((at, most - self.exits[at]))
            lacking, reached = count - reached, max(count, reached)
            unexplained = lacking
            while room and unexplained > 0:
                place, free = room.pop()
                taken = min(free, unexplained)
                unexplained -= taken
                if free > taken:
                    room.append((place, free - taken))
                if end_is_counted:
                    self.exits[place] += taken
            if lacking > 0:
                self.add_unseen(unexplained if end_is_counted else lacking)
                proven += unexplained
        return proven

    def traffic(self, packets: float, arriving: float, doubt: Doubt | None) -> ChainTraffic:
        returning, has_catch_all = self.returned + self.passing, self.catch_all is not None
        return ChainTraffic(
            self.exits, self.passing, packets, arriving, doubt, returning=returning, has_catch_all=has_catch_all
        )

    def outcome(self, packets: float, sent: float) -> _Outcome:
        has_catch_all = self.catch_all is not None
        back = (self.returned + self.passing) / packets if packets else self._catch_all_back if has_catch_all else 1.0
        unsure = sum(max(0.0, most - self.exits[at]) for at, _, most in self._witnesses)
        kept = max(packets, sent) * (1 - back) + unsure
        return _Outcome(min(back, 1.0), kept)


def _built_in(walk: _Walk, chain: Chain, policy: float) -> ChainTraffic:
    if walk.catch_all is None:
        walk.passing = max(0.0, policy - walk.returned)
    has_catch_all = walk.catch_all is not None
    proven = walk.heed_witnesses(end_is_counted=has_catch_all or policy > 0)
    packets = sum(walk.exits) + walk.passing
    doubt: Doubt | None = None
    if chain.rules and not has_catch_all:
        if chain.counts_policy is False:
            doubt = "missing"
        elif packets and not policy:
            doubt = "zero"
        elif _exceeds(packets, packets - proven - max(0.0, walk.returned - policy)):
            doubt = "reset"
    return walk.traffic(packets, packets, doubt)


def _called(walk: _Walk, sent: float) -> ChainTraffic:
    counted = sum(walk.exits)
    if walk.catch_all is None or not counted:
        walk.add_unseen(max(0.0, sent - counted))
    walk.heed_witnesses(end_is_counted=True)
    packets = sum(walk.exits) + walk.passing
    doubt: Doubt | None = None
    if _exceeds(packets, sent):
        doubt = "older"
    elif walk.catch_all is not None and _exceeds(sent, packets if counted else 0.0):
        doubt = "younger"
    return walk.traffic(packets, 0.0 if sent else packets, doubt)


def estimate_traffic(
    table: Table, rules: Mapping[str, Sequence[Meaning]], hits: Mapping[str, Hits], graph: CallGraph
) -> dict[str, ChainTraffic]:
    """Work out where packets leave each chain. A called chain is taken to return the same share to every caller.

    Counters may have been started at different times. Whatever they say, no rule is hit by more packets than reach
    it, and a called chain has no more packets than were sent to it.
    """
    sent: dict[str, float] = defaultdict(float)
    for name, chain in rules.items():
        if len(hits[name].rules) != len(chain):
            raise ValueError(f"chain {name} has {len(chain)} rules, but {len(hits[name].rules)} hit counts")
        for at, target in graph[name].calls:
            sent[target] += hits[name].rules[at]
    outcomes: dict[str, _Outcome] = {}
    traffic = {}
    for name, (catch_all, _, _) in graph.items():
        walk = _Walk(rules[name], catch_all, hits[name].rules, outcomes)
        if table.chains[name].policy is None:
            traffic[name] = _called(walk, sent[name])
        else:
            traffic[name] = _built_in(walk, table.chains[name], hits[name].policy)
        outcomes[name] = walk.outcome(traffic[name].packets, sent[name])
    fitted: dict[str, float] = defaultdict(float)
    for name, own in reversed(list(traffic.items())):
        if sent[name] and table.chains[name].policy is None:
            traffic[name] = own = _scaled(own, fitted[name])
        catch_all, _, calls = graph[name]
        for at, target in calls:
            if catch_all is None or at <= catch_all:
                fitted[target] += hits[name].rules[at] * own.scale
    return traffic


def _scaled(traffic: ChainTraffic, packets: float) -> ChainTraffic:
    scale = ratio(packets, traffic.packets)
    if scale > 1 - 1e-9 or not traffic.packets:
        return traffic
    exits = [count * scale for count in traffic.exits]
    passing, returning = traffic.passing * scale, traffic.returning * scale
    return replace(traffic, exits=exits, passing=passing, packets=packets, scale=scale, returning=returning)
