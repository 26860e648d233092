"""One packet's way to its verdict. What the caller leaves open splits the answer into outcomes with conditions."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from ipaddress import ip_address
from itertools import combinations

from reorderd.errors import InputError
from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Copy, Formula, Header, Mixture
from reorderd.packets.model.journey import FILTER_CHAINS, Firewall, Journey, Router
from reorderd.packets.model.matches import Question
from reorderd.packets.model.searching import Budget, Reasons, search
from reorderd.packets.model.tables import Place, with_approaches
from reorderd.packets.model.targets import Next
from reorderd.packets.model.values import Values, between, one_of
from reorderd.packets.model.variables import Box, Point, Variable, kind_of, point_in
from reorderd.packets.model.walking import GaveUpError, Hit, Visit, Walker
from reorderd.packets.questions.answers import Packet, Step, Trace, TraceOutcome
from reorderd.packets.questions.flat import firewall_of
from reorderd.packets.questions.host import Host
from reorderd.packets.questions.wording import (
    ICMP_PROTOCOL,
    PROTOCOLS_WITH_PORTS,
    condition_text,
    outcome_at,
    packet_at,
    rule_at,
)
from reorderd.rules.meaning import arguments, fields
from reorderd.rules.meaning.fields import Field, interface_number
from reorderd.rules.meaning.values import of_ranges
from reorderd.rules.model import Family, Table
from reorderd.text import encode, shorten

_STEPS = 100_000
_MOST_CASES = 24
_CASES_SHOWN = 4
_EXTENSION_HEADERS = [["-m", name] for name in ("rt", "hbh", "dst", "frag", "srh")]
"""The traced packet has none, and these matches then fail whatever their options."""
_ALL_ONES = int(ip_address("255.255.255.255"))


@dataclass(frozen=True)
class Probe:
    """The packet to trace. What is None is unknown, or takes the default that the manual gives."""

    src: str
    dst: str
    proto: str | int
    sport: int | str | None = None
    dport: int | str | None = None
    incoming: str | None = None
    outgoing: str | None = None
    state: str = "NEW"
    chain: str | None = None
    tcp_flags: str | None = None
    icmp_type: str | int | None = None
    mark: int | str = 0

    @property
    def family(self) -> Family:
        return "ipv6" if ":" in self.src else "ipv4"


def trace(tables: Iterable[Table], probe: Probe, *, live: bool = False) -> Trace:
    """Follow one packet. With `live`, routes and ipsets are looked up in the running kernel. Nothing is sent."""
    box, notes = _given(probe), list[str]()
    tables = [table for table in tables if table.family == probe.family]
    firewall = firewall_of(probe.family, tables, notes).minding_all_writes()
    return _Tracer(firewall, probe, box, Host(probe.family) if live else None, notes).run()


def _one_address(family: Family, text: str) -> arguments.Test:
    """Read a whole address. Unlike iptables, it does not take 10.1 for 10.1.0.0."""
    return arguments.networks(the.SOURCE)(family, str(ip_address(text)))


def _given(probe: Probe) -> Box:
    family, box = probe.family, Box()

    def take(flag: str, text: object, field: Field, reader: arguments.Reader, kind: str) -> None:
        try:
            low, high = reader(family, str(text))[1].ranges[0]
            if ("," in str(text) and field is not fields.TCP_FLAGS) or (low != high and field is not the.ICMP[family]):
                raise ValueError(text)
        except (KeyError, ValueError, IndexError):
            raise InputError(f"--{flag} is `{shorten(str(text), 60)}`, but must be {kind}") from None
        box[field] = one_of(low)

    address = f"one {'IPv4' if family == 'ipv4' else 'IPv6'} address"
    take("src", probe.src, the.SOURCE[family], _one_address, "one IP address")
    take("dst", probe.dst, the.DESTINATION[family], _one_address, f"{address}, like --src")
    wanted = "ipv6-icmp" if (family, str(probe.proto).lower()) == ("ipv6", "icmp") else probe.proto
    take("proto", wanted, the.PROTOCOL, arguments.protocol, "one protocol, such as tcp, udp or 47")
    protocol = box[the.PROTOCOL].only
    for port, given in ((the.SOURCE_PORT, probe.sport), (the.DESTINATION_PORT, probe.dport)):
        if given is not None:
            if protocol not in PROTOCOLS_WITH_PORTS:
                raise InputError(f"--{port.name} needs a protocol that has ports, and {probe.proto} has none")
            take(port.name, given, port, arguments.port_range(port, arguments.decimal), "one port, from 0 to 65535")
    for interface, name in ((the.IN, probe.incoming), (the.OUT, probe.outgoing)):
        if name is not None:
            take(interface.name, name, interface, arguments.interface(interface), "one interface's name")
    if probe.state.upper() not in the.STATES:
        raise InputError(f"--state is `{shorten(probe.state, 60)}`, but must be one of {', '.join(the.STATES)}")
    state = the.STATES.index(probe.state.upper())
    flags = probe.tcp_flags or {the.NEW: "SYN", the.ESTABLISHED: "ACK"}.get(state)
    if flags:
        take(
            "tcp-flags",
            flags,
            fields.TCP_FLAGS,
            lambda family, text: arguments.tcp_flags(family, f"ALL {text}"),
            "a list such as SYN,ACK",
        )
    if probe.icmp_type is not None or (state == the.NEW and protocol == ICMP_PROTOCOL[family]):
        icmp_type = "echo-request" if probe.icmp_type is None else probe.icmp_type
        take("icmp-type", icmp_type, the.ICMP[family], arguments.icmp_type, "a type such as echo-request, 8 or 3/4")
    take("mark", probe.mark, the.MARK, arguments.mark(the.MARK), "one number")
    box |= {the.STATE: one_of(state), the.FRAGMENT: one_of(the.WHOLE), the.IS_REPLY: the.NO}
    return box | ({the.CONNMARK: the.NO} if state == the.NEW else {})


def router(host: Host, family: Family, given: Box) -> Router:
    """Route by the kernel's tables, going only by what is the same for all packets of the box `given`."""

    def route(header: Header) -> dict[Field, Formula]:
        destination, incoming = (_known(header, each, given) for each in (the.DESTINATION[family], the.IN))
        if destination is None or the.MULTICASTS[family].holds(destination):
            return {}
        source, mark = _known(header, the.SOURCE[family], given), _known(header, the.MARK, given)
        found = host.route(destination, source, the.IN.show(incoming) if incoming else "", mark or 0)
        is_rerouted = the.DESTINATION[family] in header.written
        writes: dict[Field, Formula] = (
            {the.FOR_THIS_HOST: bool(found and found.is_for_this_host)} if is_rerouted else {}
        )
        if (
            found
            and (the.OUT not in given or given[the.OUT].only is None)
            and not (incoming != 0 and found.is_for_this_host)
        ):
            writes[the.OUT] = interface_number(encode(found.interface))
        return writes

    return route


def _known(header: Header, field: Field, given: Box) -> int | None:
    formula = header.formula(field)
    variables = (
        [formula.variable]
        if isinstance(formula, Copy)
        else [each for each, _ in formula.parts]
        if isinstance(formula, Mixture)
        else []
    )
    return header.now[field] if all(each in given and given[each].only is not None for each in variables) else None


@dataclass
class _Ending:
    journey: Journey
    cases: list[Box] = field(default_factory=list)


class _Tracer:
    def __init__(self, firewall: Firewall, probe: Probe, box: Box, host: Host | None, notes: list[str]) -> None:
        self._firewall, self._family, self._box, self._host, self._notes = firewall, probe.family, box, host, notes
        self._chain = probe.chain.upper() if probe.chain else None
        if self._chain not in (None, *FILTER_CHAINS):
            raise InputError(f"--chain is `{shorten(str(probe.chain), 60)}`, but must be INPUT, FORWARD or OUTPUT")
        if (self._chain, True) in (("INPUT", the.OUT in box), ("OUTPUT", the.IN in box)):
            flag, kind = ("--out", "outgoing") if self._chain == "INPUT" else ("--in", "incoming")
            raise InputError(f"a packet in {self._chain} has no {kind} interface. Leave out {flag}, or change --chain")
        self._given = dict(box)
        self._is_outgoing = self._settle_direction()
        self._settle_destination()
        self._walker = Walker(oracle=self._answer)

    def _value(self, field: Field) -> int:
        return self._box[field].ranges[0][0]

    def _settle_direction(self) -> bool:
        box, source = self._box, self._value(the.SOURCE[self._family])
        back = self._host.route(source) if self._host else None
        is_own = the.LOOPBACKS[self._family].holds(source) or bool(back and back.type == the.LOCAL)
        is_outgoing = self._chain == "OUTPUT" or (
            not self._chain and the.IN not in box and (is_own or (the.OUT in box and not self._host))
        )
        box[the.SOURCE_TYPE] = one_of(the.LOCAL if is_own else the.UNICAST)
        if is_outgoing or the.IN in box:
            return is_outgoing
        if is_own or back:
            name = "lo" if is_own or not back else back.interface
            box[the.IN] = self._given[the.IN] = one_of(interface_number(encode(name)))
            self._notes.append(
                f"It is taken to come in on {name}, where the route to its source leads. --in names another."
            )
        else:
            box[the.IN] = the.NOT_LOOPBACK
        return False

    def _settle_destination(self) -> None:
        box, family, destination = self._box, self._family, self._value(the.DESTINATION[self._family])
        route = self._host.route(destination) if self._host else None
        is_broadcast = (family, destination) == ("ipv4", _ALL_ONES) or bool(route and route.type == the.BROADCAST)
        is_multicast, is_loopback = the.MULTICASTS[family].holds(destination), the.LOOPBACKS[family].holds(destination)
        box[the.DESTINATION_TYPE] = one_of(the.BROADCAST if is_broadcast else the.LOCAL)
        box[fields.PACKET_TYPE] = one_of(1 if is_broadcast else 2 if is_multicast else 0)
        is_own = (
            True
            if is_broadcast or is_multicast or is_loopback
            else bool(route and route.is_for_this_host)
            if self._host
            else None
        )
        is_forwarded = not self._is_outgoing and (self._chain == "FORWARD" or (not self._chain and the.OUT in box))
        self._must_forward = is_forwarded and the.FOR_THIS_HOST in self._firewall.written
        if self._must_forward:
            self._targets_are_elsewhere()
        if self._chain == "INPUT" or (is_forwarded and not self._must_forward):
            is_own = not is_forwarded
        elif self._is_outgoing and is_own is None:
            is_own = box.get(the.OUT) == one_of(the.LOOPBACK)
        if is_own is not None:
            box[the.FOR_THIS_HOST] = the.YES if is_own else the.NO
        box.setdefault(the.OUT, one_of(the.LOOPBACK) if is_loopback and self._is_outgoing else the.NOT_LOOPBACK)
        if self._host and not route and not is_own:
            self._notes.append(
                "The kernel has no route to its destination, so it drops the packet unless a DNAT applies."
            )

    def _targets_are_elsewhere(self) -> None:
        """Take every DNAT to lead to another host, since the packet is said to be forwarded."""
        targets = (target for table in self._firewall.tables.values() for target in table.targets)
        self._box |= {target.leads_here: the.NO for target in targets if target.leads_here}

    def _answer(self, question: Question, header: Header) -> bool | None:
        if question.text.split()[:2] in _EXTENSION_HEADERS:
            return False
        if not self._host or not question.ipset or the.SETS in header.written:
            return None
        name, _, sides = question.ipset.rpartition(" ")
        return self._host.is_in_set(name, sides.split(","), lambda field: _known(header, field, self._box))

    def _travel(self, point: Point) -> Journey:
        route = router(self._host, self._family, self._box) if self._host else None
        journey = Journey(self._firewall, self._walker, Header(point), route)
        return journey.leave(follow_loopback=not self._chain) if self._is_outgoing else journey.arrive()

    def run(self) -> Trace:
        endings: dict[Place, _Ending] = {}
        left = with_approaches(self._firewall.deciding())

        def attempt(point: Point, reasons: Reasons) -> bool:
            journey = self._travel(point)
            journey.keep_from(lambda chain: left.get(chain, 0), reasons)
            reasons.finish()
            ending = endings.setdefault(journey.end, _Ending(journey))
            ending.cases.append(reasons.box)
            if len(ending.cases) == _MOST_CASES:  # From here on, cases need not be told from this outcome.
                left[journey.end.chain] ^= 1 << journey.end.position
            return False

        complete = True
        try:
            search(self._box, attempt, Budget(_STEPS))
        except GaveUpError:
            complete = False
        forwarded = {end: each for end, each in endings.items() if each.journey.chain != "INPUT"}
        endings = forwarded if self._must_forward and forwarded else endings
        if {case.get(the.FOR_THIS_HOST) for each in endings.values() for case in each.cases} == {the.NO}:
            self._box[the.FOR_THIS_HOST] = the.NO  # Then it is no condition.
        is_certain = complete and len(endings) == 1
        is_exact = all(len(each.cases) < _MOST_CASES for each in endings.values())
        outcomes = [self._outcome(each, is_certain=is_certain, is_exact=is_exact) for each in endings.values()]
        self._note_limits([each.journey for each in endings.values()])
        return Trace(self._packet(), outcomes, complete, self._notes)

    def _packet(self) -> Packet:
        whole = packet_at(point_in(self._box), self._family, "FORWARD")
        given = {kind_of(variable).name for variable in self._given}
        packet = {name: value for name, value in whole.items() if name in given}
        return ({"chain": self._chain} if self._chain else {}) | packet

    def _note_limits(self, journeys: list[Journey]) -> None:
        if the.MARK in self._firewall.reads - self._firewall.written and not self._value(the.MARK):
            self._notes.append(
                "Rules test the mark, but none of these sets it. It is taken to be 0; --mark gives another."
            )
        if self._host and any(journey.chain == "FORWARD" for journey in journeys):
            incoming = self._box[the.IN].only
            if not self._host.forwards(the.IN.show(incoming) if incoming else ""):
                self._notes.append("Forwarding is turned off, so the kernel drops the packet before FORWARD.")

    def _outcome(self, ending: _Ending, *, is_certain: bool, is_exact: bool) -> TraceOutcome:
        at, journey = outcome_at(ending.journey.end), ending.journey
        cases = [condition_text(case.items()) for case in _merged(ending.cases, self._box)]
        condition = "; or ".join(cases[:_CASES_SHOWN]) + "; or in other cases" * (len(cases) > _CASES_SHOWN)
        condition = (condition or "no other outcome applies") + ", roughly" * (not is_exact)
        steps = tuple(step for hook, visit in journey.legs for step in self._steps(hook, visit, ending.cases[0]))
        return TraceOutcome(
            at.table, at.chain, at.number, at.line, at.rule, at.verdict, None if is_certain else condition, steps
        )

    def _steps(self, hook: str, visit: Visit, case: Box) -> Iterator[Step]:
        for count, hit in enumerate(visit.hits, 1):
            reasons = Reasons(case, Budget(0))
            reasons.hold(self._walker, visit, hit._replace(asked=()))
            after = visit.hits[count].header if count < len(visit.hits) else visit.header
            effect = self._effect(Place(visit.chain, hit.position), hit, after)
            yield _step(
                Place(visit.chain, hit.position), hook, len(visit.stack), effect, condition_text(reasons.tests.items())
            )
            yield from self._steps(hook, hit.inner, case) if hit.inner else ()
        if not visit.stack and visit.end and visit.end.is_policy:
            yield _step(visit.end, hook, 0, visit.end.target.name, "")

    def _effect(self, place: Place, hit: Hit, after: Header) -> str:
        target = place.target
        if hit.inner or target.next is Next.RETURN:
            return ""
        shown = (
            the.SOURCE[self._family],
            the.SOURCE_PORT,
            the.DESTINATION[self._family],
            the.DESTINATION_PORT,
            the.MARK,
            the.CONNMARK,
            the.STATE,
        )
        changed = [each for each in shown if after.written.get(each) != hit.header.written.get(each)]
        known = {each: _known(after, each, self._box) for each in changed}
        return ", ".join(f"{each.name} is now {each.show(value)}" for each, value in known.items() if value is not None)


def _step(place: Place, hook: str, depth: int, effect: str, condition: str) -> Step:
    at = rule_at(place)
    return Step(at.table, at.chain, at.number, at.line, at.rule, hook, depth, effect, condition or None)


def _merged(cases: list[Box], whole: Box) -> list[Box]:
    """Each case by what it asks beyond `whole`. Two that differ in one variable become one."""

    def every(variable: Variable) -> Values:
        return whole.get(variable) or between(0, kind_of(variable).largest)

    def beyond(case: Box) -> Box:
        return {variable: values for variable, values in case.items() if values != every(variable)}

    def joined(first: Box, second: Box) -> Box | None:
        differing = [each for each in first.keys() | second.keys() if first.get(each) != second.get(each)]
        if len(differing) != 1:
            return None if differing else first
        one, other = (case.get(differing[0]) or every(differing[0]) for case in (first, second))
        if one.mask or one.unlike or other.mask or other.unlike:
            return None
        return beyond(first | {differing[0]: Values(of_ranges(one.ranges + other.ranges).ranges)})

    left = list(map(beyond, cases[:_MOST_CASES]))
    while pair := next((pair for pair in combinations(left, 2) if joined(*pair) is not None), None):
        left[left.index(pair[0])] = joined(*pair) or {}
        del left[len(left) - 1 - left[::-1].index(pair[1])]
    return left
