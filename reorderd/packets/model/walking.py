"""One packet's walk through one table."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Header
from reorderd.packets.model.matches import Answering, Question
from reorderd.packets.model.tables import ChainModel, Place
from reorderd.packets.model.targets import Next
from reorderd.packets.model.values import bits_of
from reorderd.packets.model.variables import Test, Unknown, narrowed

Stack = tuple[Place, ...]
"""The jumps and gotos that have led to a chain."""

_MOST_VISITS = 20_000


class GaveUpError(Exception):
    """A search, or one walk, has taken more steps than it may."""


class Hit(NamedTuple):
    """A rule that the packet matched."""

    position: int
    header: Header
    """As the rule saw it."""
    inner: "Visit | None" = None
    asked: tuple[Test, ...] = ()
    """What the target's effect depended on."""


@dataclass(slots=True)
class Visit:
    """The packet's way through one chain."""

    chain: ChainModel
    stack: Stack
    header: Header
    """As it left."""
    hits: list[Hit] = field(default_factory=list)
    left_early: bool = False
    """By the last of the hits."""
    end: Place | None = None
    """What ended the table, in this chain or below. None if the packet went back."""

    def all_hits(self) -> Iterator[tuple["Visit", Hit]]:
        """Yield the rules that matched, also in called chains, in the packet's order."""
        for hit in self.hits:
            yield self, hit
            yield from hit.inner.all_hits() if hit.inner else ()


@dataclass(frozen=True)
class Walker:
    proving: bool = False
    """Take nothing for granted: the same lookup in an ipset may then get two answers, and `recent --set` may fail."""
    comparing: bool = False
    """Name each unknown so that it is the same in two versions of a table."""
    goal: Place | None = None
    """A rule at which the walk ends if it matches, whatever its target."""
    skips: Callable[[Place], bool] | None = None
    """The rules to walk as if they were not there."""
    oracle: Callable[[Question, Header], bool | None] | None = None
    """Answers a question if it can. It may go only by variables that have one value in the whole search."""

    def walk(self, chain: ChainModel, header: Header) -> Visit:
        visit = self._visit(chain, (), header, [0])
        if not visit.end and chain.is_built_in:
            visit.end = Place(chain, len(chain.specs))
        return visit

    def _visit(self, chain: ChainModel, stack: Stack, header: Header, visits: list[int]) -> Visit:
        visits[0] += 1
        if visits[0] > _MOST_VISITS:
            raise GaveUpError
        visit, candidates = Visit(chain, stack, header), chain.candidates(header.now)
        while (position := next(candidates, None)) is not None:
            if not self.matches(chain, position, stack, header):
                continue
            place, target = Place(chain, position), chain.bodies[position].target
            if place == self.goal:
                visit.hits.append(Hit(position, header))
                visit.end = place
            elif self.skips and self.skips(place):
                continue
            elif target.next in (Next.JUMP, Next.GOTO):
                inner = self._visit(chain.table.chains[target.name], (*stack, place), header, visits)
                visit.hits.append(Hit(position, header, inner))
                visit.end, visit.header = inner.end, inner.header
            else:
                self._apply(place, visit)
            if visit.end or target.next in (Next.RETURN, Next.GOTO):
                visit.left_early = True
                break
            if visit.header is not header:
                header, candidates = visit.header, chain.candidates(visit.header.now, position + 1)
        return visit

    def _apply(self, place: Place, visit: Visit) -> None:
        header, target, asked = visit.header, place.target, list[Test]()

        def ask(test: Test) -> bool:
            asked.extend(header.why(test))
            return test[1].holds(header.now[test[0]])

        if target.next is Next.END:
            visit.end = place
        elif target.next is Next.MAY_END:
            key = self._identity(place, visit.stack, "")
            visit.end = place if ask((Unknown(f"{target.name} takes the packet", key), the.YES)) else None
        if target.rewrite:
            tested, writes = place.chain.table.tested, target.rewrite(header, ask)
            # A write that no test reads is left out, unless a trace would show it. Searches then need not mind it.
            if target.next is Next.END or not tested.isdisjoint(target.writes):
                visit.header = header.after(writes)
        visit.hits.append(Hit(place.position, header, None, tuple(asked)))

    def matches(self, chain: ChainModel, position: int, stack: Stack, header: Header) -> bool:
        now, body = header.now, chain.bodies[position]
        for variable, values in chain.tests(position):
            if not values.holds(now[variable]):
                return False
        if not (body.choices or body.questions):
            return True
        choices = self.choices(Place(chain, position), stack, header)
        return all(any(values.holds(now[variable]) for variable, values in choice) for choice in choices)

    def choices(self, place: Place, stack: Stack, header: Header) -> list[tuple[Test, ...]]:
        """Return the rule's choices, and one more for each question that is open. An empty choice fails."""
        choices = list(place.body.choices)
        for count, question in enumerate(place.body.questions):
            answering, answer = question.answering, self.oracle(question, header) if self.oracle else None
            if answering is Answering.NEARLY_ALWAYS_YES and not self.proving:
                answer = True
            if answer is None:
                key: Hashable = (
                    header.written.get(the.CONTENTS),
                    header.written.get(the.SETS) if question.ipset else None,
                )
                if answering is not Answering.BY_PACKET and (self.proving or answering is Answering.BY_RULE):
                    key = self._identity(place, stack, question.text), count * (not self.comparing)
                choices.append(((Unknown(question.text, key), the.YES if question.expected else the.NO),))
            elif answer != question.expected:
                choices.append(())
        return choices

    def _identity(self, place: Place, stack: Stack, text: str) -> Hashable:
        """What tells this test of the packet from others with the same text."""
        if not self.comparing:
            return *stack, place
        # Numbers shift in an edit. The third such rule that a packet can meet in a chain stays the third.
        chain, box = place.chain, narrowed({}, place.tests) or {}
        alike = sum(
            bits
            for body, bits in chain.by_body.items()
            if body.target.next is not Next.GO_ON and any(question.text == text for question in body.questions)
        )
        earlier = bits_of(chain.overlapping(alike & (1 << place.position) - 1, box.get))
        idle = place.target.next is Next.GO_ON and place.target.text
        return chain.table.name, chain.name, idle, sum(narrowed(box, chain.tests(at)) is not None for at in earlier)
