"""Whether somebody's commands have made an index act unlike the flat chain after the same commands."""

from collections.abc import Sequence

from reorderd.indexing.finding.findings import Index
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.guards.fragments import Fragments
from reorderd.indexing.tree import guards_in, rules_in
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Table


def damage_to(index: Index, rules: Sequence[Meaning], table: Table) -> str | None:
    if index.skipping:
        return index.skipping
    space = Space(table.family)
    guards = [guard for guard in guards_in(index.tree) if space.tests_protocol(guard.box)]
    fragments = Fragments(space, rules, [space.box_of(rule) for rule in rules if guards], table.name != "raw")
    for guard in guards:
        if not fragments.drops_no_more(guard.box, rules_in(guard.items)):
            test = space.test_of(guard.box).text
            return f"somebody has deleted a rule, and now the guard `{test}` drops fragments that its rules do not"
    return None
