"""What a rewrite asks of each chain, and what it relies on, whichever back end commits it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

from reorderd.ordering.moves import fewest_moves
from reorderd.rules.model import Chain, Rule, Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite
from reorderd.text import encode

# Both back ends find a rule by walking its chain. Past this many steps for each rule of the chain,
# it is emptied and filled again if that is allowed, which keeps the time linear.
STEPS_PER_RULE = 6000
_CHAIN_NAME_BYTES = 28

JumpTarget = Callable[[Rule], str | None]


class Edit(NamedTuple):
    """A chain that is made, or whose content changes."""

    chain: str
    entries: Sequence[Kept | NewGuard]
    old_length: int
    staying: frozenset[int]
    """The old positions of the rules that need not be touched."""

    def stays(self, entry: Kept | NewGuard) -> bool:
        return isinstance(entry, Kept) and entry.chain == self.chain and entry.position in self.staying

    @property
    def leaving(self) -> list[int]:
        return [old for old in range(self.old_length) if old not in self.staying]

    def refilled(self) -> "Edit":
        return self._replace(staying=frozenset())


def edits_of(planned: Table, rewrite: Rewrite, stateful: Collection[Kept] = ()) -> list[Edit]:
    """List the edits, new chains first. Raises ValueError if the rewrite is malformed or moves a `stateful` rule."""
    _validate(planned, rewrite)
    fixed: dict[str, set[int]] = defaultdict(set)
    for rule in stateful:
        fixed[rule.chain].add(rule.position)
    edits = []
    for name, entries in rewrite.chains.items():
        own = rewrite.kept_positions(name)
        for entry in entries:
            if isinstance(entry, Kept) and entry.chain != name and entry.position in fixed[entry.chain]:
                raise ValueError(f"rule {entry.position + 1} of {entry.chain} keeps state and cannot move to {name}")
        try:
            staying = frozenset(own).difference(fewest_moves(own, fixed[name].intersection(own)))
        except ValueError as error:
            raise ValueError(f"rules of {name} that keep state cannot change places") from error
        old = planned.chains.get(name)
        if old is None or not len(staying) == len(entries) == len(old.rules):
            edits.append(Edit(name, entries, len(old.rules) if old else 0, staying))
    return sorted(edits, key=lambda edit: edit.chain in planned.chains)


def new_guards(rewrite: Rewrite) -> list[NewGuard]:
    return [entry for entries in rewrite.chains.values() for entry in entries if isinstance(entry, NewGuard)]


def relied_on(rewrite: Rewrite) -> set[str]:
    """Return the chains that must still be as planned, or absent: those named, and those that get a new guard."""
    return {*rewrite.chains, *rewrite.removed, *(guard.chain for guard in new_guards(rewrite))}


def guarded_chains(planned: Table, rewrite: Rewrite, edits: Iterable[Edit], target_of: JumpTarget) -> set[str]:
    """Return the chains that nobody else may newly jump to, since they will not hold what such a jump expects."""
    named = [planned.chains[name] for name in (*rewrite.chains, *rewrite.removed) if name in planned.chains]
    changed = {edit.chain for edit in edits if edit.chain in planned.chains}
    called = {*jumps_into(changed, named, target_of), *(guard.chain for guard in new_guards(rewrite))}
    return (changed & called) - rewrite.open_ended | set(rewrite.removed)


def jumps_into(targets: Collection[str], chains: Iterable[Chain], target_of: JumpTarget) -> Counter[str]:
    found = (target_of(rule) for chain in chains for rule in chain.rules)
    return Counter(target for target in found if target and target in targets)


def _validate(planned: Table, rewrite: Rewrite) -> None:
    removed = set(rewrite.removed)
    if len(removed) != len(rewrite.removed) or removed & rewrite.chains.keys():
        raise ValueError("a rewrite names a chain twice")
    for name in removed:
        if name not in planned.chains or planned.chains[name].policy:
            raise ValueError(f"{name} is no user's chain, and cannot be removed")
    lengths = {}
    for name in (*rewrite.chains, *removed):
        if name not in planned.chains:
            if not 0 < len(encode(name)) <= _CHAIN_NAME_BYTES:
                raise ValueError(f"the chain name {name!r} must have 1 to {_CHAIN_NAME_BYTES} bytes")
        elif planned.chains[name].unreadable:
            raise ValueError(f"the rules of {name} are unknown")
        else:
            lengths[name] = len(planned.chains[name].rules)
    kept = [entry for entries in rewrite.chains.values() for entry in entries if isinstance(entry, Kept)]
    if len(set(kept)) != len(kept):
        raise ValueError("a rewrite keeps a rule twice")
    for chain, position in kept:
        if not 0 <= position < lengths.get(chain, 0):
            raise ValueError(f"rule {position + 1} of {chain} is not among those that the rewrite replaces")
    for guard in new_guards(rewrite):
        if guard.chain in removed or (guard.chain not in planned.chains and guard.chain not in rewrite.chains):
            raise ValueError(f"the guard `{guard.spec}` leads to no chain")
        if not guard.test.is_valid_in(planned.family):
            raise ValueError(f"{guard.test} is no {planned.family} guard")
