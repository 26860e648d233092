"""Which chains belong to a program that counts on their order."""

import re
from collections.abc import Iterable, Sequence

from reorderd.rules.meaning.hidden_effects import any_tests_set_counters
from reorderd.rules.meaning.interpret import Context
from reorderd.rules.model import Table
from reorderd.rules.programs.catalogue import PROGRAMS
from reorderd.rules.programs.evidence import Evidence
from reorderd.rules.programs.program import Program, finder
from reorderd.text import matches_any

_OWNERS = [program for program in PROGRAMS if program.owned or program.find_owned]
_by_name = finder(_OWNERS, lambda program: program.owned)


def context_of(table: Table, *, manage: Sequence[str] = (), preserve_accounting: bool = False) -> Context:
    """Return what the table's rules are interpreted in. `manage` names chains that are ours whatever their look."""
    owners = {name: owner for name, owner in _owners_in(table).items() if not matches_any(name, manage)}
    tested = any_tests_set_counters(rule.spec for chain in table.chains.values() for rule in chain.rules)
    return Context(
        table.family,
        table.name,
        table.user_chains,
        owners,
        preserve_accounting,
        set_counters_tested=tested,
        pins=table.pins,
    )


def _owners_in(table: Table) -> dict[str, str]:
    seen = Evidence(table, {name: _text(program) for name in table.chains if (program := _by_name(name))})

    def claim(owner: str, names: Iterable[str]) -> set[str]:
        seen.owners = dict.fromkeys(names, owner) | seen.owners
        return {name for name, its_owner in seen.owners.items() if its_owner == owner}

    for program in _OWNERS:
        if claim(owner := _text(program), program.find_owned(seen) if program.find_owned else ()):
            own = claim(owner, filter(re.compile(program.maybe_owned).fullmatch, table.chains))
            claim(owner, program.find_more(seen, own) if program.find_more else ())
    return seen.owners


def _text(program: Program) -> str:
    return f"{program.name}, going by {program.going_by}"
