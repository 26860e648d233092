"""Whether any packet can match a rule, going by its own table alone."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Header
from reorderd.packets.model.searching import Attempt, Budget, Reasons, Wanted, search
from reorderd.packets.model.tables import ChainModel, Place, TableModel
from reorderd.packets.model.values import between, both, one_of
from reorderd.packets.model.variables import Box, Point, Variable, narrowed, pick
from reorderd.packets.model.walking import Stack, Walker

_HINTS = 4
_NO_INTERFACE = {"PREROUTING": the.OUT, "INPUT": the.OUT, "OUTPUT": the.IN}
_PLAIN_FRAGMENTS = between(the.WHOLE, the.LATER)
_READ_FRAGMENTS = between(the.READ_TO_SOURCE_PORT, the.READ_TO_FLAGS)


class Approach(NamedTuple):
    """One way of calling a rule's chain, with the packets that pass the plain tests of the rule and of those calls."""

    entrance: ChainModel
    stack: Stack
    box: Box


class Witness(NamedTuple):
    entrance: ChainModel
    point: Point


@dataclass
class Proof:
    """That no packet matches a rule."""

    causes: dict[Place, None] = field(default_factory=dict)
    """The rules that take its packets first, or that do not send them its way."""
    but_for_fragments: bool = False
    """On nft a later fragment may match after all, by data that looks like a header."""


def approaches(
    place: Place, box: Box, kept: Callable[[Variable], bool], budget: Budget, misfits: dict[Place, None] | None = None
) -> Iterator[Approach]:
    """Yield each way of calling the rule's chain that some packet of the box and the rule can take.

    Only the tests of `kept` variables are used. `misfits` gets the calls that no packet of the rule passes.
    """
    entrances = place.chain.table.entrances
    pending: list[tuple[Stack, Box]] = [((place,), box)]
    while pending:
        budget.spend(1)
        way, outer = pending.pop()
        inner = narrowed(outer, (test for test in way[0].tests if kept(test[0])))
        if inner is not None:
            if way[0].chain in entrances:
                yield Approach(way[0].chain, way[:-1], inner)
            pending += [((caller, *way), inner) for caller in reversed(way[0].chain.callers)]
        elif misfits is not None and len(way) > 1:
            misfits[way[0]] = None


def only(place: Place) -> Wanted:
    above, bit = place.chain.approaches, 1 << place.position
    return lambda chain: bit if chain is place.chain else above.get(chain, 0)


def ending_in(wanted: Wanted, walker: Walker, chain: ChainModel) -> Attempt:
    def attempt(point: Point, reasons: Reasons) -> bool:
        visit = walker.walk(chain, Header(point))
        if visit.end and wanted(visit.end.chain) >> visit.end.position & 1:
            return True
        reasons.keep_from(wanted, walker, visit)
        return False

    return attempt


def all_of(*attempts: Attempt) -> Attempt:
    return lambda point, reasons: all(attempt(point, reasons) for attempt in attempts)


class Reach:
    def __init__(self, table: TableModel, *, reassembled: bool) -> None:
        """`reassembled` says that some rule of the family is known to make the kernel reassemble fragments."""
        self.table = table
        self._reassembled = reassembled and table.name != "raw"
        self._hints: dict[ChainModel, list[Witness]] = {}
        self.start = cache(self._start)

    def entrances_to(self, chain: ChainModel) -> list[ChainModel]:
        return [each for each in self.table.entrances if each is chain or each in chain.approaches]

    def _meets_fragments(self, chain: ChainModel) -> bool:
        """Tell whether a later fragment can come into the chain. IPv4 reassembles them before INPUT."""
        only_input = [each.name for each in self.entrances_to(chain)] == ["INPUT"]
        return not (self._reassembled or (only_input and self.table.family == "ipv4"))

    def _start(self, chain: ChainModel) -> Box:
        """The packets that can come into the chain, but for the fragments that nft reads, and a few that cannot."""
        box: Box = {the.FRAGMENT: _PLAIN_FRAGMENTS}
        if self.table.family == "ipv4" or not self._meets_fragments(chain):
            box[the.PROTOCOL] = between(0, 255)
        if chain.name in _NO_INTERFACE:
            box[_NO_INTERFACE[chain.name]] = one_of(0)
        return box

    def is_kept(self, variable: Variable) -> bool:
        return variable not in self.table.written_on_the_way

    def approaches(
        self, place: Place, budget: Budget, misfits: dict[Place, None] | None = None, facts: Box | None = None
    ) -> Iterator[Approach]:
        """`facts` replace what is known of the packets at an entrance."""
        for entrance, stack, box in approaches(place, {}, self.is_kept, budget, misfits):
            if (possible := narrowed(self.start(entrance) | (facts or {}), box.items())) is not None:
                yield Approach(entrance, stack, possible)
            elif misfits is not None and stack:
                misfits[stack[0]] = None

    def judge(self, place: Place, budget: Budget) -> Witness | Proof:
        """Find a packet that matches the rule, or prove that none does. May raise GaveUpError."""
        walker = Walker(proving=True, goal=place)
        result = self._by_hint(place, walker) or self.search(place, walker, budget)
        if isinstance(result, Witness):
            self.remember(place.chain, result)
        elif self._meets_fragments(place.chain):
            result.but_for_fragments = isinstance(
                self.search(place, walker, budget, {the.FRAGMENT: _READ_FRAGMENTS}), Witness
            )
        return result

    def remember(self, chain: ChainModel, witness: Witness) -> None:
        hints = self._hints.setdefault(chain, [])
        if not any(hint is witness for hint in hints):
            hints[:] = [witness, *hints[: _HINTS - 1]]

    def _by_hint(self, place: Place, walker: Walker) -> Witness | None:
        """Try what matched earlier rules of the chain, with the fields that this one tests put right."""
        hints = self._hints.get(place.chain, [])
        for count, (entrance, earlier) in enumerate(hints):
            point, possible = Point(earlier), self.start(entrance)
            for variable, values in place.tests:
                if not values.holds(point[variable]) and (left := both(possible.get(variable, values), values)):
                    point[variable] = pick(variable, left)
            if walker.walk(entrance, Header(point)).end == place:
                del hints[count]
                return Witness(entrance, point)
        return None

    def search(self, place: Place, walker: Walker, budget: Budget, facts: Box | None = None) -> Witness | Proof:
        """Search for a witness, first in the rule's own chain, where a proof is short and names the nearest causes."""
        chain, proof, wanted = place.chain, Proof(), only(place)

        def within(entrance: ChainModel, box: Box) -> Point | None:
            reaches = ending_in(wanted, walker, entrance)

            def attempt(point: Point, reasons: Reasons) -> bool:
                found = reaches(point, reasons)
                proof.causes.update(dict.fromkeys(reasons.blamed))
                return found

            return search(box, attempt, budget)

        box = narrowed(self.start(chain) | (facts or {}), (test for test in place.tests if self.is_kept(test[0])))
        if box is None or (point := within(chain, box)) is None:
            return proof
        if self.entrances_to(chain) in ([chain], []):
            return Witness(chain, point)
        proof, calls = Proof(), dict[Place, None]()
        for entrance, stack, box in self.approaches(place, budget, proof.causes, facts):
            if (point := within(entrance, box)) is not None:
                return Witness(entrance, point)
            calls.update(dict.fromkeys(stack[-1:]))
        proof.causes = proof.causes or calls
        return proof

    def is_dead_without(self, place: Place, skips: Callable[[Place], bool], budget: Budget) -> Proof | None:
        result = self.search(place, Walker(proving=True, goal=place, skips=skips), budget)
        return result if isinstance(result, Proof) else None


def below(places: Collection[Place]) -> set[ChainModel]:
    """The chains that these rules lead to, directly or not."""
    pending = [chain for place in places for chain, bits in place.chain.calls.items() if bits >> place.position & 1]
    found = set(pending)
    while pending:
        new = pending.pop().calls.keys() - found
        found |= new
        pending += new
    return found
