"""How packets can flow between a table's chains, whatever the counters say."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from reorderd.errors import InputError
from reorderd.rules.meaning.extensions import CALLS, Flow
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Table
from reorderd.text import shorten

STAYS = (Flow.CONTINUE, Flow.UNKNOWN)


class ChainCalls(NamedTuple):
    catch_all: int | None
    """The first rule that takes every packet left."""
    can_return: bool
    calls: list[tuple[int, str]]
    """The position and the target of each jump and goto."""


CallGraph = dict[str, ChainCalls]
"""Each chain comes after those that it calls."""


def called_first(table: Table, rules: Mapping[str, Sequence[Meaning]]) -> list[str]:
    """Return the chains, each after those that it calls. Raise InputError for a jump loop."""
    calls = {
        name: {rule.target for rule in chain if rule.flow in CALLS and rule.target in rules}
        for name, chain in rules.items()
    }
    try:
        return list(TopologicalSorter(calls).static_order())
    except CycleError as error:
        loop = shorten(" -> ".join(reversed(error.args[1])), 200)
        raise InputError(f"{table.label} has a jump loop: {loop}. Remove one of these jumps") from error


def call_graph_of(table: Table, rules: Mapping[str, Sequence[Meaning]]) -> CallGraph:
    graph: CallGraph = {}
    for name in called_first(table, rules):
        calls = [(at, rule.target) for at, rule in enumerate(rules[name]) if rule.flow in CALLS]
        graph[name] = ChainCalls(*_ending(rules[name], graph), calls)
    return graph


def _ending(rules: Sequence[Meaning], called: CallGraph) -> tuple[int | None, bool]:
    can_return, verdict = False, Flow.VERDICT
    for at, rule in enumerate(rules):
        if (rule.flow is verdict and not rule.unconditional) or rule.flow in STAYS:
            continue
        comes_back = rule.flow in CALLS and (rule.target not in called or called[rule.target].can_return)
        can_return |= rule.flow is Flow.RETURN or (rule.flow is Flow.GOTO and comes_back)
        if rule.unconditional and not (rule.flow is Flow.JUMP and comes_back):
            return at, can_return
    return None, True
