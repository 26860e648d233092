"""Finding a packet that does something, or proving that none does.

The search picks one packet from a box and walks it. If that one fails, its walk gives the *reasons*: a few tests that
it passes, and that make every packet which passes them fail too. "It is TCP to port 22, so rule 4 drops it first" rules
out all of those at once. The search goes on in what is left of the box, and an empty rest is the proof.

Everything rests on reasons being sufficient, so `Reasons.keep_from` is the function to audit.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile
from typing import NamedTuple

from reorderd.packets.model.header import Copy, Header
from reorderd.packets.model.tables import ChainModel, Place
from reorderd.packets.model.targets import Next
from reorderd.packets.model.values import Values, between, both, outside
from reorderd.packets.model.variables import Box, Point, Test, Variable, kind_of, narrowed, point_in
from reorderd.packets.model.walking import GaveUpError, Hit, Stack, Visit, Walker

Wanted = Callable[[ChainModel], int]
"""The rules and policies that a search looks for, with every jump and goto that leads to one."""

_STEPS_OF_A_WALK = 10
_RIVALS = 200
_MANY = 6


class Budget:
    """Counts steps and not seconds, so that the same rules always get the same answer."""

    def __init__(self, steps: int) -> None:
        self.left = steps

    def spend(self, steps: int) -> None:
        self.left -= steps
        if self.left < 0:
            raise GaveUpError


class _Misses(NamedTuple):
    """Rules that the packet passed without matching, and that others must not match either."""

    walker: Walker
    visit: Visit
    header: Header
    rules: int


class Reasons:
    def __init__(self, box: Box, budget: Budget) -> None:
        self.box = dict(box)
        """The packets of the searched box that pass all the tests so far."""
        self.tests: Box = {}
        self.blamed: list[Place] = []
        """The rules that kept the packet from a wanted one."""
        self._budget = budget
        self._misses: list[_Misses] = []

    def add(self, tests: Iterable[Test]) -> None:
        for variable, values in tests:
            old = self.box.get(variable)
            new = both(old, values) if old else values
            assert new, "a reason must hold for the packet that was walked"
            if new != old:
                self.box[variable] = new
                self.tests[variable] = (variable in self.tests and both(self.tests[variable], values)) or values

    def keep_from(self, wanted: Wanted, walker: Walker, visit: Visit, *, same_writes: bool = False) -> None:
        """Add tests by which no packet ends at a wanted place, as the visit's did not.

        With `same_writes`, each that gets as far as it did has also been rewritten alike.
        """
        self._keep(wanted, walker, visit, bool(wanted(visit.chain) >> len(visit.chain.specs)), same_writes)

    def _keep(self, wanted: Wanted, walker: Walker, visit: Visit, must_end: bool, exact: bool) -> None:
        """Give the reasons for one chain's part of the walk.

        With `must_end`, a packet that came back from this chain might still get to a wanted place.
        """
        chain, hits = visit.chain, visit.hits
        sought = wanted(chain) & ~(1 << len(chain.specs))
        if not (sought or must_end or exact):
            return
        stop = hits[-1].position if visit.left_early else len(chain.specs)
        minded = sought | chain.writers | (chain.detours if must_end or exact else 0)
        if visit.left_early:
            *hits, last = hits
            must_leave = exact or must_end or sought >> stop > 1
            if must_leave and not exact and not minded >> stop & 1:
                last = self._widest(walker, visit, last, minded, must_end)
                stop = last.position
            if must_leave:
                self.hold(walker, visit, last)
                self.blamed += [Place(chain, stop)] * (sought >> stop > 1 and not sought >> stop & 1)
            if last.inner:
                is_jump = chain.bodies[stop].target.next is Next.JUMP
                self._keep(
                    wanted, walker, last.inner, must_end or (must_leave and is_jump and bool(last.inner.end)), exact
                )
        start, header = 0, visit.header
        for hit in hits:
            if minded >> hit.position & 1:
                writes = bool(chain.writers >> hit.position & 1)
                if writes:
                    self.hold(walker, visit, hit)
                    self.blamed.append(Place(chain, hit.position))
                if hit.inner:
                    self._keep(wanted, walker, hit.inner, False, writes)
                self._misses.append(_Misses(walker, visit, hit.header, minded & (1 << hit.position) - (1 << start)))
                start = hit.position + 1
        header = visit.hits[-1].header if visit.left_early else header
        self._misses.append(_Misses(walker, visit, header, minded & (1 << stop) - (1 << start)))

    def _widest(self, walker: Walker, visit: Visit, last: Hit, minded: int, must_end: bool) -> Hit:
        """Of the rules that would each have stopped the packet in time, the one that stops most of the box."""
        chain = visit.chain
        ahead = minded >> last.position + 1
        limit = last.position + (ahead & -ahead).bit_length() if ahead else len(chain.specs)
        best, widest = last, 0.0
        rivals = takewhile(limit.__gt__, chain.candidates(last.header.now, last.position))
        for position in islice(rivals, _RIVALS):
            place, target = Place(chain, position), chain.bodies[position].target
            if target.next in (Next.JUMP, Next.GOTO):
                sink = chain.table.chains[target.name].sink
                stops = bool(sink and not (walker.skips and walker.skips(sink))) or (
                    target.next is Next.GOTO and not must_end
                )
            else:
                stops = target.next is Next.END or (target.next is Next.RETURN and not must_end)
            if not stops or (walker.skips and walker.skips(place)):
                continue
            if walker.matches(chain, position, visit.stack, last.header):
                share = self._share(self._why_it_matches(walker, place, visit.stack, last.header))
                if share > widest:
                    best, widest = Hit(position, last.header), share
                if share == 1:
                    break
        return best

    def _share(self, tests: Iterable[Test]) -> float:
        """Roughly how much of the box passes the tests. Exactly 1 only if all of it does."""
        share = 1.0
        for variable, values in tests:
            old = self.box.get(variable) or between(0, kind_of(variable).largest)
            if (new := both(old, values)) != old:
                share *= min(new.size / old.size, 0.9) if new else 0
        return share

    def hold(self, walker: Walker, visit: Visit, hit: Hit) -> None:
        """Add tests by which every packet that comes to the rule matches it, with the same effect."""
        self.add(self._why_it_matches(walker, Place(visit.chain, hit.position), visit.stack, hit.header))
        self.add(hit.asked)

    def _why_it_matches(self, walker: Walker, place: Place, stack: Stack, header: Header) -> Iterator[Test]:
        for test in place.tests:
            yield from header.why(test)
        for choice in walker.choices(place, stack, header):
            passed = [header.why(test) for test in choice if test[1].holds(header.now[test[0]])]
            yield from max(passed, key=self._share)

    def finish(self) -> None:
        """Rule out the misses. They come last, since few of them touch a box that the hits have narrowed."""
        for walker, visit, header, rules in self._misses:
            chain, counted = visit.chain, _MANY
            while rules:
                if counted >= _MANY and rules.bit_count() > _MANY:
                    rules, counted = chain.overlapping(rules, lambda variable: self._values(header, variable)), 0  # noqa: B023
                    continue
                place, rules = Place(chain, (rules & -rules).bit_length() - 1), rules & rules - 1
                if not (walker.skips and place != walker.goal and walker.skips(place)):
                    counted += self.rule_out(walker, place, visit.stack, header)
        self._misses = []

    def _values(self, header: Header, variable: Variable) -> Values | None:
        """What a field may hold there, over the whole box."""
        formula = header.written.get(variable)
        if isinstance(formula, int):
            return between(formula, formula)
        if isinstance(formula, Copy) and not formula.table:
            return self.box.get(formula.variable)
        return None if formula else self.box.get(variable)

    def rule_out(self, walker: Walker, place: Place, stack: Stack, header: Header) -> bool:
        """Add a test by which no packet matches the rule, as this one does not. Returns whether one was needed."""
        self._budget.spend(1)
        now, ways = header.now, []
        for choice in (*((test,) for test in place.tests), *walker.choices(place, stack, header)):
            if not any(values.holds(now[variable]) for variable, values in choice):
                way = [reason for test in choice for reason in header.why(test)]
                if all(
                    variable in self.box and both(self.box[variable], values) == self.box[variable]
                    for variable, values in way
                ):
                    return False
                ways.append(way)
        self.add(ways[0])
        return True


Attempt = Callable[[Point, Reasons], bool]
"""Says whether the packet is one that is looked for. If not, it has given the reasons."""


def search(box: Box, attempt: Attempt, budget: Budget) -> Point | None:
    """A packet of the box for which `attempt` succeeds, or None if there is none. May raise GaveUpError."""
    pending = [box]
    while pending:
        budget.spend(_STEPS_OF_A_WALK)
        box = pending.pop()
        point, reasons = point_in(box), Reasons(box, budget)
        if attempt(point, reasons):
            return point
        reasons.finish()
        rest: list[Box] = []
        for variable, values in reasons.tests.items():
            parts = (narrowed(box, [(variable, part)]) for part in outside(values, kind_of(variable).largest))
            rest += [part for part in parts if part is not None]
            box = box | {variable: reasons.box[variable]}
        pending += reversed(rest)
    return None
