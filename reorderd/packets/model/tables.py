"""Chains and tables, with what a search has to know about each rule. Sets of a chain's rules are bitsets."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from reorderd.errors import InputError
from reorderd.packets.model import variables as the
from reorderd.packets.model.lookup import BLOCK, Lookup
from reorderd.packets.model.reading import Body, RuleReader
from reorderd.packets.model.targets import ACCEPT, DROP, Next, Target
from reorderd.packets.model.values import Values, bits_of
from reorderd.packets.model.variables import Point, Test, Variable
from reorderd.rules.model import BUILTIN_CHAINS, OPAQUE_PREFIX, Chain, Table
from reorderd.text import shorten

_SCANS_BEFORE_A_LOOKUP = 3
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
    """A rule's addresses are read only when a packet comes to it, so that a question about one rule stays cheap."""

    def __init__(self, chain: Chain, table: "TableModel", reader: RuleReader, earlier: "ChainModel | None") -> None:
        self.name, self.table, self._reader = chain.name, table, reader
        self.is_built_in = chain.policy is not None
        self.policy = DROP if chain.policy == "DROP" else ACCEPT
        self.specs: list[str] = [_UNREADABLE] if chain.unreadable else chain.specs
        self._tests: dict[int, tuple[Test, ...]] = {}
        self._lookups: dict[int, Lookup] = {}
        self._scans: dict[int, int] = defaultdict(int)
        self.bodies: list[Body]
        self.by_body: dict[Body, int]
        if earlier and earlier.specs == self.specs:
            self.bodies, self.by_body, self._tests, self._lookups = (
                earlier.bodies,
                earlier.by_body,
                earlier._tests,
                earlier._lookups,
            )
        else:
            self.bodies = _bodies(self.specs, reader, earlier)
            self.by_body = _bitsets(self.bodies)
        self.callers: list[Place] = []
        self.calls: dict[ChainModel, int] = defaultdict(int)
        self.ends = self.where(lambda target: target.next in (Next.END, Next.MAY_END))
        self.detours = self.where(lambda target: target.next in (Next.RETURN, Next.GOTO))
        """The rules by which a packet can leave the chain early and go on elsewhere."""
        self.writers = 0
        """The rules behind which a packet may go on with a field changed that some rule tests."""
        self.has_writes = False
        self.sink: Place | None = None
        """If no packet ever comes back from this chain: the rule that takes all that are left."""

    def where(self, test: Callable[[Target], bool]) -> int:
        return sum(bits for body, bits in self.by_body.items() if test(body.target))

    def tests(self, position: int) -> tuple[Test, ...]:
        tests = self._tests.get(position)
        if tests is None:
            tests = self._tests[position] = self._reader.addresses(self.specs[position]) + self.bodies[position].tests
        return tests

    def is_unconditional(self, position: int) -> bool:
        body = self.bodies[position]
        return not (body.reads or self.tests(position))

    def candidates(self, now: Point, start: int = 0) -> Iterator[int]:
        """The positions, from `start` on, of the rules whose plain tests may pass."""
        for first in range(start - start % BLOCK, len(self.specs), BLOCK):
            if lookup := self._lookups.get(first) or self._lookup_if_worth_it(first):
                found = lookup.at(now) if first >= start else lookup.at(now) >> start - first << start - first
                while found:
                    low = found & -found
                    yield first + low.bit_length() - 1
                    found ^= low
            else:
                for position in range(max(first, start), min(first + BLOCK, len(self.specs))):
                    self._scans[first] += 1
                    yield position

    def _lookup_if_worth_it(self, first: int) -> Lookup | None:
        size = min(BLOCK, len(self.specs) - first)
        return self._lookup(first) if self._scans[first] > _SCANS_BEFORE_A_LOOKUP * size else None

    def _lookup(self, first: int) -> Lookup:
        if first not in self._lookups:
            self._lookups[first] = Lookup([self.tests(at) for at in range(first, min(first + BLOCK, len(self.specs)))])
        return self._lookups[first]

    def overlapping(self, among: int, values_of: Callable[[Variable], Values | None]) -> int:
        """Those of the rules `among` that may match a packet with such values."""
        found = 0
        for first in range(0, min(among.bit_length(), len(self.specs)), BLOCK):
            if part := among >> first & (1 << BLOCK) - 1:
                found |= (part & self._lookup(first).within(values_of)) << first
        return found

    @cached_property
    def approaches(self) -> Rules:
        """The jumps and gotos that lead here, directly or not."""
        return leading_to([self])


def _bodies(specs: list[str], reader: RuleReader, earlier: ChainModel | None) -> list[Body]:
    """A ban is put at one end of a list, so the rest need not be read again."""
    if earlier and 0 < (count := len(earlier.specs)) < len(specs):
        if specs[-count:] == earlier.specs:
            return [*map(reader.body, specs[:-count]), *earlier.bodies]
        if specs[:count] == earlier.specs:
            return [*earlier.bodies, *map(reader.body, specs[count:])]
    return list(map(reader.body, specs))


def _bitsets(bodies: Sequence[Body]) -> dict[Body, int]:
    found: dict[Body, int] = defaultdict(int)
    start = 0
    for position, body in enumerate([*bodies[1:], None] if bodies else (), 1):
        if body is not bodies[start]:
            found[bodies[start]] |= (1 << position - start) - 1 << start
            start = position
    return found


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
        names, size = table.user_chains, sum(len(chain.rules) for chain in table.chains.values())
        if earlier and not (
            earlier._reader.chains == names and not earlier._reader.unsteady and len(earlier._reader) < 2 * size + 64
        ):
            earlier = None
        self._read(earlier._reader if earlier else RuleReader(self.family, self.name, names), earlier)
        if unsteady := {field for body in self.bodies for field in body.match_writes} & self.reads:
            self._read(RuleReader(self.family, self.name, names, unsteady), None)
        for chain in self.chains.values():
            for body, bits in chain.by_body.items():
                if body.target.next in (Next.JUMP, Next.GOTO):
                    chain.calls[called := self.chains[body.target.name]] |= bits
                    called.callers += [Place(chain, position) for position in bits_of(bits)]
        self.called_first = self._sorted()
        self.written = frozenset(field for body in self.bodies for field in body.target.writes)
        going_on = (body.target for body in self.bodies if body.target.next is not Next.END)
        self.written_on_the_way = frozenset(field for target in going_on for field in target.writes)
        self.note_writers(self.reads)
        for chain in self.called_first:
            chain.callers.sort(key=lambda place: (not place.chain.is_built_in, place.chain.name, place.position))
            chain.sink = _sink_of(chain)

    def _read(self, reader: RuleReader, earlier: "TableModel | None") -> None:
        self._reader: RuleReader = reader
        self.chains: dict[str, ChainModel] = {
            name: ChainModel(chain, self, reader, earlier.chains.get(name) if earlier else None)
            for name, chain in self.source.chains.items()
        }
        self.bodies = {body for chain in self.chains.values() for body in chain.by_body}
        addresses = {the.SOURCE[self.family], the.DESTINATION[self.family]}
        self.reads: frozenset[Variable] = frozenset(addresses.union(*(body.reads for body in self.bodies)))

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
        """A write counts only if its field is `tested`, in this table or a later one."""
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
        named = {name for body in self.bodies for name in body.may_call}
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
        """If so, the kernel reassembles fragments before any table sees them."""
        return any(the.STATE in body.reads or the.DNATED in body.target.writes for body in self.bodies)


def _sink_of(chain: ChainModel) -> Place | None:
    before_a_detour = (chain.detours & -chain.detours).bit_length() or len(chain.specs)
    for body, bits in chain.by_body.items():
        target = body.target
        sink = chain.table.chains[target.name].sink if target.next in (Next.JUMP, Next.GOTO) else None
        # Of a list that shares the body, only the last rule can take all that are left.
        last = bits.bit_length() - 1
        if (sink or target.next is Next.END) and last < before_a_detour and chain.is_unconditional(last):
            return sink or Place(chain, last)
    return None
