import io
import json
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.sources import planner_with_chain
from reorderd.cli.views.words import percent
from reorderd.planning.graph import ChainGraph, graph_of
from reorderd.text import printable, shorten


def _quoted(*lines: str) -> str:
    """Graphviz reads backslashes and, even in a plain label, HTML entities."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(shorten(line, 200).translate(escapes) for line in lines) + '"'


def _dot(dag: ChainGraph) -> str:
    lines = [f"digraph {_quoted(dag.about['chain'])} {{", "  node [shape=box, fontname=monospace];"]
    for number, node in dag.nodes.items():
        label = _quoted(f"rule {number}, {percent(node.share)} of hits", node.rule)
        lines.append(f"  {number} [label={label}{', style=bold' * (node.share >= 0.05)}];")
    lines += [f"  {earlier} -> {later};" for earlier, later in dag.edges]
    return "\n".join([*lines, "}"])


def _json(dag: ChainGraph) -> str:
    """In networkx's node-link form."""
    nodes = [{"id": number, **node._asdict()} for number, node in dag.nodes.items()]
    edges = [{"source": earlier, "target": later} for earlier, later in dag.edges]
    return json.dumps(
        {"directed": True, "multigraph": False, "graph": dag.about, "nodes": nodes, "edges": edges}, indent=2
    )


def _graphml(dag: ChainGraph) -> str:
    """XML cannot hold control characters, which a comment may."""
    about = {key: printable(text) for key, text in dag.about.items()}
    nodes = {number: node._replace(rule=printable(node.rule)) for number, node in dag.nodes.items()}
    graph, written = ChainGraph(about, nodes, dag.edges).as_networkx(), io.BytesIO()
    from networkx import write_graphml_xml  # Only now, since `as_networkx` says what to do if it is missing.

    write_graphml_xml(graph, written, encoding="us-ascii")
    return written.getvalue().decode().rstrip()


_FORMATS = {"dot": _dot, "graphml": _graphml, "json": _json}


@click.command()
@click.argument("chain")
@click.option("--file", type=click.Path(readable=False), help="A dump, instead of the live firewall.")
@click.option("--rule", type=int, metavar="NUMBER", help="Only this rule and all that must stand before it.")
@click.option("--format", "form", type=click.Choice(list(_FORMATS)), default="dot", help="The default is dot.")
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@settings("backend", "families", "tables", "preserve_accounting")
def graph(chain: str, file: str | None, rule: int | None, form: str, as_json: bool, **flags: Any) -> None:
    """Write a chain's reduced dependency DAG as DOT, GraphML or JSON.

    An arrow from A to B means that A must stand before B. An indexed chain is drawn flat, without its guards.
    """
    planner = planner_with_chain(file, config_from(flags), chain)
    click.echo(_FORMATS["json" if as_json else form](graph_of(planner, chain, rule)))
