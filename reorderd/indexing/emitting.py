"""Turning a tree into named chains, and into the rewrite that makes them."""

from collections.abc import Collection
from itertools import count

from reorderd.indexing.finding.findings import Index
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.tree import Guard, Level, continuation_of, guards_in
from reorderd.rules.guard_names import guard_name, is_old_name
from reorderd.rules.model import Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite


def flat_index(table: Table, chain: str) -> Index:
    """Describe a chain without guards as an index."""
    origins = [Kept(chain, position) for position in range(len(table.chains[chain].rules))]
    return Index(list(range(len(origins))), list(origins), origins)


def _contents(guard: Guard) -> set[int | str]:
    return {item if isinstance(item, int) else item.name for item in guard.items}


def name_guards(tree: Level, present: Level, space: Space, taken: Collection[str], seed: str) -> None:
    """Name the guards that are new or whose content changes. If none has a name, start a new series from `seed`.

    A chain keeps its name only while it holds the same, since loading a saved copy empties the chain of that name.
    """
    standing = {guard.name: guard for guard in guards_in(present)}
    used = {guard.name for guard in guards_in(tree)}
    seed = min((name for name in used if name and not is_old_name(name)), default=seed)

    def name(guard: Guard) -> int:
        """Name a guard and return its rank: iptables lists a continuation first, and a chain ahead of its caller."""
        rank = 1 + max([name(item) for item in guard.items if isinstance(item, Guard)], default=0)
        rank *= not guard.is_continuation
        if not guard.name or (guard.name in standing and _contents(guard) != _contents(standing[guard.name])):
            test, size = space.test_of(guard.box).text, len(guard.items) - bool(continuation_of(guard.items))
            own_seed = seed if is_old_name(guard.name) else guard.name or seed
            names = (guard_name(own_seed, test, f"{guard.name}{n}", size=size, rank=rank) for n in count())
            guard.name = next(name for name in names if name not in taken and name not in used)
            used.add(guard.name)
        return rank

    for item in tree:
        if isinstance(item, Guard):
            name(item)


def rewrite_to(tree: Level, table: Table, chain: str, present: Index) -> Rewrite:
    """Return the change that turns the `present` index in `table` into `tree`, whose guards have their names."""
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
        inner_tail = continuation_of(level) or tail
        for guard in level:
            if isinstance(guard, Guard):
                fill(guard.name, guard.items, inner_tail if guard.goto and not guard.is_continuation else None)

    fill(chain, tree, None)
    # A file that is replayed line by line must fill its chains in the same order as `iptables -S`.
    listed = {name: chains[name] for name in (chain, *sorted(chains.keys() - {chain}))}
    return Rewrite(listed, [name for name in old_chains if name not in chains])
