"""Finding the rules that do not do what their author meant. Only what is proved is reported."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace

from reorderd.packets.model.journey import Firewall, Router
from reorderd.packets.model.searching import Budget
from reorderd.packets.model.tables import ChainModel, Place, TableModel
from reorderd.packets.model.walking import GaveUpError
from reorderd.packets.questions.answers import Finding, LintReport
from reorderd.packets.questions.dead_rules import DeadRules
from reorderd.packets.questions.denials import Denials
from reorderd.packets.questions.flat import firewall_of
from reorderd.packets.questions.reaching import Proof, Reach, Witness
from reorderd.packets.questions.wording import rule_at
from reorderd.rules.model import FAMILIES, Family, Rule, Table
from reorderd.text import counted

_STEPS_FOR_A_RULE = 30_000
_STEPS_ONCE_TIRED = 600
_HARD_RULES = 40
"""After giving up on so many rules of a table, the search gives up sooner, so that no file takes hours."""


def lint(tables: Iterable[Table]) -> LintReport:
    """Judge every rule of these tables, which may be of both families and may hold indexes."""
    return lint_some(tables, None)


def lint_some(
    tables: Iterable[Table],
    chosen: Callable[[Rule], bool] | None,
    router_of: Callable[[Family], Router] | None = None,
    *,
    is_hasty: bool = False,
) -> LintReport:
    """Judge only the `chosen` rules. A router tells whether a DNAT leads to another host. Haste gives up sooner."""
    tables, report = list(tables), LintReport()
    for family in FAMILIES:
        if own := [table for table in tables if table.family == family and table.chains]:
            firewall = firewall_of(family, own, report.notes)
            for table in own:
                router = router_of(family) if router_of else None
                _TableLint(firewall, firewall.tables[table.name], report, router).run(chosen, is_hasty=is_hasty)
    return report


class _TableLint:
    def __init__(self, firewall: Firewall, table: TableModel, report: LintReport, router: Router | None) -> None:
        self._table, self._report = table, report
        self._reach = Reach(table, reassembled=firewall.reassembles)
        self._dead = DeadRules(self._reach)
        self._denials = Denials(firewall, self._reach, router) if table.name == "filter" else None
        self._given_up = 0

    def run(self, chosen: Callable[[Rule], bool] | None, *, is_hasty: bool) -> None:
        self._given_up = _HARD_RULES * is_hasty
        for chain in self._table.chains.values():
            if self._table.source.chains[chain.name].unreadable:
                continue
            if not self._reach.entrances_to(chain) and not (
                chain.bodies and all(body.is_ignored for body in chain.by_body)
            ):
                self._report.findings.append(_uncalled(chain))
            # What holds for a rule that never matches also holds for a later copy of it.
            copies: dict[str, Finding] = {}
            for position, spec in enumerate(chain.specs):
                place = Place(chain, position)
                if chosen and not chosen(self._table.source.chains[chain.name].rules[position]):
                    continue
                self._report.rules += 1
                if chain.bodies[position].is_ignored:
                    self._report.ignored += 1
                elif earlier := copies.get(spec):
                    self._report.findings.append(replace(earlier, number=position + 1, line=rule_at(place).line))
                elif finding := self._judge(place):
                    self._report.findings.append(finding)
                    if finding.never_matches and not self._table.written_on_the_way:
                        copies[spec] = finding

    def _judge(self, place: Place) -> Finding | None:
        budget = Budget(_STEPS_FOR_A_RULE if self._given_up < _HARD_RULES else _STEPS_ONCE_TIRED)
        finding, result = None, None
        try:
            result = self._reach.judge(place, budget)
            if isinstance(result, Proof):
                finding = self._dead.finding(place, result, budget)
            return self._as_a_deny(place, result, finding, budget) or finding
        except GaveUpError:
            self._given_up += 1
            self._report.undecided += 1
        with contextlib.suppress(GaveUpError):
            return finding or (self._dead.finding(place, result, None) if isinstance(result, Proof) else None)
        return None

    def _as_a_deny(self, place: Place, result: Witness | Proof, dead: Finding | None, budget: Budget) -> Finding | None:
        denials = self._denials
        if not denials or (dead and dead.level == "error") or not denials.denies(place):
            return None
        if isinstance(result, Proof):
            # Behind a catch-all that denies, a ban is more than needless if its source gets in ahead of that.
            is_hidden = not result.but_for_fragments and not any(map(denials.is_ban, result.causes))
            return denials.useless_ban(place, None, budget) if is_hidden and denials.is_ban(place) else None
        useless = denials.useless_ban(place, result, budget) if denials.is_ban(place) else None
        return useless or denials.bypassed_deny(place, budget)


def _uncalled(chain: ChainModel) -> Finding:
    callers = tuple(map(rule_at, chain.callers))
    message = "is called only by chains that nothing calls" if callers else "is called by no rule"
    message += f", so no packet meets its {counted(len(chain.specs), 'rule')}." if chain.specs else ", and is empty."
    mend = "Add the jump that is missing. Leave the chain if a program adds that later, and else delete it."
    table = chain.table
    return Finding(
        table.name, chain.name, None, None, "", table.family, "note", "uncalled", False, callers, message, mend
    )
