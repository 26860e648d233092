"""What a jump costs the packets that come back from it.

If INPUT jumps to 1,000 bans and then accepts a packet, the jump has cost that packet 1,001 tests, and not one.
"""

from collections.abc import Mapping
from typing import NamedTuple

from reorderd.planning.call_graph import layout_of
from reorderd.planning.planner import ChainPlan, TablePlanner
from reorderd.planning.traffic import ratio
from reorderd.rules.meaning.extensions import Flow


class CallCost(NamedTuple):
    returned: float
    """The packets that took the jump and came back."""
    tests: float
    """What each of them was tested against meanwhile, on average."""


def call_costs(planner: TablePlanner, plans: Mapping[str, ChainPlan]) -> dict[str, dict[int, CallCost]]:
    """Return the cost of each chain's jumps by their positions, once the called chains are as planned."""
    costs: dict[str, dict[int, CallCost]] = {}
    tests_to_return: dict[str, float] = {}
    for name, layout in layout_of(planner.table, planner.rules).items():  # A called chain comes before its callers.
        plan, rules, counted = plans[name], planner.rules[name], planner.table.chains[name].rules
        traffic = plan.traffic
        costs[name] = {
            at: CallCost(max(0.0, counted[at].packets * traffic.scale - traffic.exits[at]), tests_to_return[target])
            for at, target in layout.calls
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
