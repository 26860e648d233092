"""Chains and tables, with what a search has to know about each rule. Sets of a chain's rules are bitsets."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from reorderd.errors import InputError
from reorderd.packets.model import variables as the
from reorderd.packets.model.contents import Contents
from reorderd.packets.model.reading import Body, RuleReader
from reorderd.packets.model.targets import ACCEPT, DROP, Next, Target
from reorderd.packets.model.values import bits_of
from reorderd.packets.model.variables import Test, Variable
from reorderd.rules.model import BUILTIN_CHAINS, OPAQUE_PREFIX, Chain, Table
from reorderd.text import shorten

_MAX_DEPTH = 200
_UNREADABLE = f"{OPAQUE_PREFIX}rules that cannot be read now"


class Place(NamedTuple):
    """A rule, or else the policy, which stands behind the last rule."""

    chain: "ChainModel"
    position: int

    @property
    def is_policy(self) -> bool:
        return self.position == len(self.chain.specs)

    @property
    def spec(self) -> str:
        return "" if self.is_policy else self.chain.specs[self.position]

    @property
    def body(self) -> Body:
        return self.chain.bodies[self.position]

    @property
    def tests(self) -> tuple[Test, ...]:
        return () if self.is_policy else self.chain.tests(self.position)

    @property
    def target(self) -> Target:
        return self.chain.policy if self.is_policy else self.body.target


Rules = Mapping["ChainModel", int]
"""A set of places, as a bitset for each chain."""


class ChainModel:
    """A chain in its table: what calls it, what it calls, and which of its rules a search has to mind."""

    def __init__(self, chain: Chain, table: "TableModel", reader: RuleReader, earlier: "ChainModel | None") -> None:
        self.name, self.table = chain.name, table
        self.is_built_in = chain.policy is not None
        self.policy = DROP if chain.policy == "DROP" else ACCEPT
        specs, old = [_UNREADABLE] if chain.unreadable else chain.specs, earlier.contents if earlier else None
        self.hold(old if old and old.specs == specs else Contents(specs, reader, old))
        self.callers: list[Place] = []
        self.calls: dict[ChainModel, int] = defaultdict(int)
        self.writers = 0
        """The rules behind which a packet may go on with a field changed that some rule tests."""
        self.has_writes = False
        self.sink: Place | None = None
        """If no packet ever comes back from this chain: the rule that takes all that are left."""

    def hold(self, contents: Contents) -> None:
        self.contents: Contents = contents
        self.specs, self.bodies, self.by_body = contents.specs, contents.bodies, contents.by_body
        self.tests, self.where = contents.tests, contents.where
        self.candidates, self.overlapping = contents.candidates, contents.overlapping
        self.ends = self.where(lambda target: target.next in (Next.END, Next.MAY_END))
        self.detours = self.where(lambda target: target.next in (Next.RETURN, Next.GOTO))
        """The rules by which a packet can leave the chain early and go on elsewhere."""

    @cached_property
    def approaches(self) -> Rules:
        """The jumps and gotos that lead here, directly or not."""
        return leading_to([self])


def leading_to(chains: Iterable[ChainModel]) -> dict[ChainModel, int]:
    found: dict[ChainModel, int] = defaultdict(int)
    pending = list(chains)
    seen = set(pending)
    while pending:
        chain = pending.pop()
        for caller in {place.chain for place in chain.callers}:
            found[caller] |= caller.calls[chain]
            if caller not in seen:
                seen.add(caller)
                pending.append(caller)
    return dict(found)


def with_approaches(rules: Rules) -> dict[ChainModel, int]:
    """The rules, and the jumps and gotos that lead to any of them."""
    found = leading_to(chain for chain, bits in rules.items() if bits)
    return found | {chain: bits | found.get(chain, 0) for chain, bits in rules.items()}


class TableModel:
    """`table` is flat. What an `earlier` model of the same table has read is used again."""

    def __init__(self, table: Table, earlier: "TableModel | None" = None) -> None:
        self.source, self.family, self.name = table, table.family, table.name
        if earlier and not earlier._reader.serves_for(table):
            earlier = None
        self._read(earlier._reader if earlier else RuleReader(self.family, self.name, table.user_chains), earlier)
        if unsteady := self.reads & {field for chain in self.chains.values() for field in chain.contents.match_writes}:
            self._read(RuleReader(self.family, self.name, table.user_chains, unsteady), None)
        for chain in self.chains.values():
            for target, bits in chain.contents.by_target.items():
                if target.next in (Next.JUMP, Next.GOTO):
                    chain.calls[called := self.chains[target.name]] |= bits
                    called.callers += [Place(chain, position) for position in bits_of(bits)]
        self.called_first = self._sorted()
        self.written = frozenset(field for target in self.targets for field in target.writes)
        going_on = (target for target in self.targets if target.next is not Next.END)
        self.written_on_the_way = frozenset(field for target in going_on for field in target.writes)
        self.note_writers(self.reads)
        for chain in self.called_first:
            chain.callers.sort(key=lambda place: (not place.chain.is_built_in, place.chain.name, place.position))
            chain.sink = _sink_of(chain)

    def following(self, table: Table, changed: Collection[str]) -> "TableModel":
        """The model of a later version, in which only these chains have other rules. This one may be used up for it.

        A ban mostly changes a plain list and nothing that the other chains go by, which costs less than a new model.
        """
        alike = [
            [(each.name, each.policy, each.unreadable) for each in version.chains.values()]
            for version in (self.source, table)
        ]
        if alike[0] != alike[1] or not self._reader.serves_for(table):
            return TableModel(table, self)
        for chain in (
            self.chains[name] for name in changed if name in self.chains and not table.chains[name].unreadable
        ):
            old, new = chain.contents, Contents(table.chains[chain.name].specs, self._reader, chain.contents)
            chain.hold(new)
            is_plain = not (
                chain.calls or chain.has_writes or chain.sink or new.match_writes or new.may_call or old.may_call
            )
            if not (is_plain and old.by_target.keys() == new.by_target.keys() and old.reads == new.reads):
                return TableModel(table, self)
        self.source = table
        vars(self).pop("passes", None)
        return self

    def _read(self, reader: RuleReader, earlier: "TableModel | None") -> None:
        self._reader: RuleReader = reader
        self.chains: dict[str, ChainModel] = {
            name: ChainModel(chain, self, reader, earlier.chains.get(name) if earlier else None)
            for name, chain in self.source.chains.items()
        }
        self.targets = {target for chain in self.chains.values() for target in chain.contents.by_target}
        addresses = {the.SOURCE[self.family], the.DESTINATION[self.family]}
        self.reads: frozenset[Variable] = frozenset(
            addresses.union(*(chain.contents.reads for chain in self.chains.values()))
        )

    def _sorted(self) -> list[ChainModel]:
        try:
            order = list(TopologicalSorter({chain: chain.calls for chain in self.chains.values()}).static_order())
        except CycleError as error:
            loop = shorten(" -> ".join(chain.name for chain in reversed(error.args[1])), 200)
            raise InputError(f"{self.source.label} has a jump loop: {loop}. Remove one of these jumps") from error
        depths: dict[ChainModel, int] = {}
        for chain in order:
            depths[chain] = 1 + max(map(depths.__getitem__, chain.calls), default=0)
            if depths[chain] > _MAX_DEPTH:
                raise InputError(f"{self.source.label} {shorten(chain.name, 40)} nests more than {_MAX_DEPTH} chains")
        return order

    def note_writers(self, tested: frozenset[Variable]) -> None:
        """Work out which rules write a field that is `tested`, in this table or a later one."""
        self.tested = tested
        for chain in self.called_first:
            ending = chain.where(lambda target: target.next is Next.END and not tested.isdisjoint(target.writes))
            chain.writers = chain.where(
                lambda target: (
                    target.next is Next.MAY_END or (target.next is Next.GO_ON and not tested.isdisjoint(target.writes))
                )
            )
            chain.writers |= sum(bits for called, bits in chain.calls.items() if called.writers)
            chain.has_writes = bool(ending or chain.writers) or any(called.has_writes for called in chain.calls)

    @cached_property
    def entrances(self) -> list[ChainModel]:
        """Where packets come in: the built-in chains, and those that a rule which is not understood may call."""
        named = {name for chain in self.chains.values() for name in chain.contents.may_call}
        blind = any(chain.unreadable for chain in self.source.chains.values())
        return [chain for name, chain in self.chains.items() if chain.is_built_in or name in named or blind]

    def ending(self, test: Callable[[Target], bool]) -> dict[ChainModel, int]:
        """The rules and policies that end the table with such a target."""
        found = {}
        for chain in self.chains.values():
            policy = chain.name in BUILTIN_CHAINS and test(chain.policy)
            if bits := chain.where(test) & chain.ends | policy << len(chain.specs):
                found[chain] = bits
        return found

    @cached_property
    def passes(self) -> Rules:
        """The ways to leave the table for the next one, and what leads to them."""
        return with_approaches(self.ending(lambda target: target.passes))

    @cached_property
    def tracks_connections(self) -> bool:
        """Whether a rule needs conntrack, so that the kernel reassembles fragments before any table sees them."""
        return the.STATE in self.reads or the.DNATED in self.written


def _sink_of(chain: ChainModel) -> Place | None:
    before_a_detour = (chain.detours & -chain.detours).bit_length() or len(chain.specs)
    for position in chain.contents.catch_alls:
        target = chain.bodies[position].target
        sink = chain.table.chains[target.name].sink if target.next in (Next.JUMP, Next.GOTO) else None
        if (sink or target.next is Next.END) and position < before_a_detour:
            return sink or Place(chain, position)
    return None
