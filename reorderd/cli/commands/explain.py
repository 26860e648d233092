from collections.abc import Iterator
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.sources import planner_with_chain
from reorderd.cli.views.words import percent
from reorderd.errors import InputError
from reorderd.indexing.finding.findings import Index
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.tree import Guard, rules_in
from reorderd.planning.blockers import blockers_of, describe_block
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ratio
from reorderd.rules.rewrite import Kept, NewGuard
from reorderd.text import counted, printable

_OTHERS_SHOWN = 10


@click.command()
@click.argument("chain")
@click.argument("number", type=int)
@click.option("--file", type=click.Path(readable=False), help="A dump, instead of the live firewall.")
@settings("backend", "families", "tables", "algorithm", "seed", "preserve_accounting")
def explain(chain: str, number: int, file: str | None, **flags: Any) -> None:
    """Say what holds a rule back, and why.

    NUMBER counts from 1, as in `iptables -L --line-numbers`. In an indexed chain it counts the rules in the
    order in which they are tested, without the guards. A rule can also be named by its guard chain.
    """
    planner = planner_with_chain(file, config_from(flags), chain)
    if chain not in planner.rules:
        chain, number = _hidden_rule(planner, Kept(chain, number - 1))
    count = len(planner.rules[chain])
    if not 1 <= number <= count:
        raise InputError(f"{planner.table.label} {chain} has {counted(count, 'rule')}, so there is no rule {number}")
    click.echo("\n".join(map(printable, _lines(planner, chain, number - 1))))


def _hidden_rule(planner: TablePlanner, place: Kept) -> tuple[str, int]:
    for chain, index in planner.survey.indexes.items():
        if place in index.origins:
            return chain, index.origins.index(place) + 1
    raise InputError(
        f"{place.chain} is a guard chain, and its rule {place.position + 1} is none that you wrote and that is in use"
    )


def _place_in_index(index: Index, position: int, space: Space) -> Iterator[str]:
    chain, at = index.origins[position]
    yield f"These numbers leave out the guards of the chain's index. iptables lists it as rule {at + 1} of {chain}."
    level = index.tree
    while position not in level:
        guard = next(item for item in level if isinstance(item, Guard) and position in rules_in(item.items))
        yield f"  behind the guard {NewGuard(space.test_of(guard.box), guard.name, guard.goto).spec}"
        level = guard.items


def _lines(planner: TablePlanner, chain: str, position: int) -> Iterator[str]:
    rules, traffic = planner.rules[chain], planner.traffic()[chain]
    hits = planner.table.chains[chain].rules[position].packets
    yield f"{planner.table.label} {chain} rule {position + 1}: {rules[position].spec}"
    share = percent(ratio(traffic.exits[position], traffic.packets))
    yield f"Traffic: {counted(hits, 'hit')}; {share} of the chain's packets leave it here."
    if index := planner.survey.indexes.get(chain):
        yield from _place_in_index(index, position, Space(planner.table.family))
    if skip := planner.skip(chain):
        yield f"The chain is skipped: {skip.reason}."
        return
    analysis = planner.analysis(chain)
    if blockers := blockers_of(analysis, position):
        block = describe_block(analysis, blockers.pop(), position)
        yield ""
        yield f"Blocked by rule {block.blocker + 1}: {rules[block.blocker].spec}"
        yield f"  Why: {block.reason}."
        if block.example_packet:
            yield f"  Example packet: {block.example_packet}"
        if blockers:
            nearest = ", ".join(str(other + 1) for other in blockers[: -_OTHERS_SHOWN - 1 : -1])
            more = f" and {len(blockers) - _OTHERS_SHOWN:,} more" if len(blockers) > _OTHERS_SHOWN else ""
            yield f"  It must also stay behind: {nearest}{more}."
        yield ""
    else:
        yield f"Nothing blocks it{f', but it is pinned: {rules[position].pinned}' if rules[position].pinned else ''}."
    earliest = 1 + analysis.dag.ancestors[analysis.dag.order[position]].bit_count()
    if index:
        yield f"Without the index, its earliest safe position is {earliest}."
        return
    planned = 1 + planner.plan_chain(chain, traffic).order.index(position)
    yield f"Its earliest safe position is {earliest}. The plan puts it at {planned}."
