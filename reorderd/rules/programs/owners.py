"""Which chains belong to a program that counts on their order."""

import re
from collections.abc import Iterable, Sequence

from reorderd.rules.meaning.interpret import Context
from reorderd.rules.meaning.lookups import any_tests_set_counters
from reorderd.rules.model import Table
from reorderd.rules.programs.catalogue import PROGRAMS
from reorderd.rules.programs.layouts import Scene
from reorderd.rules.programs.program import Program, finder
from reorderd.text import matches_any

_OWNERS = [program for program in PROGRAMS if program.sure or program.proof]
_by_name = finder(_OWNERS, lambda program: program.sure)


def context_of(table: Table, *, manage: Sequence[str] = (), preserve_accounting: bool = False) -> Context:
    """`manage` names the chains that are ours whatever they look like."""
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
    scene = Scene(table, {name: _text(program) for name in table.chains if (program := _by_name(name))})

    def claim(owner: str, names: Iterable[str]) -> set[str]:
        scene.owners = dict.fromkeys(names, owner) | scene.owners
        return {name for name, its_owner in scene.owners.items() if its_owner == owner}

    for program in _OWNERS:
        if claim(owner := _text(program), program.proof(scene) if program.proof else ()):
            own = claim(owner, filter(re.compile(program.likely).fullmatch, table.chains))
            claim(owner, program.more(scene, own) if program.more else ())
    return scene.owners


def _text(program: Program) -> str:
    return f"{program.name}, going by {program.going_by}"
