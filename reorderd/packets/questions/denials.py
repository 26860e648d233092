"""Rules that do match and deny, but do not keep out what they were written against.

A *ban* denies packets by their source address. It is useless if all that it matches would be denied anyway, and it is
an error if its source meanwhile gets in by an earlier rule. A deny in INPUT is *bypassed* if a DNAT sends its packets
through FORWARD instead.
"""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import islice

from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Header
from reorderd.packets.model.journey import Firewall, Journey, Router
from reorderd.packets.model.searching import Attempt, Budget, Reasons, search
from reorderd.packets.model.tables import ChainModel, Place, Rules, with_approaches
from reorderd.packets.model.targets import Next
from reorderd.packets.model.values import Values, bits_of, both, one_of, outside
from reorderd.packets.model.variables import Box, Point, narrowed, pick, point_in
from reorderd.packets.model.walking import Hit, Visit, Walker
from reorderd.packets.questions.answers import Finding
from reorderd.packets.questions.dead_rules import finding_at, names
from reorderd.packets.questions.reaching import Approach, Reach, Witness, all_of, ending_in, only
from reorderd.packets.questions.stock_rules import StockRules
from reorderd.packets.questions.wording import ICMP_PROTOCOL, outcome_at, packet_at, values_text

_WALKER = Walker()
_MOST_APPROACHES = 12
_MOST_CAUSES = 8
_MOST_GUESSES = 20
_MOST_PORTS = 1000
"""A deny of more ports than this is a default, to which a DNAT is a deliberate exception."""
_NOT_DHCP = outside(one_of(68, 546), 65535)[0]


class Denials:
    def __init__(self, firewall: Firewall, reach: Reach, router: Router | None = None) -> None:
        self._firewall, self._reach, self._router = firewall, reach, router
        self._table, self._family = reach.table, firewall.family
        self._stock = StockRules(self._table)
        self._source = the.SOURCE[self._family]
        self._ordinary = the.ordinary(self._family)[0]
        self._accepts = with_approaches(self._table.ending(lambda target: target.passes))
        self._not_denying = with_approaches(self._table.ending(lambda target: not target.denies))
        self._without_bans = Walker(proving=True, skips=self.is_ban)
        self._always_denies: Callable[[ChainModel], bool] = cache(self._denies_all)
        self._ways_in: dict[ChainModel, list[tuple[Point, Place]]] = {}

    def _denies_all(self, chain: ChainModel) -> bool:
        lets_some_pass = chain.where(lambda target: not target.denies) & chain.ends
        return (
            bool(chain.sink)
            and not lets_some_pass
            and all(self._always_denies(each) or not (each.ends or each.calls) for each in chain.calls)
        )

    def denies(self, place: Place) -> bool:
        """Tell whether a rule without open tests denies, by itself or through a chain that logs and drops."""
        body = place.body
        if body.questions or body.choices:
            return False
        is_call = body.target.next in (Next.JUMP, Next.GOTO)
        return self._always_denies(self._table.chains[body.target.name]) if is_call else body.target.denies

    def _sources(self, place: Place) -> Values | None:
        """The addresses that the rule names. `! -s` names none."""
        values = next((values for variable, values in place.tests if variable is self._source), None)
        return values if values and not values.unlike and values.size <= self._source.largest >> 1 else None

    def is_ban(self, place: Place) -> bool:
        return self.denies(place) and self._sources(place) is not None

    def useless_ban(self, place: Place, witness: Witness | None, budget: Budget) -> Finding | None:
        """Report the ban if it changes no verdict while its source gets in.

        `witness` matches the ban, if any packet does. The cheap ways to clear a ban come first.
        """
        if self._follows_its_exception(place) or (witness and self._is_seen_to_matter(place, witness)):
            return None
        ways = (way for way in self._reach.approaches(place, budget) if way.entrance.name != "OUTPUT")
        found = self._getting_in(place, list(islice(ways, _MOST_APPROACHES)), budget)
        if not found or (witness and self._changes_a_verdict(place, budget)):
            return None
        causes = sorted({end for _, end in found}, key=lambda end: (end.chain.name, end.position))
        point, end = min(found, key=lambda each: causes.index(each[1]))
        move = f"Move it ahead of {names(causes[:1])}"
        if place.chain.name.startswith(("ufw-user-", "ufw6-user-")):
            move += ": delete it, and add it again with `ufw prepend deny ...`"
        elif causes[0].chain is not place.chain:
            move = f"Move it, or the jump to {place.chain.name}, ahead of {names(causes[:1])}"
        message = f"changes no verdict, and its source still gets in by {names(causes)}."
        example = packet_at(point, self._family, "INPUT" if point[the.FOR_THIS_HOST] else "FORWARD")
        return finding_at(
            place,
            "error",
            "useless_ban",
            causes,
            message,
            f"{move}.",
            never_matches=not witness,
            example=example,
            gets=outcome_at(end),
        )

    def _follows_its_exception(self, place: Place) -> bool:
        """Recognise `-s A -j DROP` behind `-s A -m mac ... -j RETURN`, which is not meant to keep A out."""
        earlier = Place(place.chain, place.position - 1)
        return (
            place.position > 0 and earlier.target.next is Next.RETURN and self._sources(earlier) == self._sources(place)
        )

    def _is_seen_to_matter(self, place: Place, witness: Witness) -> bool:
        """Look briefly for a packet that only the ban keeps out: the witness, or one aimed at a later accept."""
        entrance, chain = witness.entrance, place.chain

        def gets_through(point: Point) -> bool:
            end = self._without_bans.walk(entrance, Header(point)).end
            return not (end and end.target.denies)

        if gets_through(witness.point):
            return True
        box = narrowed(self._reach.start(entrance), place.tests) or {}
        later = chain.overlapping(self._accepts.get(chain, 0) >> place.position << place.position, box.get)
        for position in islice(bits_of(later & chain.ends), _MOST_GUESSES):
            point = point_in(narrowed(box, chain.tests(position)) or box, witness.point)
            if gets_through(point) and Walker(proving=True, goal=place).walk(entrance, Header(point)).end == place:
                self._reach.remember(chain, Witness(entrance, point))
                return True
        return False

    def _changes_a_verdict(self, place: Place, budget: Budget) -> bool:
        """Search for a packet that the ban stops and that would otherwise get in.

        Other bans are left out, or two that overlap would each seem needless.
        """
        reaching, chain, wanted = Walker(proving=True, goal=place), place.chain, dict(self._not_denying)
        if not chain.callers and chain in wanted:  # A packet that comes to the ban has passed what stands before it.
            wanted[chain] = wanted[chain] >> place.position << place.position
        for entrance, _, box in self._reach.approaches(place, budget):
            otherwise = ending_in(lambda chain: wanted.get(chain, 0), self._without_bans, entrance)
            point = search(box, all_of(ending_in(only(place), reaching, entrance), otherwise), budget)
            if point is not None:
                self._reach.remember(place.chain, Witness(entrance, point))
                return True
        return False

    def _getting_in(self, place: Place, ways: list[Approach], budget: Budget) -> list[tuple[Point, Place]]:
        """New connections that the ban would match, each with the rule that accepts it. Pings and DHCP do not count."""
        found: list[tuple[Point, Place]] = []
        for way in ways:
            if (box := self._ordinary_in(way, to_this_host=way.entrance.name == "INPUT")) is None:
                continue
            not_icmp = outside(one_of(ICMP_PROTOCOL[self._family]), 255)[0]
            box = narrowed(box, [(the.PROTOCOL, not_icmp)]) or box
            box = narrowed(box, [(the.DESTINATION_PORT, _NOT_DHCP)]) or box
            found = self._as_for_the_last_ban(place, box) or self._search_ways_in(place, box, budget)
            if found:
                self._ways_in[place.chain] = found
                break
        return found

    def _as_for_the_last_ban(self, place: Place, box: Box) -> list[tuple[Point, Place]]:
        """Try the ways in that the chain's last ban had, which mostly hold for a whole list."""
        found = []
        for earlier, end in self._ways_in.get(place.chain, ()):
            point = Point(earlier | {self._source: pick(self._source, box[self._source])})
            journey = Journey(self._firewall, _WALKER, Header(point), translates=False).arrive()
            fits = all(values.holds(point[variable]) for variable, values in box.items())
            if not fits or journey.end != end or self._exception_for(place, journey):
                return []
            found.append((point, end))
        return found

    def _search_ways_in(self, place: Place, box: Box, budget: Budget) -> list[tuple[Point, Place]]:
        found: list[tuple[Point, Place]] = []
        left = dict(self._accepts)

        def attempt(point: Point, reasons: Reasons) -> bool:
            journey = Journey(self._firewall, _WALKER, Header(point), translates=False).arrive()
            if exception := self._exception_for(place, journey):
                reasons.hold(_WALKER, *exception)
                return False
            chain, position = journey.end
            if left.get(chain, 0) >> position & 1:
                left[chain] ^= 1 << position
                found.append((point, journey.end))
            journey.keep_from(lambda chain: left.get(chain, 0), reasons, only_in_filter=True)
            return len(found) == _MOST_CAUSES

        search(box, attempt, budget)
        return found

    def _exception_for(self, ban: Place, journey: Journey) -> tuple[Visit, Hit] | None:
        """A rule that let the packet on for its very source, or for passing a test that is open."""
        banned = self._sources(ban)
        assert banned and journey.decisive
        for visit, hit in journey.decisive.all_hits() if journey.end.target.passes else ():
            place = Place(visit.chain, hit.position)
            if place.target.next in (Next.END, Next.RETURN, Next.GOTO) or (hit.inner and hit.inner.end):
                sources = self._sources(place)
                is_narrow = sources and not (sources.size > banned.size and both(banned, sources) == banned)
                leads_to_ban = ban.chain.approaches.get(place.chain, 0) >> place.position & 1
                if (is_narrow or place.body.questions or the.MAC in place.body.reads) and not leads_to_ban:
                    return visit, hit
        return None

    def _ordinary_in(self, way: Approach, *, to_this_host: bool) -> Box | None:
        """Narrow a way to ordinary packets. A journey itself knows the outgoing interface and the address type."""
        box = {variable: values for variable, values in way.box.items() if not (to_this_host and variable is the.OUT)}
        box.pop(the.DESTINATION_TYPE, None)
        return narrowed(box, (self._ordinary | {the.FOR_THIS_HOST: the.YES if to_this_host else the.NO}).items())

    @cached_property
    def _forwarded(self) -> Rules:
        """The ways in which FORWARD accepts a packet. None, unless some DNAT could send one there."""
        nat = self._firewall.tables.get("nat")
        if not nat or not any(target.name == "DNAT" for target in nat.targets):
            return {}
        return self._accepts

    def bypassed_deny(self, place: Place, budget: Budget) -> Finding | None:
        if not self._forwarded or not self.denies(place) or self._stock.writer_of(place, (), loses=True):
            return None
        for way in islice(self._reach.approaches(place, budget), _MOST_APPROACHES):
            box = self._ordinary_in(way, to_this_host=True) if way.entrance.name == "INPUT" else None
            if box is None or not (self.is_ban(place) or box.get(the.DESTINATION_PORT, _NOT_DHCP).size <= _MOST_PORTS):
                continue
            point = search(box, all_of(self._led_around(self._forwarded), self._denied_without_nat(place)), budget)
            if point is not None:
                return self._bypass(place, box, point, budget)
        return None

    def _journey(self, point: Point) -> Journey:
        return Journey(self._firewall, _WALKER, Header(point), self._router).arrive()

    def _led_around(self, ends: Rules) -> Attempt:
        """Look for a packet to this host that ends at one of these places by way of FORWARD."""
        forward = self._table.chains["FORWARD"]

        def wanted(chain: ChainModel) -> int:
            return ends.get(chain, 0) if chain is forward or forward in chain.approaches else 0

        def attempt(point: Point, reasons: Reasons) -> bool:
            journey = self._journey(point)
            if journey.chain == "FORWARD" and wanted(journey.end.chain) >> journey.end.position & 1:
                return True
            journey.keep_from(wanted if journey.chain != "INPUT" else lambda _: 0, reasons, only_in_filter=True)
            return False

        return attempt

    def _denied_without_nat(self, place: Place) -> Attempt:
        walker, wanted = Walker(goal=place), only(place)

        def attempt(point: Point, reasons: Reasons) -> bool:
            journey = Journey(self._firewall, walker, Header(point), translates=False).arrive()
            if journey.end != place:
                journey.keep_from(wanted, reasons, only_in_filter=True)
            return journey.end == place

        return attempt

    def _bypass(self, place: Place, box: Box, point: Point, budget: Budget) -> Finding:
        journey = self._journey(point)
        dnat = next(leg.visit.end for leg in journey.legs if leg.visit.chain.table.name == "nat")
        assert dnat
        has_ports = box.get(the.DESTINATION_PORT, _NOT_DHCP).size <= _MOST_PORTS
        port = values_text(the.DESTINATION_PORT, one_of(point[the.DESTINATION_PORT]))
        what = f"protect port {port}" if has_ports else "keep its source out"
        message = f"does not {what}, since {names([dnat])} sends those packets through FORWARD, and not INPUT."
        chain = "DOCKER-USER" if "DOCKER-USER" in self._table.chains else "FORWARD"
        how = f", with `-m conntrack --ctstate DNAT --ctorigdstport {port}`" if has_ports else ""
        mend = f"Deny them at the start of {chain} too{how}, or narrow the DNAT."
        # Whoever denies the same packets in FORWARD for some interfaces or sources knows, and means the others to pass.
        same_port = narrowed(box, [(the.DESTINATION_PORT, one_of(point[the.DESTINATION_PORT]))]) or box
        is_known = search(same_port, self._led_around(self._own_denies(by_source=not has_ports)), budget) is not None
        if is_known:
            message += " FORWARD denies only some of them."
        example = packet_at(point, self._family, "FORWARD")
        return finding_at(
            place,
            "warning" if is_known else "error",
            "bypassed",
            [dnat, journey.end],
            message,
            mend,
            example=example,
            gets=outcome_at(journey.end),
        )

    def _own_denies(self, *, by_source: bool) -> Rules:
        """The denies that are neither a catch-all, nor Docker's own, nor a ban that has nothing to do with a port."""
        found: dict[ChainModel, int] = {}
        for chain in self._table.chains.values():
            if not chain.name.startswith("DOCKER") or chain.name == "DOCKER-USER":
                naming = {the.DESTINATION_PORT, the.ORIGINAL[the.DESTINATION_PORT], the.DNATED}
                is_general = chain.name == "DOCKER-USER"
                for body, bits in chain.by_body.items():
                    if body.target.denies and (
                        naming & body.reads or (is_general and the.IN in body.reads and not by_source)
                    ):
                        found[chain] = found.get(chain, 0) | bits
        return with_approaches(found)
