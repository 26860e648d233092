"""A plan as plain data. This is the output of --json, and what the text and HTML views show."""

from collections import defaultdict
from collections.abc import Iterator

from reorderd.cli.views.index_data import ASSUMPTION, index_data
from reorderd.cli.views.words import Data, listed
from reorderd.planning.counter_doubts import POLICY_DOUBTS, reason_for, remedy_for
from reorderd.planning.hints import PRICE, index_hints
from reorderd.planning.plan import Plan, TablePlan
from reorderd.planning.traffic import ratio
from reorderd.text import printable

_NAMES_IN_A_NOTE = 5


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


def _doubts(plan: Plan) -> list[Data]:
    return [
        _place(table, chain.name)
        | {"kind": doubt, "reason": reason_for(doubt), "remedy": remedy_for(table.table, doubt)}
        for table, chain, doubt in plan.doubts
    ]


def _doubt_notes(doubts: list[Data]) -> Iterator[str]:
    alike = defaultdict(list)
    for doubt in doubts:
        alike[doubt["family"], doubt["table"], doubt["reason"], doubt["remedy"]].append(doubt["chain"])
    for (family, table, reason, remedy), names in alike.items():
        chains = listed(names, _NAMES_IN_A_NOTE)
        yield f"{family} {table} {chains}{', each' if len(names) > 1 else ''}: {reason}. {remedy}"


def plan_data(plan: Plan, source: str, notes: list[str]) -> Data:
    """For a plan that has been verified. Costs are rule evaluations per packet."""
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
        "indexes": [_place(table, index.name) | index_data(index) for table, index in plan.indexes],
        "index_assumption": ASSUMPTION,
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
