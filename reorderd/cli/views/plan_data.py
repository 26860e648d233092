"""A plan as plain data. This is the output of --json, and what the text and HTML views show."""

from typing import Any

from reorderd.planning.plan import Plan, TablePlan
from reorderd.planning.traffic import ratio
from reorderd.text import printable

Data = dict[str, Any]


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


def plan_data(plan: Plan, source: str, notes: list[str]) -> Data:
    """For a plan that has been verified. Costs are rule evaluations per packet."""
    chains = [
        _place(table, chain.name)
        | {"rules": len(chain.specs)}
        | _costs(chain.traffic.packets, chain.before, chain.after, chain.lower_bound)
        | {
            "saving": ratio(chain.saving, plan.packets),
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
    return {
        "source": printable(source),
        "algorithm": plan.config.algorithm,
        "verified": True,
        "total": {"rules": sum(len(chain.specs) for _, chain in plan.chains)}
        | _costs(plan.packets, plan.before, plan.after, plan.lower_bound),
        "chains": chains,
        "blockers": blockers,
        "skipped": [
            _place(table, name) | {"kind": skip.kind, "reason": printable(skip.reason)}
            for table in plan.tables
            for name, skip in table.skipped.items()
        ],
        "not_understood": [
            {"what": printable(thing), "rules": count} for thing, count in plan.not_understood().most_common()
        ],
        "notes": [printable(note) for note in notes],
    }
