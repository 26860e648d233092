"""The packets that fall through a built-in chain whose policy counter is missing, or has just been reset.

No order helps them, so leaving them out would make any saving look larger. The daemon takes the worst case: every
packet that the IP stack has counted, and that no rule accounts for, fell through. Where the stack's counts are no
bound, the chain is not committed.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ChainTraffic, Hits
from reorderd.rules.commands import shell_command
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.model import Chain
from reorderd.service.loop.ip_counts import IpCounts
from reorderd.service.memory.history import ChainHistory, aging
from reorderd.service.reporting.report import Uncounted

_NEGLIGIBLE_SHARE = 0.05
_PACKETS_IN_FLIGHT = 2


class Readings(NamedTuple):
    """The stack's counts just before and just after the table was read."""

    before: IpCounts | None = None
    after: IpCounts | None = None


@dataclass
class _Guesswork:
    """Decayed as the history is."""

    estimated: float = 0.0
    """Packets that were taken to fall through."""
    unbounded: float = 0.0
    """Packets that were counted while nothing told how many more there were."""


def _clearly_more(count: float, other: float) -> bool:
    return count > other * (1 + _NEGLIGIBLE_SHARE) + _PACKETS_IN_FLIGHT


class FallThrough:
    def __init__(self) -> None:
        self._last = self._now = Readings()
        self._guesswork: dict[str, _Guesswork] = {}

    def make_up(
        self,
        planner: TablePlanner,
        readings: Readings,
        histories: Mapping[str, ChainHistory],
        increases: dict[str, Hits],
        intervals: float,
    ) -> dict[str, ChainTraffic]:
        """Add what the policy counters missed to this poll's `increases` and to the histories. Returns its traffic."""
        self._last, self._now = self._now, readings
        kept, weight = aging(planner.config.decay, intervals)
        fresh, amended = planner.traffic(increases), False
        for name, chain in planner.table.chains.items():
            history = histories.get(name)
            if chain.policy is None or not chain.rules or history is None or history.last_count == "blind":
                continue
            guesswork = self._guesswork.setdefault(name, _Guesswork())
            guesswork.estimated *= kept
            guesswork.unbounded *= kept
            if not self._missed_some(planner, chain, history, increases[name], fresh[name]):
                continue
            entered = self._most_entered(planner, name, fresh[name])
            if entered is None:
                guesswork.unbounded += fresh[name].packets * weight
            elif (unseen := entered - fresh[name].packets) > 0:
                guesswork.estimated += unseen * weight
                policy = fresh[name].returning + unseen
                history.policy_hits += (policy - increases[name].policy) * weight
                increases[name], amended = increases[name]._replace(policy=policy), True
        return planner.traffic(increases) if amended else fresh

    def _missed_some(
        self, planner: TablePlanner, chain: Chain, history: ChainHistory, hits: Hits, traffic: ChainTraffic
    ) -> bool:
        if chain.counts_policy is False or history.last_count == "policy_reset":
            return not traffic.has_catch_all and not _has_a_rule_that_counts_all(planner, chain.name)
        # A counter that was reset may be back above its last value.
        if history.last_count != "whole" or planner.table.name == "nat" or not (self._now.before and self._last.after):
            return False
        surely = self._now.before.since(self._last.after).fewest_through(chain.name)
        return not traffic.has_catch_all and _clearly_more(surely, sum(hits.rules) + hits.policy)

    def _most_entered(self, planner: TablePlanner, name: str, traffic: ChainTraffic) -> float | None:
        # nat sees only the first packet of a connection.
        if planner.table.name == "nat" or not (self._now.after and self._last.after and self._last.before):
            return None
        counted, dropped = traffic.packets, _most_dropped(planner, name, traffic)
        if _clearly_more(counted, self._now.after.since(self._last.before).most_through(name, counted, dropped)):
            return None
        return self._now.after.since(self._last.after).most_through(name, counted, dropped)

    def uncounted(self, planner: TablePlanner, recent: Mapping[str, ChainTraffic]) -> dict[str, Uncounted]:
        found = {}
        for name, chain in planner.table.chains.items():
            if chain.policy is None or not chain.rules or recent[name].has_catch_all:
                continue
            guesswork, negligible = self._guesswork.get(name), _NEGLIGIBLE_SHARE * recent[name].packets
            if chain.counts_policy is False and not _has_a_rule_that_counts_all(planner, name):
                command = shell_command(planner.table, "-P", name, chain.policy or "")
                kind, cause = "missing", "it has no policy counter"
                remedy = f"`{command}` keeps the policy and starts the counter"
            elif guesswork and guesswork.estimated + guesswork.unbounded > negligible > 0:
                kind, cause = "reset", "its policy counter was reset or missing until lately"
                remedy = "That passes within a few polls, unless something keeps setting the policy (-P)"
            else:
                continue
            # Before the first count, the history on disk may lack them.
            bounded = guesswork is not None and guesswork.unbounded <= negligible
            found[name] = Uncounted(kind, cause, remedy, bounded)
        return found


def _most_dropped(planner: TablePlanner, name: str, traffic: ChainTraffic) -> float:
    """Bound the chain's dropped packets. Nothing here tells what an uncounted policy or a later table drops."""
    if planner.table.chains[name].policy != "ACCEPT" or planner.table.name != "filter":
        return math.inf
    exits = zip(planner.rules[name], traffic.exits, strict=True)
    return sum(count for rule, count in exits if count and rule.target not in ("ACCEPT", "RETURN"))


def _has_a_rule_that_counts_all(planner: TablePlanner, name: str) -> bool:
    return any(rule.flow in (Flow.CONTINUE, Flow.JUMP) for rule in planner.rules[name] if rule.unconditional)
