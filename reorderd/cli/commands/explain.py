from collections.abc import Iterator
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.sources import planner_with_chain
from reorderd.cli.views.plan_text import percent
from reorderd.errors import InputError
from reorderd.planning.blockers import blockers_of, describe_block
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ratio
from reorderd.text import counted, printable

_OTHERS_SHOWN = 10


@click.command()
@click.argument("chain")
@click.argument("number", type=int)
@click.option("--file", type=click.Path(readable=False), help="A dump, instead of the live firewall.")
@settings("backend", "families", "tables", "algorithm", "seed", "preserve_accounting")
def explain(chain: str, number: int, file: str | None, **flags: Any) -> None:
    """Say what holds a rule back, and why.

    NUMBER counts from 1, as in `iptables -L --line-numbers`.
    """
    planner = planner_with_chain(file, config_from(flags), chain)
    count = len(planner.rules[chain])
    if not 1 <= number <= count:
        raise InputError(f"{planner.table.label} {chain} has {counted(count, 'rule')}, so there is no rule {number}")
    click.echo("\n".join(map(printable, _lines(planner, chain, number - 1))))


def _lines(planner: TablePlanner, chain: str, position: int) -> Iterator[str]:
    rules, traffic = planner.rules[chain], planner.traffic()[chain]
    hits = planner.table.chains[chain].rules[position].packets
    yield f"{planner.table.label} {chain} rule {position + 1}: {rules[position].spec}"
    share = percent(ratio(traffic.exits[position], traffic.packets))
    yield f"Traffic: {counted(hits, 'hit')}; {share} of the chain's packets leave it here."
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
    planned = 1 + planner.plan_chain(chain, traffic).order.index(position)
    yield f"Its earliest safe position is {earliest}. The plan puts it at {planned}."
