"""Which rules differ between two versions of a firewall, and which verdicts those cannot touch."""

from reorderd.ordering.bitsets import bitset
from reorderd.ordering.moves import longest_rising
from reorderd.packets.model.journey import Firewall
from reorderd.packets.model.tables import ChainModel, Place, TableModel
from reorderd.packets.model.targets import Next
from reorderd.packets.model.values import bits_of


def counterpart(chain: ChainModel, other: Firewall) -> ChainModel | None:
    table = other.tables.get(chain.table.name)
    return table.chains.get(chain.name) if table else None


def edited_rules(before: Firewall, after: Firewall) -> tuple[dict[ChainModel, int], dict[ChainModel, int]]:
    """For each version, the rules and policies that the other lacks there. A packet that meets none fares alike."""
    edited: tuple[dict[ChainModel, int], dict[ChainModel, int]] = {}, {}
    for own, other, found in ((before, after, edited[0]), (after, before, edited[1])):
        for chain in (chain for table in own.tables.values() for chain in table.chains.values()):
            twin = counterpart(chain, other)
            # Both sides must see the same alignment.
            unpaired = _unpaired(chain, twin)[0] if own is before else _unpaired(twin, chain)[1]
            idle = chain.where(lambda target: target.next is Next.GO_ON) & ~chain.writers
            policy = chain.is_built_in and chain.policy.denies != bool(twin and twin.policy.denies)
            if bits := unpaired & ~idle | policy << len(chain.specs):
                found[chain] = bits
    return edited


def _unpaired(first: ChainModel | None, second: ChainModel | None) -> tuple[int, int]:
    """Pairs equal rules, as many as it can without changing the order of either chain."""
    old, new = _keys(first), _keys(second)
    pairs = {new[key]: position for key, position in old.items() if key in new}
    kept = longest_rising(list(pairs))
    return (1 << len(old)) - 1 ^ bitset(map(pairs.__getitem__, kept)), (1 << len(new)) - 1 ^ bitset(kept)


def _keys(chain: ChainModel | None) -> dict[tuple[str, Next, int], int]:
    """Give each rule a key: its text, whether that is a jump in this version, and which copy it is."""
    keys, copies = {}, dict[str, int]()
    for position, (spec, body) in enumerate(zip(chain.specs, chain.bodies, strict=True) if chain else ()):
        copies[spec] = copies.get(spec, 0) + 1
        keys[spec, body.target.next, copies[spec]] = position
    return keys


def ahead_of_edits(table: TableModel, edited: dict[ChainModel, int], other: Firewall) -> dict[ChainModel, int]:
    """For each chain, how many of its first rules no packet comes to after passing an edit, if only this table has any.

    A packet that one of them decides gets the same from the other version.
    """
    shared: dict[ChainModel, int] = {}
    is_touched: dict[ChainModel, bool] = {}
    for chain in table.called_first:
        twin = counterpart(chain, other)
        pairs = zip(chain.specs, twin.specs if twin else (), strict=False)
        same = next(
            (at for at, (own, theirs) in enumerate(pairs) if own != theirs),
            min(len(chain.specs), len(twin.specs if twin else ())),
        )
        same = min(same, next(bits_of(edited.get(chain, 0)), same))
        calls = sum(bits for called, bits in chain.calls.items() if is_touched[called])
        is_touched[chain] = bool(calls or chain in edited or not twin or twin.specs != chain.specs)
        shared[chain] = min(same, next(bits_of(calls), same) + 1) if is_touched[chain] else len(chain.specs) + 1
    for chain in reversed(table.called_first):
        if any(position >= shared[caller] for caller, position in chain.callers):
            shared[chain] = 0
    return shared


def places_of(rules: dict[ChainModel, int]) -> list[Place]:
    return [Place(chain, position) for chain, bits in rules.items() for position in bits_of(bits)]
