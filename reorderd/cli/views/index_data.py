"""The part of a plan's data that is about indexes."""

from reorderd.cli.views.words import Data
from reorderd.planning.index_plan import IndexPlan, TreeFigures
from reorderd.planning.traffic import ratio
from reorderd.planning.visibility import kept_out, why_no_better
from reorderd.text import printable

ASSUMPTION = (
    "A packet that matches nothing is taken to be a near miss, with addresses and ports like the rules' own. "
    "The figures count a chain's own rules and guards, not those of the chains that it calls."
)


def _figures(figures: TreeFigures) -> Data:
    packets = figures.traffic.packets
    return {
        "counted": ratio(figures.evaluations, packets) if packets else None,
        "no_match": figures.per_miss,
        "worst_case": figures.worst_case,
        "guards": figures.guards,
        "depth": figures.depth,
        "indexed_rules": figures.hidden,
    }


def index_data(index: IndexPlan) -> Data:
    left_out = kept_out(index.problem, index.tree, index.name) if index.after.guards else {}
    limit = why_no_better(index.problem, index.tree, index.name, index.after.per_miss) if index.after.guards else None
    return {
        "action": index.action,
        "reason": index.reason and printable(index.reason),
        "rules": len(index.problem.rules),
        "packets": round(index.traffic.packets),
        "before": _figures(index.before),
        "after": _figures(index.after),
        "limit": limit and printable(limit),
        "kept_out": [
            {"reason": printable(reason), "numbers": [position + 1 for position in positions]}
            for reason, positions in left_out.items()
        ],
    }
