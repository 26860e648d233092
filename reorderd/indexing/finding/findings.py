"""A table's indexes as `survey` finds them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.guards.fragments import Fragments
from reorderd.indexing.tree import Level, guards_in, rules_in
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Table
from reorderd.rules.rewrite import Kept, NewGuard

Entry = Kept | NewGuard
"""Where a rule of a flat chain stands. The guard of an altered chain is such a rule, and must become a jump."""


@dataclass
class Index:
    tree: Level
    places: list[Entry]
    """By flat position."""
    origins: list[Kept]
    """The rules that count for them."""
    skipping: str | None = None
    """How packets skip a rule that somebody has put into the user's chain. The flat chain has it where it stands."""

    def damage(self, rules: Sequence[Meaning], table: Table) -> str | None:
        """Say how somebody's commands have made it act unlike the flat chain after the same commands, if they have."""
        if self.skipping:
            return self.skipping
        space = Space(table.family)
        guards = [guard for guard in guards_in(self.tree) if space.tests_protocol(guard.box)]
        fragments = Fragments(space, rules, [space.box_of(rule) for rule in rules if guards], table.name != "raw")
        for guard in guards:
            if not fragments.drops_no_more(guard.box, rules_in(guard.items)):
                test = space.test_of(guard.box).text
                return f"somebody has deleted a rule, and now the guard `{test}` drops fragments that its rules do not"
        return None


@dataclass
class Series:
    """The guard chains that were made for one index."""

    chains: list[str] = field(default_factory=list)
    """In the order in which `iptables -S` lists them."""
    unused: set[str] = field(default_factory=set)
    users: list[str] = field(default_factory=list)
    """The user's chains that lead to some of them."""
    entries: int = 0
    digest: str = ""


@dataclass
class Survey:
    indexes: dict[str, Index] = field(default_factory=dict)
    """By the user's chain."""
    altered: dict[str, str] = field(default_factory=dict)
    """The chains that have a guard's name but cannot be put back, and why."""
    causes: dict[str, str] = field(default_factory=dict)
    """Those of them in which the alteration lies."""
    altered_index_of: dict[str, str] = field(default_factory=dict)
    """For each of the `causes` that is in use, the user's chain that leads to it."""
    leftovers: set[str] = field(default_factory=set)
    """Guard chains that nothing leads to, as after a flush."""
    entangled: set[str] = field(default_factory=set)
    """The leftovers that lead to a guard chain in use, which cannot go before they do."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """The user's chains whose index cannot be read for now, and why."""
    hidden: set[str] = field(default_factory=set)
    """All guard chains but the altered ones."""
    series: dict[int, Series] = field(default_factory=dict)

    def flat(self, table: Table) -> Table:
        """Return the table as its administrator knows it: without guards, and with each rule back in its chain."""
        if not self.hidden:
            return table
        chains = {name: chain for name, chain in table.chains.items() if name not in self.hidden}
        for name, reason in self.unreadable.items():
            chains[name] = replace(chains[name], rules=[], unreadable=reason)
        for name, index in self.indexes.items():
            rules = [table.chains[chain].rules[position] for chain, position in index.origins]
            for at, place in enumerate(index.places if self.altered else ()):
                if isinstance(place, NewGuard):
                    rules[at] = rules[at]._replace(spec=place.spec)
            chains[name] = replace(chains[name], rules=rules)
        return replace(table, chains=chains)
