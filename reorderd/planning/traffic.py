"""From hit counts to where packets leave each chain, and so to what an order costs."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from reorderd.errors import InputError
from reorderd.ordering.dag import access_cost
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Chain, Table
from reorderd.text import shorten

_CALLS = (Flow.JUMP, Flow.GOTO)
_STAYS = (Flow.CONTINUE, Flow.UNKNOWN)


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

    def evaluations(self, order: Sequence[int] | None = None) -> float:
        order = range(len(self.exits)) if order is None else order
        return access_cost(order, self.exits) + self.passing * len(self.exits)


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else 0.0


def called_first(table: Table, rules: Mapping[str, Sequence[Meaning]]) -> list[str]:
    """The chains, each after those that it calls."""
    calls = {
        name: {rule.target for rule in chain if rule.flow in _CALLS and rule.target in rules}
        for name, chain in rules.items()
    }
    try:
        return list(TopologicalSorter(calls).static_order())
    except CycleError as error:
        loop = shorten(" -> ".join(reversed(error.args[1])), 200)
        raise InputError(f"{table.label} has a jump loop: {loop}. Remove one of these jumps") from error


def estimate_traffic(
    table: Table, rules: Mapping[str, Sequence[Meaning]], hits: Mapping[str, Hits]
) -> dict[str, ChainTraffic]:
    """A called chain is taken to send back the same share of every caller's packets."""
    sent: dict[str, float] = defaultdict(float)
    for name, chain in rules.items():
        for rule, count in zip(chain, hits[name].rules, strict=True):
            if count and rule.flow in _CALLS:
                sent[rule.target] += count
    returning: dict[str, float] = {}
    traffic = {}
    verdict = Flow.VERDICT
    for name in called_first(table, rules):
        exits = []
        returned = 0.0
        sealed = False  # By a rule that takes every packet left, whatever rounded counters suggest.
        for rule, count in zip(rules[name], hits[name].rules, strict=True):
            if rule.flow is verdict and not rule.unconditional:  # Nearly every rule, so it comes first.
                exits.append(count)
                continue
            if rule.flow in _STAYS:
                exits.append(0.0)
                continue
            back = returning.get(rule.target, 1.0) if rule.flow in _CALLS else float(rule.flow is Flow.RETURN)
            if rule.flow is Flow.JUMP:
                exits.append(count * (1 - back))
                sealed |= rule.unconditional and not back
            else:
                exits.append(count)
                returned += count * back
                sealed |= rule.unconditional
        leaving = sum(exits)
        builtin = table.chains[name].policy is not None
        unaccounted = hits[name].policy - returned if builtin else sent[name] - leaving
        passing = 0.0 if sealed else max(0.0, unaccounted)
        packets = leaving + passing
        returning[name] = (returned + passing) / packets if packets else float(not sealed)
        traffic[name] = ChainTraffic(exits, passing, packets, 0.0 if sent[name] else packets)
    return traffic
