"""Telling the user when an index would help much, without the cost of building one."""

import shlex
from collections.abc import Iterator

from reorderd.indexing.boxes import Space
from reorderd.planning.plan import Plan
from reorderd.planning.planner import TablePlanner
from reorderd.planning.visibility import why_chain_is_kept
from reorderd.text import matches_any

_LONG = 100
_LOOKED_AT = 400
_TESTS_WITH_AN_INDEX = 30
_WORTH_SAYING = 10
"""Tests for each packet of the whole table."""
_NAMES_SHOWN = 3


def _could_gain(planner: TablePlanner, name: str) -> bool:
    rules = planner.rules[name]
    if len(rules) < _LONG or planner.skip(name) or matches_any(name, planner.config.index):
        return False
    looked_at = rules[:: 1 + len(rules) // _LOOKED_AT]
    return 3 * len(set(map(Space(planner.table.family).box_of, looked_at))) > len(looked_at)


def index_hints(plan: Plan) -> Iterator[str]:
    """Without counters, a chain's length alone decides."""
    found = []
    for table, chain in plan.chains:
        # The packets that fall through may be uncounted, and those are the ones that an index helps.
        unknown = not plan.packets or chain.traffic.doubt in ("missing", "zero")
        if chain.index:
            continue
        saving = (
            len(chain.specs) if unknown else (chain.after - _TESTS_WITH_AN_INDEX * chain.traffic.packets) / plan.packets
        )
        if saving >= _WORTH_SAYING and _could_gain(table.planner, chain.name):
            found.append(
                (saving, chain.name, len(chain.specs), table.table.name, why_chain_is_kept(table.planner, chain.name))
            )
    found.sort(key=lambda entry: -entry[0])
    if own := [(name, rules) for _, name, rules, _, kept in found if not kept]:
        names = list(dict.fromkeys(name for name, _ in own))
        flags = " ".join(f"--index {shlex.quote(name)}" for name in (names if len(names) <= _NAMES_SHOWN else ["*"]))
        tables = dict.fromkeys(table for _, name, _, table, _ in found if name in names)
        if not tables.keys() <= set(plan.config.tables):
            flags += "".join(f" --table {table}" for table in tables)
        others = f" and {len(names) - 1:,} more" if names[1:] else ""
        yield f"An index would let packets skip most of {own[0][0]} ({own[0][1]:,} rules){others}. Try {flags}"
    for _, name, rules, _, kept in [entry for entry in found if entry[4]][:1]:
        yield f"{name} has {rules:,} rules. {kept}"
