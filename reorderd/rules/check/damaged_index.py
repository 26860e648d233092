"""For the independent check: the flat chain that somebody meant, whose commands have broken its index.

This is the one change that is allowed to alter verdicts. The rules in the user's own chain were put there as into a
flat chain, but gotos skip them. So the index must be sound without those rules, and they count where they stand.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

from reorderd.rules.check.flatten import flatten
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.meaning.extensions import CALLS
from reorderd.rules.meaning.interpret import Context, Interpreter
from reorderd.rules.model import Rule, Table


def as_intended(table: Table, names: Collection[str]) -> Table:
    """Return the table with the indexes of those chains taken out. An index that is unsound in another way stays."""
    interpret = Interpreter(Context(table.family, table.name, table.user_chains))
    guard_chains = {name for name in table.chains if is_guard_name(name)}
    chains = dict(table.chains)

    def called(rule: Rule) -> str | None:
        meaning = interpret(rule.spec)
        return meaning.target if meaning.flow in CALLS and meaning.target in guard_chains else None

    def inlined(rules: list[Rule], outermost: bool) -> Iterator[Rule]:
        for rule in rules:
            closing = rule.spec == f"-g {called(rule)}"
            if (target := called(rule)) is None:
                yield rule
            elif outermost or not closing:
                yield from inlined(chains.pop(target).rules, closing)

    for name in names:
        own = table.chains[name]
        only_guards = {other: table.chains[other] for other in guard_chains}
        only_guards[name] = replace(own, rules=list(filter(called, own.rules)))
        if not flatten(replace(table, chains=only_guards), guard_chains, interpret).unsound:
            chains[name] = replace(own, rules=list(inlined(own.rules, True)))
    return replace(table, chains=chains)
