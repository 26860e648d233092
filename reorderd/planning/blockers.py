"""Which rules hold the busy ones back, and at what cost.

A jump also costs what it calls. If INPUT jumps to 1,000 bans and then accepts a packet, the jump has cost that packet
1,001 tests, and not one.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from reorderd.ordering.bitsets import members
from reorderd.ordering.dag import Dag
from reorderd.planning.analysis import ChainAnalysis
from reorderd.planning.planner import ChainPlan, TablePlanner
from reorderd.planning.traffic import ChainTraffic, ratio
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.pairs import commute, example_packet, why_not

_BUSY_RULES = 200
_COSTLY_JUMPS = 8


class CallCost(NamedTuple):
    returned: float
    """The packets that took the jump and came back."""
    tests: float
    """What each of them was tested against meanwhile, on average."""


class Block(NamedTuple):
    blocker: int
    """Positions count from 0."""
    blocked: int
    reason: str
    example_packet: str | None


class CostlyBlocker(NamedTuple):
    block: Block
    """The blocker, and the busiest rule behind it."""
    saving: float
    """The evaluations saved if no rule had to stand behind the blocker: an estimate."""
    is_barrier: bool
    """No rule at all can pass it."""


def describe_block(analysis: ChainAnalysis, blocker: int, blocked: int) -> Block:
    first, second = analysis.rules[blocker], analysis.rules[blocked]
    if not commute(first, second):
        reason = why_not(first, second, (f"rule {blocker + 1}", f"rule {blocked + 1}"))
        return Block(blocker, blocked, reason, example_packet(first, second))
    if first.spec == second.spec:
        return Block(blocker, blocked, "the two are identical, so the later one gets no packets", None)
    return Block(blocker, blocked, "both keep state, such as a limit's tokens, and on nft a move would reset it", None)


def blockers_of(analysis: ChainAnalysis, position: int) -> list[int]:
    """Return the positions of the rules that this one may not pass, the nearest last."""
    return sorted(analysis.to_positions(members(analysis.dag.parents[analysis.dag.order[position]])))


def costliest_blockers(
    analysis: ChainAnalysis, traffic: ChainTraffic, calls: Mapping[int, CallCost]
) -> list[CostlyBlocker]:
    """Return the rules that hold busy ones back, the costliest first. `calls` has the chain's jumps by position."""
    dag, weights = analysis.dag, analysis.by_node(traffic.exits)
    busiest_first = sorted((node for node in dag.order if weights[node]), key=lambda node: -weights[node])
    busy = busiest_first[:_BUSY_RULES]
    barriers = [node for node, rule in zip(dag.order, analysis.rules, strict=True) if _is_barrier(rule)][:3]
    tolls = _tolls(dag, busiest_first, weights, traffic.passing, calls)
    suspects = dict.fromkeys(_suspects(dag, busy, weights) + barriers + list(tolls))
    busy.sort(key=lambda node: -weights[node] / (1 + dag.ancestors[node].bit_count()))
    cost = _cost_without(dag, busy, weights, tolls, None)
    found = []
    for suspect in suspects:
        behind = next((node for node in busiest_first if dag.parents[node] >> suspect & 1), None)
        if behind is not None and (saving := cost - _cost_without(dag, busy, weights, tolls, suspect)) > 0:
            block = describe_block(analysis, *analysis.to_positions([suspect, behind]))
            found.append(CostlyBlocker(block, saving, suspect in barriers))
    return sorted(found, key=lambda blocker: -blocker.saving)


def call_costs(planner: TablePlanner, plans: Mapping[str, ChainPlan]) -> dict[str, dict[int, CallCost]]:
    """Return the cost of each chain's jumps by their positions, once the called chains are as planned."""
    costs: dict[str, dict[int, CallCost]] = {}
    tests_to_return: dict[str, float] = {}
    for name, chain in planner.call_graph.items():  # A called chain comes before its callers.
        plan, rules, counted = plans[name], planner.rules[name], planner.table.chains[name].rules
        traffic = plan.traffic
        costs[name] = {
            at: CallCost(max(0.0, counted[at].packets * traffic.scale - traffic.exits[at]), tests_to_return[target])
            for at, target in chain.calls
            if rules[at].flow is Flow.JUMP and target in tests_to_return
        }
        in_calls = sum(ratio(cost.returned, traffic.packets) * cost.tests for cost in costs[name].values())
        tests_to_return[name] = in_calls + _own_tests_to_return(plan, [rule.flow for rule in rules])
    return costs


def _own_tests_to_return(plan: ChainPlan, flows: list[Flow]) -> float:
    """Return the tests in the chain itself for a packet that goes back to the caller, on average."""
    if plan.index:
        return plan.index.after.per_miss
    exits, passing = plan.traffic.exits, plan.traffic.passing
    returns = [(exits[old], tests) for tests, old in enumerate(plan.order, 1) if flows[old] is Flow.RETURN]
    returns.append((passing, len(flows)))
    return ratio(sum(packets * tests for packets, tests in returns), sum(packets for packets, _ in returns))


def _tolls(
    dag: Dag, hit: Sequence[int], weights: Sequence[float], passing: float, calls: Mapping[int, CallCost]
) -> dict[int, float]:
    """Return the nodes of the costliest jumps, with the tests that each adds for a packet of a rule that it blocks."""
    tolls = {}
    for position in sorted(calls, key=lambda at: -calls[at].returned * calls[at].tests)[:_COSTLY_JUMPS]:
        jump, (returned, tests) = dag.order[position], calls[position]
        behind = passing + sum(weights[node] for node in hit if dag.parents[node] >> jump & 1)
        tolls[jump] = tests * min(1.0, ratio(returned, behind))
    return tolls


def _suspects(dag: Dag, busy: Sequence[int], weights: Sequence[float]) -> list[int]:
    """Return the nodes worth trying as blockers: those ahead of much traffic that bring many others along."""
    suspicion: dict[int, float] = defaultdict(float)
    for node in busy[:40]:
        for parent in dag.direct_parents(node)[-200:]:
            suspicion[parent] += weights[node] * (1 + dag.ancestors[parent].bit_count())
    affordable = max(3, min(24, 100_000 // len(dag.order)))  # Each trial may walk the whole chain.
    # The first nodes hold up everything, yet may be nobody's nearest blocker.
    return sorted(suspicion, key=lambda node: -suspicion[node])[:affordable] + dag.order[: affordable // 3]


def _is_barrier(rule: Meaning) -> bool:
    return bool(rule.pinned) or not (rule.region or rule.either_port or rule.verdict)


def _cost_without(
    dag: Dag, busy: Sequence[int], weights: Sequence[float], tolls: Mapping[int, float], lifted: int | None
) -> float:
    """Return what the busy nodes would cost, each moved up in turn, if nothing had to stay behind `lifted`."""
    bit = 0 if lifted is None else 1 << lifted
    placed = 0
    cost = 0.0
    for node in busy:
        pending = 1 << node & ~placed
        while pending:
            needed = pending.bit_length() - 1
            if dag.ancestors[needed] & bit:
                pending |= dag.parents[needed] & ~bit
            else:
                placed |= dag.ancestors[needed]
            placed |= 1 << needed
            pending ^= pending & placed
        entered = placed & dag.parents[node] if tolls else 0
        cost += weights[node] * (placed.bit_count() + sum(toll for jump, toll in tolls.items() if entered >> jump & 1))
    return cost
