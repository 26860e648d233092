"""From a tree to the chains that hold it."""

from collections.abc import Collection
from itertools import count

from reorderd.indexing.boxes import Space
from reorderd.indexing.findings import Index
from reorderd.indexing.tree import Guard, Level, guards_in, rest_of
from reorderd.rules.guard_names import guard_name
from reorderd.rules.model import Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite


def flat_index(table: Table, chain: str) -> Index:
    """A chain without guards, as an index."""
    origins = [Kept(chain, position) for position in range(len(table.chains[chain].rules))]
    return Index(list(range(len(origins))), list(origins), origins)


def name_guards(tree: Level, chain: str, space: Space, taken: Collection[str]) -> None:
    """A name follows from the guard's test, so a part of the tree that is built again keeps its chains."""
    used = {guard.name for guard in guards_in(tree)}
    for guard in guards_in(tree):
        if not guard.name:
            test = space.test_of(guard.box).text
            names = (guard_name(chain, test, attempt) for attempt in count())
            guard.name = next(name for name in names if name not in taken and name not in used)
            used.add(guard.name)


def rewrite_to(tree: Level, table: Table, chain: str, present: Index) -> Rewrite:
    """What turns the `present` index into `tree`, whose guards have their names. `table` is the one with guards."""
    space = Space(table.family)
    old_chains = [guard.name for guard in guards_in(present.tree)]
    users_rules = set(present.origins)
    # A guard that stays in its chain keeps its counter. Its name tells its test.
    standing = {
        (name, *rule.spec.split()[-2:]): Kept(name, position)
        for name in (chain, *old_chains)
        for position, rule in enumerate(table.chains[name].rules)
        if (name, position) not in users_rules
    }
    chains: dict[str, list[Kept | NewGuard]] = {}

    def entry(name: str, guard: Guard) -> Kept | NewGuard:
        kept = standing.get((name, "-g" if guard.goto else "-j", guard.name))
        return kept or NewGuard(space.test_of(guard.box), guard.name, guard.goto)

    def fill(name: str, level: Level, tail: Guard | None) -> None:
        chains[name] = [present.places[item] if isinstance(item, int) else entry(name, item) for item in level]
        chains[name] += [entry(name, tail)] if tail else []
        inner_tail = rest_of(level) or tail
        for guard in level:
            if isinstance(guard, Guard):
                fill(guard.name, guard.items, inner_tail if guard.goto and not guard.is_rest else None)

    fill(chain, tree, None)
    return Rewrite(chains, [name for name in old_chains if name not in chains])
