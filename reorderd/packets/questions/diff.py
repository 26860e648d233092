"""Which packets get another verdict from one version of a firewall than from another.

A change is a pair of deciding rules, one in each version, with a packet that ends at both. Such a packet must match an
edited rule. So for each edit, and for each rule that could decide those packets in one version, a search lists the
rules with another verdict that decide some of them in the other.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.journey import Firewall, Journey, travel
from reorderd.packets.model.searching import Attempt, Budget, Reasons, search
from reorderd.packets.model.tables import ChainModel, Place, Rules, with_approaches
from reorderd.packets.model.targets import IS_OWN, Next, Target
from reorderd.packets.model.values import between, bits_of, one_of
from reorderd.packets.model.variables import Box, Point, Unknown, Variable, narrowed
from reorderd.packets.model.walking import GaveUpError, Walker
from reorderd.packets.questions.answers import Change, Difference
from reorderd.packets.questions.edits import ahead_of_edits, counterpart, edited_rules, places_of
from reorderd.packets.questions.flat import firewall_of
from reorderd.packets.questions.reaching import all_of, approaches, below, only
from reorderd.packets.questions.wording import condition_text, listed, outcome_at, packet_at, packets_text
from reorderd.rules.meaning import fields
from reorderd.rules.model import FAMILIES, Table

_STEPS_FOR_A_RULE = 60_000
_STEPS_FOR_A_CHANGE = 300
_STEPS_ONCE_TIRED = 1000
_HARD_RULES = 20
_MOST_CHANGES = 400
"""Beyond these, a rule gets only one change for each other verdict, since pairs of rules can run to millions."""
_MOST_PARTS = 30
_FEW_SEARCHES = 300
_TEXTS_FOR_A_SEARCH = 5000
_WALKER = Walker(comparing=True)


def diff(before: Iterable[Table], after: Iterable[Table]) -> Difference:
    """Find the packets that get another verdict. A table that one side lacks counts as empty there."""
    before, after, difference = list(before), list(after), Difference()
    for family in FAMILIES:
        if any(table.family == family for table in before + after):
            old, new = (firewall_of(family, tables, difference.notes) for tables in (before, after))
            _Comparison(old, new, difference).run()
    difference.changes.sort(
        key=lambda change: (
            change.after.verdict != "ACCEPT",
            change.before.verdict != "ACCEPT",
            IS_OWN in (change.condition or ""),
        )
    )
    difference.notes = list(dict.fromkeys(difference.notes))
    return difference


def _verdict(target: Target) -> str:
    return "ACCEPT" if target.passes else target.text


class _Packets(NamedTuple):
    is_outgoing: bool
    box: Box
    chains: frozenset[ChainModel] | None = None
    """If so, only those packets that these chains decide."""


@dataclass(eq=False)
class _Version:
    firewall: Firewall
    edited: dict[ChainModel, int]
    ends: Rules
    """The rules and policies that can decide a packet which has passed an edit."""

    def __post_init__(self) -> None:
        self.decides_only_in_filter = all(chain.table.name == "filter" for chain in self.ends)
        self.other_than = cache(self._other_than)

    def _other_than(self, verdict: str) -> Rules:
        others = self.firewall.deciding(lambda target: _verdict(target) != verdict)
        return with_approaches({chain: bits & others.get(chain, 0) for chain, bits in self.ends.items()})


class _Comparison:
    def __init__(self, before: Firewall, after: Firewall, difference: Difference) -> None:
        self._family, self._difference = before.family, difference
        tested = before.tables["filter"].tested | after.tables["filter"].tested
        for table in (*before.tables.values(), *after.tables.values()):
            table.note_writers(tested)
        edited = edited_rules(before, after)
        self._only_filter_differs = all(chain.table.name == "filter" for side in edited for chain in side)
        self._reassemble_alike = before.reassembles == after.reassembles
        self._before, self._after = self._version(before, edited[0], after), self._version(after, edited[1], before)
        self._found: dict[tuple[Place, Place], tuple[Point, _Packets]] = {}
        self._partners: dict[Place, dict[ChainModel, int]] = defaultdict(lambda: defaultdict(int))
        self._given_up, self._is_abridged = 0, False
        # SNAT comes after every verdict.
        targets = (target for side in (before, after) for table in side.tables.values() for target in table.targets)
        rewritten = {
            field for target in targets if target.name not in ("SNAT", "MASQUERADE") for field in target.writes
        }
        headers = (
            the.SOURCE[self._family],
            the.DESTINATION[self._family],
            the.PROTOCOL,
            the.SOURCE_PORT,
            the.DESTINATION_PORT,
        )
        self._headers = set[Variable]((*headers, the.ICMP[self._family])) - rewritten
        self._rewritten = rewritten
        self._twins = cache(_twins)

    def _version(self, firewall: Firewall, edited: dict[ChainModel, int], other: Firewall) -> _Version:
        ends = firewall.deciding()
        if self._only_filter_differs and self._reassemble_alike:
            for chain, count in ahead_of_edits(firewall.tables["filter"], edited, other).items():
                if chain in ends and all(each.table.name == "filter" for each in ends):
                    ends[chain] = ends[chain] >> count << count
        return _Version(firewall, edited, {chain: bits for chain, bits in ends.items() if bits})

    def _everything(self, fragments: int) -> list[_Packets]:
        """Return all packets that arrive, and all that leave. What nft makes of a fragment's data is left out."""
        real = between(1, the.IN.largest)
        box: Box = {
            the.IN: real,
            the.OUT: real,
            the.PROTOCOL: between(0, 255),
            the.FRAGMENT: between(the.WHOLE, fragments),
        }
        return [_Packets(False, box), _Packets(True, box | {the.FRAGMENT: one_of(the.WHOLE)})]

    def run(self) -> None:
        versions = self._before, self._after
        fragments = the.LATER if not any(version.firewall.reassembles for version in versions) else the.WHOLE
        edits = [(version, place) for version in versions for place in places_of(version.edited)]
        for packets in self._everything(fragments):
            for part, leading in self._around(edits, packets):
                self._compare(part, leading)
        if not self._reassemble_alike:
            now = "now reassembled" if self._after.firewall.reassembles else "no longer reassembled"
            self._difference.notes.append(
                f"{self._family} fragments are {now} before the rules see them, since only one side uses conntrack."
            )
            if not self._found:
                self._compare(self._everything(the.LATER)[0], self._before)
        if self._is_abridged:
            self._difference.notes.append("So many packets change that some pairs of deciding rules may not be listed.")
        self._difference.changes += [self._change(*pair) for pair in sorted(self._found, key=_order)]

    def _around(self, edits: list[tuple[_Version, Place]], packets: _Packets) -> list[tuple[_Packets, _Version]]:
        """The packets to search, each with the version whose rules to go through: all at once, if that is less work."""
        searches, left = [], _FEW_SEARCHES + sum(map(int.bit_count, self._before.ends.values()))
        for version, edit in edits:
            other = self._after if version is self._before else self._before
            # Where the edited rule decides, the variety lies in the other version.
            leading = other if edit.target.next is Next.END else version
            for part in self._parts(edit, packets):
                # A jump changes nothing for a packet that comes back as it was.
                if edit.target.next is Next.JUMP and not edit.chain.table.chains[edit.target.name].has_writes:
                    part = part._replace(chains=frozenset(below([edit])))
                searches.append((part, leading))
                left -= 1 + sum(bits.bit_count() for _, bits in self._touched(leading, part))
            if left < 0:
                return [(packets, self._before)]
        return searches

    def _touched(self, version: _Version, packets: _Packets) -> Iterator[tuple[ChainModel, int]]:
        """The rules and policies that may decide some of these packets."""
        box = {variable: values for variable, values in packets.box.items() if variable in self._headers}
        for chain, bits in version.ends.items():
            if packets.chains is None or chain in packets.chains:
                yield chain, chain.overlapping(bits, box.get) | bits >> len(chain.specs) << len(chain.specs)

    def _parts(self, place: Place, packets: _Packets) -> list[_Packets]:
        """Boxes that hold all of the packets which can match the rule."""
        table, parts = place.chain.table.name, []

        def is_kept(variable: Variable) -> bool:
            is_as_it_came = variable in (the.IN, the.OUT) or (table == "filter" and variable in _UNCHANGED_IN_FILTER)
            return variable in self._headers or (is_as_it_came and variable not in self._rewritten)

        start = {variable: values for variable, values in packets.box.items() if variable in self._headers}
        try:
            for entrance, _, tests in approaches(place, start, is_kept, Budget(_STEPS_ONCE_TIRED)):
                hook = entrance.name
                if not entrance.is_built_in or hook == "POSTROUTING" or (hook == "OUTPUT") == packets.is_outgoing:
                    tests = {
                        each: values
                        for each, values in tests.items()
                        if each not in _ABSENT.get(hook, (the.IN, the.OUT))
                    }
                    if hook in ("INPUT", "FORWARD") and table == "filter" and the.FOR_THIS_HOST not in self._rewritten:
                        tests[the.FOR_THIS_HOST] = the.YES if hook == "INPUT" else the.NO
                    forwarded = [(the.IN, the.NOT_LOOPBACK)] * (hook == "FORWARD")
                    if (box := narrowed(packets.box, [*tests.items(), *forwarded])) is not None and box not in parts:
                        parts.append(box)
        except GaveUpError:
            return [packets]
        return [_Packets(packets.is_outgoing, box) for box in parts] if len(parts) <= _MOST_PARTS else [packets]

    def _compare(self, packets: _Packets, leading: _Version) -> None:
        other = self._after if leading is self._before else self._before
        for end, passed in self._ends(leading, other, packets):
            budget = Budget(_STEPS_FOR_A_RULE if self._given_up < _HARD_RULES else _STEPS_ONCE_TIRED)
            try:
                if other.other_than(_verdict(end.target)):
                    for part in self._parts(end, packets):
                        listing = self._listing(end, leading, other, passed, part, budget)
                        search(part.box, all_of(self._ending_at(end, leading, part), listing), budget)
            except GaveUpError:
                self._given_up += 1
                self._difference.undecided += 1

    def _ends(self, version: _Version, other: _Version, packets: _Packets) -> Iterator[tuple[Place, Rules]]:
        """Yield each place that may decide these packets, with the other version's rules that they have then passed."""
        for chain, bits in self._touched(version, packets):
            twin = counterpart(chain, other.firewall)
            is_steady = self._only_filter_differs and self._reassemble_alike and chain.table.name == "filter"
            is_steady = is_steady and not (chain.table.written_on_the_way or (twin and twin.table.written_on_the_way))
            # Going through a long chain's texts pays only if many of its rules are asked about.
            is_worth_it = bits.bit_count() * _TEXTS_FOR_A_SEARCH >= len(chain.specs)
            twins, passed, done = self._twins(twin) if twin and is_steady and is_worth_it else {}, 0, 0
            for position in bits_of(bits):
                for spec in chain.specs[done:position] if twins else ():
                    passed |= twins.get(spec, 0)
                done = position
                yield Place(chain, position), {twin: passed} if twin else {}

    def _ending_at(self, end: Place, version: _Version, packets: _Packets) -> Attempt:
        wanted = only(end)

        def attempt(point: Point, reasons: Reasons) -> bool:
            journey = travel(version.firewall, _WALKER, point, outgoing=packets.is_outgoing)
            if journey.end != end:
                journey.keep_from(wanted, reasons, only_in_filter=end.chain.table.name == "filter")
            return journey.end == end

        return attempt

    def _listing(
        self, end: Place, leading: _Version, other: _Version, passed: Rules, packets: _Packets, budget: Budget
    ) -> Attempt:
        """Notes each new partner of `end`, and never succeeds, so that the search goes through all packets."""
        differing, known = other.other_than(_verdict(end.target)), self._partners[end]

        def wanted(chain: ChainModel) -> int:
            return differing.get(chain, 0) & ~(known.get(chain, 0) | passed.get(chain, 0))

        def attempt(point: Point, reasons: Reasons) -> bool:
            journey = travel(other.firewall, _WALKER, point, outgoing=packets.is_outgoing)
            partner = journey.end
            if _verdict(partner.target) != _verdict(end.target):
                self._found.setdefault((end, partner) if leading is self._before else (partner, end), (point, packets))
                budget.left += _STEPS_FOR_A_CHANGE * (not known[partner.chain] >> partner.position & 1)
                known[partner.chain] |= 1 << partner.position
                self._partners[partner][end.chain] |= 1 << end.position
                if len(self._found) > _MOST_CHANGES:
                    self._is_abridged, verdict = True, _verdict(partner.target)
                    for chain, bits in other.ends.items():
                        known[chain] |= bits & ~other.other_than(verdict).get(chain, 0)
            journey.keep_from(wanted, reasons, only_in_filter=other.decides_only_in_filter)
            return False

        return attempt

    def _change(self, before: Place, after: Place) -> Change:
        point, packets = self._found[before, after]
        point = self._plainest(before, after, point, packets)
        old, new = (
            travel(version.firewall, _WALKER, point, outgoing=packets.is_outgoing)
            for version in (self._before, self._after)
        )
        hook = new.chain if new.chain != "PREROUTING" else old.chain
        example = packet_at(point, self._family, hook)
        return Change(
            self._family,
            self._description(old, new, point),
            example,
            _condition(point, old, new),
            outcome_at(before),
            outcome_at(after),
        )

    def _plainest(self, before: Place, after: Place, point: Point, packets: _Packets) -> Point:
        both_ends = all_of(self._ending_at(before, self._before, packets), self._ending_at(after, self._after, packets))
        for kind in the.ordinary(self._family):
            if all(values.holds(point[variable]) for variable, values in kind.items()):
                return point
            try:
                box = narrowed(packets.box, kind.items())
                if box is not None and (found := search(box, both_ends, Budget(_STEPS_ONCE_TIRED))) is not None:
                    return found
            except GaveUpError:
                continue
        for variable in list(point):
            plainer = Point({each: value for each, value in point.items() if each is not variable})
            ends = (
                travel(each.firewall, _WALKER, plainer, outgoing=packets.is_outgoing).end
                for each in (self._before, self._after)
            )
            point = plainer if tuple(ends) == (before, after) else point
        return point

    def _description(self, old: Journey, new: Journey, point: Point) -> str:
        """Describe a change by the tests of the rules that led to each end."""
        reasons = Reasons({}, Budget(0))
        for journey in (old, new):
            for _, visit in journey.legs:
                decides = visit is journey.decisive or (visit.end and visit.end.target.name in ("DNAT", "REDIRECT"))
                while decides and visit.left_early:
                    reasons.hold(_WALKER, visit, visit.hits[-1]._replace(asked=()))
                    if not (inner := visit.hits[-1].inner):
                        break
                    visit = inner
        for version, journey in ((self._before, old), (self._after, new)):
            for visit, hit in (each for leg in journey.legs for each in leg.visit.all_hits()):
                if version.edited.get(visit.chain, 0) >> hit.position & 1:
                    reasons.hold(_WALKER, visit, hit._replace(asked=()))
        box: Box = {each: values for each, values in reasons.tests.items() if not isinstance(each, Unknown)}
        if point[the.FRAGMENT] != the.WHOLE:
            box[the.FRAGMENT] = one_of(the.LATER)
        return packets_text(box, self._family)


_UNCHANGED_IN_FILTER = (the.STATE, fields.TCP_FLAGS, the.MARK)
"""Unless a target writes them. raw and nat see another state."""
_ABSENT = {"PREROUTING": (the.OUT,), "INPUT": (the.OUT,), "FORWARD": (), "OUTPUT": (the.IN,)}
"""The interfaces that a rule sees otherwise than the packet's variables say. Elsewhere, either may be absent."""


def _twins(chain: ChainModel) -> dict[str, int]:
    """By text, the rules that decide every packet which passes their tests."""
    found: dict[str, int] = defaultdict(int)
    for position, (spec, body) in enumerate(zip(chain.specs, chain.bodies, strict=True)):
        if body.target.next is Next.END and not body.questions:
            found[spec] |= 1 << position
    return found


def _order(pair: tuple[Place, Place]) -> list[tuple[str, int]]:
    return [(place.chain.name, place.position) for place in reversed(pair)]


def _condition(point: Point, *journeys: Journey) -> str | None:
    """What the two ends depend on beside the packet itself."""
    firewalls = [journey.firewall for journey in journeys]
    if not any(
        the.CONTENTS in firewall.reads | firewall.written or the.ON_NFT in firewall.reads for firewall in firewalls
    ):
        return None
    tested = (variable for firewall in firewalls for variable in firewall.tables["filter"].tested)
    pinned = {variable: one_of(point[variable]) for variable in tested if variable is not the.ON_NFT}
    reasons = Reasons(pinned, Budget(10**9))
    for journey in journeys:
        journey.keep_from(partial(_among, with_approaches(journey.firewall.deciding())), reasons)
    reasons.finish()
    tests = [test for test in reasons.tests.items() if isinstance(test[0], Unknown) or test[0] is the.ON_NFT]
    # That a DNAT leads to another host goes without saying, and a match that must fail is only named.
    failing = [each.text for each, values in tests if isinstance(each, Unknown) and values == the.NO]
    named = list(dict.fromkeys(f"`{' '.join(text.split()[:2])}`" for text in failing if text.startswith("-m ")))
    rest = (
        test
        for test in tests
        if not (
            isinstance(test[0], Unknown)
            and test[1] == the.NO
            and (test[0].text.startswith("-m ") or test[0].text.endswith(IS_OWN))
        )
    )
    told = condition_text(rest)
    return (
        " and ".join(
            filter(None, [told, f"no {'other ' * ('`-m' in told)}{listed(named, 'or')} matches" * bool(named)])
        )
        or None
    )


def _among(rules: Rules, chain: ChainModel) -> int:
    return rules.get(chain, 0)
