"""Which chains belong to a program that counts on their order."""

import re
from collections.abc import Iterable, Sequence

from reorderd.rules.meaning.interpret import Context
from reorderd.rules.meaning.lookups import any_tests_set_counters
from reorderd.rules.model import Table
from reorderd.rules.programs.catalogue import PROGRAMS
from reorderd.rules.programs.layouts import Scene
from reorderd.rules.programs.program import finder
from reorderd.text import matches_any

_ORDERS = {f"{program.name}, going by {order.going_by}": order for program in PROGRAMS if (order := program.order)}
_sure_owner = finder((order.sure, owner) for owner, order in _ORDERS.items())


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
    scene = Scene(table, {name: owner for name in table.chains if (owner := _sure_owner(name))})

    def claim(owner: str, names: Iterable[str]) -> set[str]:
        scene.owners = dict.fromkeys(names, owner) | scene.owners
        return {name for name, its_owner in scene.owners.items() if its_owner == owner}

    for owner, order in _ORDERS.items():
        if claim(owner, order.proof(scene) if order.proof else ()):
            own = claim(owner, filter(re.compile(order.likely).fullmatch, table.chains))
            claim(owner, order.more(scene, own) if order.more else ())
    return scene.owners
