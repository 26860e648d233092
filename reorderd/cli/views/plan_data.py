"""A plan as plain data. This is the output of --json, and what the text and HTML views show."""

from collections import defaultdict
from collections.abc import Iterator

from reorderd.cli.views.words import Data, listed
from reorderd.planning.hints import PRICE, index_hints
from reorderd.planning.index_plan import IndexPlan, TreeFigures
from reorderd.planning.plan import Plan, TablePlan
from reorderd.planning.traffic import POLICY_DOUBTS, Doubt, ratio
from reorderd.planning.visibility import kept_out, why_no_better
from reorderd.rules.commands import shell_command
from reorderd.rules.model import Table
from reorderd.text import printable

_NAMES_IN_A_NOTE = 5
_ASSUMPTION = (
    "A packet that matches nothing is taken to be a near miss, with addresses and ports like the rules' own. "
    "The figures count a chain's own rules and guards, not those of the chains that it calls."
)
_UNKNOWN = "so the packets that fall through it are unknown"
_DOUBTS: dict[Doubt, str] = {
    "missing": f"it has no policy counter, {_UNKNOWN}",
    "zero": f"its policy counter is 0 and may be missing (iptables-nft) or reset (-P), {_UNKNOWN}",
    "reset": f"its policy counter is too low to fit the rules' counters, as after a reset (-P), {_UNKNOWN}",
    "older": "its counters are older than those of its callers, so its share of the traffic is an estimate",
    "younger": "its counters were reset later than those of its callers, so some of its cost is left out",
}


def _place(table: TablePlan, chain: str) -> Data:
    return {"family": table.table.family, "table": table.table.name, "chain": printable(chain)}


def _costs(packets: float, before: float, after: float, lower_bound: float | None) -> Data:
    return {
        "packets": round(packets),
        "before": ratio(before, packets),
        "after": ratio(after, packets),
        "lower_bound": None if lower_bound is None else ratio(lower_bound, packets),
        "gain": ratio(before, after) or 1.0,
    }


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


def _index_data(index: IndexPlan) -> Data:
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


def _remedy_for(table: Table, doubt: Doubt) -> str:
    """Say how to restart all the counters together. Setting the policy would restart only the policy counter."""
    also = ", the policy counter included" if doubt in POLICY_DOUBTS else ""
    command = shell_command(table, "-S", "-Z")  # In iptables-nft 1.8.7, -Z alone misses the rules.
    return f"`{command}` starts all the table's counters from zero{also}; let traffic pass, then plan again"


def _doubts(plan: Plan) -> list[Data]:
    """Describe the chains whose counters leave the figures in doubt."""
    return [
        _place(table, chain.name) | {"kind": doubt, "reason": _DOUBTS[doubt], "remedy": _remedy_for(table.table, doubt)}
        for table, chain in plan.chains
        if (doubt := chain.traffic.doubt)
    ]


def _doubt_notes(doubts: list[Data]) -> Iterator[str]:
    alike = defaultdict(list)
    for doubt in doubts:
        alike[doubt["family"], doubt["table"], doubt["reason"], doubt["remedy"]].append(doubt["chain"])
    for (family, table, reason, remedy), names in alike.items():
        chains = listed(names, _NAMES_IN_A_NOTE)
        yield f"{family} {table} {chains}{', each' if len(names) > 1 else ''}: {reason}. {remedy}"


def plan_data(plan: Plan, source: str, notes: list[str]) -> Data:
    """Describe a plan that has been verified. Costs are rule evaluations per packet."""
    chains = [
        _place(table, chain.name)
        | {"rules": len(chain.specs)}
        | _costs(chain.traffic.packets, chain.before, chain.after, chain.lower_bound)
        | {
            "saving": ratio(chain.saving, plan.packets),
            "fall_through_unknown": chain.traffic.doubt in POLICY_DOUBTS,
            "moves": [
                {"from": move.old, "to": move.new, "share": move.share, "rule": printable(move.spec)}
                for move in chain.moves
            ],
        }
        for table, chain in plan.gaining
    ]
    blockers = [
        _place(table, chain.name)
        | {
            "number": block.blocker + 1,
            "rule": printable(chain.specs[block.blocker]),
            "barrier": is_barrier,
            "blocks": block.blocked + 1,
            "reason": printable(block.reason),
            "example_packet": block.example_packet and printable(block.example_packet),
            "saving": ratio(saving, plan.packets),
        }
        for table, chain, (block, saving, is_barrier) in plan.blockers()
    ]
    doubts = _doubts(plan)
    return {
        "source": printable(source),
        "algorithm": plan.config.algorithm,
        "verified": True,
        "total": {"rules": sum(len(chain.specs) for _, chain in plan.chains)}
        | _costs(plan.packets, plan.before, plan.after, plan.lower_bound)
        | {"fall_through_unknown": any(doubt["kind"] in POLICY_DOUBTS for doubt in doubts)},
        "tables": list(plan.config.tables),
        "chains": chains,
        "indexes": [_place(table, index.name) | _index_data(index) for table, index in plan.indexes],
        "index_assumption": _ASSUMPTION,
        "index_price": PRICE,
        "not_indexed": [
            _place(table, name) | {"reason": printable(reason)}
            for table in plan.tables
            for name, reason in table.unindexed.items()
        ],
        "leftover_guards": sum(len(table.planner.survey.leftovers) for table in plan.tables),
        "hints": [printable(hint) for hint in index_hints(plan)],
        "doubts": doubts,
        "blockers": blockers,
        "faults": [
            _place(table, fault.chain) | {"kind": fault.kind, "reason": printable(fault.reason)}
            for table in plan.tables
            for fault in table.planner.faults()
        ],
        "skipped": [
            _place(table, name) | {"kind": skip.kind, "reason": printable(skip.reason)}
            for table in plan.tables
            for name, skip in table.skipped.items()
        ],
        "not_understood": [
            {"what": printable(thing), "rules": count} for thing, count in plan.not_understood().most_common()
        ],
        "notes": [printable(note) for note in (*_doubt_notes(doubts), *notes)],
    }
