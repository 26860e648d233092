import contextlib
from collections.abc import Iterator
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.sources import planner_with_chain
from reorderd.cli.views.words import listed, percent
from reorderd.errors import HeldBackError, InputError, StateError
from reorderd.indexing.finding.findings import Index
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.tree import Guard, rules_in
from reorderd.planning.blockers import blockers_of, describe_block
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ratio
from reorderd.rules.rewrite import Kept, NewGuard
from reorderd.service.firewall import Firewall, backend_last_used
from reorderd.service.memory.directory import StateDirectory
from reorderd.text import counted, printable

_OTHERS_SHOWN = 10


@click.command()
@click.argument("chain")
@click.argument("number", type=int)
@click.option("--file", type=click.Path(readable=False), help="A dump, instead of the live firewall.")
@click.option("--original", is_flag=True, help="NUMBER is from `reorderd iptables -L --line-numbers`.")
@settings("backend", "families", "tables", "algorithm", "seed", "preserve_accounting", "state_dir")
def explain(chain: str, number: int, file: str | None, original: bool, **flags: Any) -> None:
    """Say what holds a rule back, and why.

    NUMBER counts from 1, as in `iptables -L --line-numbers`. In an indexed chain it counts the rules in the
    order in which they are tested, without the guards. A rule can also be named by its guard chain.

    With --original, NUMBER counts the rules in the order in which you wrote them.
    """
    if file and original:
        raise InputError("a file does not record your original order, so --original needs the live firewall")
    config = config_from(flags)
    planner = planner_with_chain(file, config, chain)
    if chain not in planner.rules:
        if original:
            raise InputError(f"{chain} is a guard chain, so it has no original order. Name your own chain")
        chain, number = _hidden_rule(planner, Kept(chain, number - 1))
    order = list(range(len(planner.rules[chain])))
    with contextlib.suppress(*() if original else (StateError,)):
        planner, order = (planner, order) if file else _with_original_order(planner, chain, order)
    count = len(planner.rules[chain])
    if not 1 <= number <= count:
        raise InputError(f"{planner.table.label} {chain} has {counted(count, 'rule')}, so there is no rule {number}")
    position = order[number - 1] if original else number - 1
    lines = list(_lines(planner, chain, position))
    if order != sorted(order):
        lines.insert(1, _both_numbers(order.index(position) + 1, position + 1, original=original))
    click.echo("\n".join(map(printable, lines)))


def _with_original_order(planner: TablePlanner, chain: str, present: list[int]) -> tuple[TablePlanner, list[int]]:
    """Return the chain's positions in the administrator's order, with the reading of the table that they are for."""
    config, table = planner.config, planner.table
    directory = StateDirectory(config.state_dir)
    state = directory.state_file.load(set_aside=False)
    if table.label not in state.tables or state.backend not in (None, table.backend):
        return planner, present
    firewall = Firewall(backend_last_used(config, state), config, directory, state)
    planner = firewall.look(table.family, table.name)
    if chain not in planner.rules:
        raise HeldBackError(f"{table.label} {chain} was deleted while it was read")
    return planner, firewall.original_order(planner, chain)


def _both_numbers(as_written: int, as_tested: int, *, original: bool) -> str:
    if original:
        return f"This is rule {as_written} in your original order. The other numbers are those of the present order."
    return (
        f"This is rule {as_written} in your original order, which `reorderd iptables -L --line-numbers` shows. "
        f"For rule {as_tested} of that order, add --original."
    )


def _hidden_rule(planner: TablePlanner, place: Kept) -> tuple[str, int]:
    for chain, index in planner.survey.indexes.items():
        if place in index.origins:
            return chain, index.origins.index(place) + 1
    raise InputError(
        f"{place.chain} is a guard chain, and its rule {place.position + 1} is not one of your rules in a working "
        "index. Name one of those, or use your own chain's name"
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
            yield f"  It must also stay behind: {listed([other + 1 for other in reversed(blockers)], _OTHERS_SHOWN)}."
        yield ""
    else:
        yield f"Nothing blocks it{f', but it is pinned: {rules[position].pinned}' if rules[position].pinned else ''}."
    earliest = 1 + analysis.dag.ancestors[analysis.dag.order[position]].bit_count()
    if index:
        yield f"Without the index, its earliest safe position is {earliest}."
        return
    planned = 1 + planner.plan_chain(chain, traffic).order.index(position)
    yield f"Its earliest safe position is {earliest}. The plan puts it at {planned}."
