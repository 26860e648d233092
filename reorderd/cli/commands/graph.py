from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.sources import planner_with_chain
from reorderd.cli.views.words import percent
from reorderd.errors import InputError
from reorderd.ordering.bitsets import members
from reorderd.planning.traffic import ratio
from reorderd.text import shorten


def _quoted(*lines: str) -> str:
    """Graphviz reads backslashes and, even in a plain label, HTML entities."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(shorten(line, 200).translate(escapes) for line in lines) + '"'


@click.command()
@click.argument("chain")
@click.option("--file", type=click.Path(readable=False), help="A dump, instead of the live firewall.")
@click.option("--rule", type=int, metavar="NUMBER", help="Only this rule and all that must stand before it.")
@settings("backend", "families", "tables", "preserve_accounting")
def graph(chain: str, file: str | None, rule: int | None, **flags: Any) -> None:
    """Write a chain's reduced dependency DAG as DOT.

    An arrow from A to B means that A must stand before B. An indexed chain is drawn flat, without its guards.
    """
    planner = planner_with_chain(file, config_from(flags), chain)
    if chain not in planner.rules:
        raise InputError(f"{chain} is a guard chain. Name the chain whose index it belongs to")
    analysis, traffic = planner.analysis(chain), planner.traffic()[chain]
    # A new analysis numbers its nodes by position.
    dag = analysis.dag
    nodes = sorted(dag.order)
    if rule is not None:
        if not 1 <= rule <= len(nodes):
            raise InputError(f"{planner.table.label} {chain} has no rule {rule}")
        nodes = sorted([rule - 1, *members(dag.ancestors[rule - 1])])
    edges = sorted((parent + 1, node + 1) for node in nodes for parent in dag.direct_parents(node))
    lines = [f"digraph {_quoted(chain)} {{", "  node [shape=box, fontname=monospace];"]
    for number in (node + 1 for node in nodes):
        share = ratio(traffic.exits[number - 1], traffic.packets)
        label = _quoted(f"rule {number}, {percent(share)} of hits", analysis.rules[number - 1].spec)
        lines.append(f"  {number} [label={label}{', style=bold' * (share >= 0.05)}];")
    lines += [f"  {earlier} -> {later};" for earlier, later in edges]
    click.echo("\n".join([*lines, "}"]))
