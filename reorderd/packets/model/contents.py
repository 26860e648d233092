"""The rules of one chain as they have been read. They are kept for as long as the chain does not change."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from reorderd.packets.model.lookup import BLOCK, Lookup
from reorderd.packets.model.reading import Body, RuleReader
from reorderd.packets.model.targets import Next, Target
from reorderd.packets.model.values import Values, bits_of
from reorderd.packets.model.variables import Point, Test, Variable

_SCANS_BEFORE_A_LOOKUP = 3
_BLOCKS_WITHOUT_A_SUMMARY = 8
_QUESTIONS_BEFORE_A_SUMMARY = 5000


class Contents:
    """Sets of rules are bitsets of their positions.

    A rule's addresses are read only when a packet comes to it, so that a question about one rule stays cheap.
    """

    def __init__(self, specs: list[str], reader: RuleReader, earlier: "Contents | None") -> None:
        self.specs, self._reader = specs, reader
        self.bodies, self.by_body = self._read(earlier)
        self.by_target: dict[Target, int] = defaultdict(int)
        for body, bits in self.by_body.items():
            self.by_target[body.target] |= bits
        self.reads = frozenset().union(*(body.reads for body in self.by_body))
        self.match_writes = frozenset().union(*(body.match_writes for body in self.by_body))
        self.may_call = {name for body in self.by_body for name in body.may_call}
        self._tests: dict[int, tuple[Test, ...]] = {}
        self._lookups: dict[int, Lookup] = {}
        self._asked = 0
        self._blocks: Lookup | None = None
        """In a very long list, which blocks are worth asking."""
        self._scans: dict[int, int] = defaultdict(int)
        # Of a list that shares a body, only the last rule is likely to have no address.
        plain = (
            bits.bit_length() - 1
            for body, bits in self.by_body.items()
            if not body.reads and body.target.next is not Next.GO_ON
        )
        self.catch_alls = [position for position in plain if not self.tests(position)]

    def _read(self, earlier: "Contents | None") -> tuple[list[Body], dict[Body, int]]:
        """Read the rules, but not those of `earlier` again if others were only added at one end, as bans are."""
        specs, kept, first, by_body = self.specs, list[Body](), 0, defaultdict[Body, int](int)
        if earlier and earlier.specs:
            start = 0 if specs[: len(earlier.specs)] == earlier.specs else len(specs) - len(earlier.specs)
            if start >= 0 and specs[start : start + len(earlier.specs)] == earlier.specs:
                kept, first = earlier.bodies, start
                by_body.update((body, bits << start) for body, bits in earlier.by_body.items())
        bodies = [*map(self._reader.body, specs[:first]), *kept, *map(self._reader.body, specs[first + len(kept) :])]
        for start, end in ((0, first), (first + len(kept), len(specs))):
            for position in range(start + 1, end + 1):
                if position == end or bodies[position] is not bodies[start]:
                    by_body[bodies[start]] |= (1 << position - start) - 1 << start
                    start = position
        return bodies, by_body

    def tests(self, position: int) -> tuple[Test, ...]:
        tests = self._tests.get(position)
        if tests is None:
            tests = self._tests[position] = self._read_tests(position)
        return tests

    def _read_tests(self, position: int) -> tuple[Test, ...]:
        return self._reader.addresses(self.specs[position]) + self.bodies[position].tests

    def where(self, test: Callable[[Target], bool]) -> int:
        return sum(bits for target, bits in self.by_target.items() if test(target))

    def candidates(self, now: Point, start: int = 0) -> Iterator[int]:
        """The positions, from `start` on, of the rules whose plain tests may pass."""
        firsts: Iterable[int] = range(start - start % BLOCK, len(self.specs), BLOCK)
        self._asked += 1
        if self._asked == _QUESTIONS_BEFORE_A_SUMMARY and len(self.specs) > _BLOCKS_WITHOUT_A_SUMMARY * BLOCK:
            self._blocks = Lookup([self._lookup(each).summary() for each in range(0, len(self.specs), BLOCK)])
        if self._blocks:
            firsts = (block * BLOCK for block in bits_of(self._blocks.at(now)) if block >= start // BLOCK)
        for first in firsts:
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
        is_very_long = len(self.specs) > _BLOCKS_WITHOUT_A_SUMMARY * BLOCK
        if not (is_very_long and first) and self._scans[first] <= _SCANS_BEFORE_A_LOOKUP * min(
            BLOCK, len(self.specs) - first
        ):
            return None
        return self._lookup(first)

    def _lookup(self, first: int) -> Lookup:
        """Return a block's lookup. The tests that it reads are not kept, since they would outweigh it."""
        if first not in self._lookups:
            positions = range(first, min(first + BLOCK, len(self.specs)))
            self._lookups[first] = Lookup([self._tests.get(at) or self._read_tests(at) for at in positions])
        return self._lookups[first]

    def overlapping(self, among: int, values_of: Callable[[Variable], Values | None]) -> int:
        """Those of the rules `among` that may match a packet with such values."""
        found = 0
        for first in range(0, min(among.bit_length(), len(self.specs)), BLOCK):
            if part := among >> first & (1 << BLOCK) - 1:
                found |= (part & self._lookup(first).within(values_of)) << first
        return found
