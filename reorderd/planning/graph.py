"""A chain's dependency DAG, for programs other than the planner."""

from typing import TYPE_CHECKING, NamedTuple

from reorderd.config import Config
from reorderd.errors import InputError, ReorderdError
from reorderd.ordering.bitsets import members
from reorderd.planning.plan import unknown_chain
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ratio
from reorderd.rules.dumps.misprints import held_back
from reorderd.rules.model import Table

if TYPE_CHECKING:
    import networkx


class Node(NamedTuple):
    rule: str
    packets: int
    """By the rule's counter."""
    share: float
    """Of the packets that enter the chain, those that leave it at this rule."""


class ChainGraph(NamedTuple):
    about: dict[str, str]
    nodes: dict[int, Node]
    """By the rule's number."""
    edges: list[tuple[int, int]]
    """The first rule must stand before the second. An edge that others imply is left out."""

    def as_networkx(self) -> "networkx.DiGraph":
        try:
            import networkx
        except ImportError as error:
            raise ReorderdError("this needs networkx: apt install python3-networkx, or pip install networkx") from error
        graph = networkx.DiGraph(**self.about)
        graph.add_nodes_from((number, node._asdict()) for number, node in self.nodes.items())
        graph.add_edges_from(self.edges)
        return graph


def dependency_graph(
    table: Table, chain: str, config: Config | None = None, *, rule: int | None = None
) -> "networkx.DiGraph":
    """Return the chain's reduced dependency DAG. With `rule`, only that rule and all that must stand before it."""
    if chain not in table.chains:
        raise unknown_chain(chain, list(table.chains))
    return graph_of(TablePlanner(held_back(table), config or Config()), chain, rule).as_networkx()


def graph_of(planner: TablePlanner, chain: str, rule: int | None) -> ChainGraph:
    table = planner.table
    if chain not in planner.rules:
        raise InputError(f"{chain} is a guard chain. Name the chain whose index it belongs to")
    # A new analysis numbers its nodes by position.
    dag, traffic, rules = planner.analysis(chain).dag, planner.traffic()[chain], table.chains[chain].rules
    shown = sorted(dag.order)
    if rule is not None:
        if not 1 <= rule <= len(shown):
            raise InputError(f"{table.label} {chain} has no rule {rule}")
        shown = sorted([rule - 1, *members(dag.ancestors[rule - 1])])
    return ChainGraph(
        {"family": table.family, "table": table.name, "chain": chain},
        {
            at + 1: Node(rules[at].spec, rules[at].packets, float(ratio(traffic.exits[at], traffic.packets)))
            for at in shown
        },
        sorted((parent + 1, at + 1) for at in shown for parent in dag.direct_parents(at)),
    )
