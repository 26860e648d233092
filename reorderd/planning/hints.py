"""Telling the user when an index would help much, or why a long chain would get none."""

import re
import shlex
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

from reorderd.planning.indexer import Indexer
from reorderd.planning.plan import Plan, plan_table
from reorderd.planning.planner import TablePlanner
from reorderd.planning.visibility import LONG_CHAIN, why_program_forbids_index
from reorderd.text import counted, matches_any

PRICE = (
    "The price of an index: it moves rules into chains of its own. iptables -D, -C, -L and -Z on your chain, and tools "
    "that copy one chain, no longer see those rules. Use `reorderd iptables` for such commands."
)
_WORTH_A_HINT = 100
_TESTS_WITH_AN_INDEX = 30
_WORTH_SAYING = 10
"""Tests for each packet of the whole table."""
_REFUSALS_SHOWN = 3
_CHAINS_TRIED = 8
_RUNS, _RUN_LENGTH = 16, 16


class _Candidate(NamedTuple):
    saving: float
    planner: TablePlanner
    name: str

    @property
    def rules(self) -> int:
        return len(self.planner.rules[self.name])

    def refusal(self) -> str | None:
        """Say why the chain would get no index. A whole index takes seconds, so this builds one for a sample."""
        planner, name = self.planner, self.name
        named = copy(planner)
        named.config = replace(planner.config, index=(name,), include=(name,), manage=(name,), algorithm="mrf")
        if reason := Indexer(named).refusal(name):
            return reason
        chains = {each: replace(chain, rules=[]) for each, chain in planner.table.chains.items()}
        chains[name].rules = [planner.table.chains[name].rules[at] for at in self._sample()]
        trial = TablePlanner(
            replace(planner.table, chains=chains), named.config, anchor_stateful=planner.anchor_stateful
        )
        reason = plan_table(trial).unindexed.get(name)
        # The number of rules in a reason would be the sample's.
        return reason and re.sub(r"\([\d,]+ of its rules", "(most of its rules", reason)

    def _sample(self) -> list[int]:
        """Pick runs of rules, since neighbours hold each other in place, and the rules that every packet meets."""
        rules = self.planner.rules[self.name]
        if len(rules) <= _RUNS * _RUN_LENGTH:
            return list(range(len(rules)))
        starts = (run * (len(rules) - _RUN_LENGTH) // (_RUNS - 1) for run in range(_RUNS))
        unconditional = [at for at, rule in enumerate(rules) if rule.unconditional][:_RUN_LENGTH]
        return sorted({start + step for start in starts for step in range(_RUN_LENGTH)}.union(unconditional))


def _candidates(plan: Plan) -> Iterator[_Candidate]:
    """Yield the chains that an index might help much. Without counters, a chain's length alone decides."""
    for table, chain in plan.chains:
        if chain.index or len(chain.specs) < _WORTH_A_HINT:
            continue
        # The packets that fall through may be uncounted, and those are the ones that an index helps.
        unknown = not plan.packets or chain.traffic.doubt in ("missing", "zero")
        saving = (
            len(chain.specs) if unknown else (chain.after - _TESTS_WITH_AN_INDEX * chain.traffic.packets) / plan.packets
        )
        if saving >= _WORTH_SAYING and not (
            table.planner.skip(chain.name) or matches_any(chain.name, plan.config.index)
        ):
            yield _Candidate(saving, table.planner, chain.name)


def index_hints(plan: Plan, *, has_counters: bool = True) -> Iterator[str]:
    candidates = sorted(_candidates(plan), key=lambda candidate: -candidate.saving)
    tried = [(candidate, candidate.refusal()) for candidate in candidates[:_CHAINS_TRIED]]
    if gaining := [candidate for candidate, reason in tried if not reason]:
        names = list(dict.fromkeys(candidate.name for candidate in gaining))
        flags = " ".join(f"--index {shlex.quote(name)}" for name in names)
        tables = dict.fromkeys(candidate.planner.table.name for candidate in gaining)
        if not tables.keys() <= set(plan.config.tables):
            flags += "".join(f" --table {table}" for table in tables)
        others = f" and {len(names) - 1:,} more" if names[1:] else ""
        yield (
            f"An index would let packets skip most of {names[0]} ({gaining[0].rules:,} rules){others}. Try {flags}"
            + ", which needs no counters." * (not has_counters)
        )
        if not any(index.after.guards for _, index in plan.indexes):  # Else the plan has said so.
            yield PRICE
    refused = [
        pair for pair in tried if pair[1] and (pair[0].rules >= LONG_CHAIN or why_program_forbids_index(*pair[0][1:]))
    ]
    for candidate, reason in refused[:_REFUSALS_SHOWN]:
        yield f"{candidate.name} has {candidate.rules:,} rules, but would get no index: {reason}"
    if untried := len(candidates) - len(tried):
        yield f"{counted(untried, 'more long chain')} may gain from an index too."
