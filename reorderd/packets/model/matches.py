"""Exactly which packets a rule matches.

The reordering may overestimate them. Here that would be a false alarm, since a rule that seems wider than it is
seems to hide later ones. So whatever is not modelled exactly becomes a *question*, which may have either answer.
"""

from dataclasses import dataclass, field
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.values import Values, between, fitting, one_of, outside
from reorderd.packets.model.variables import Test
from reorderd.rules.meaning import arguments, fields
from reorderd.rules.meaning.arguments import Reader
from reorderd.rules.meaning.extensions import RuleState
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.syntax import Clause, Part, Syntax
from reorderd.rules.model import Family


class Answering(Enum):
    """When the same question gets the same answer."""

    BY_PACKET = "as long as the packet is not rewritten"
    BY_MOMENT = "nearly always, but it can change between two rules, as an ipset or the time can"
    BY_RULE = "never for certain: each rule keeps its own state, or is not understood"
    NEARLY_ALWAYS_YES = "unless memory runs out, as `recent --set`"


class Question(NamedTuple):
    text: str
    answering: Answering
    expected: bool = True
    """The answer with which the rule matches."""
    ipset: str = ""
    """For a plain lookup: the set's name and its flags."""


@dataclass(slots=True)
class Match:
    """A rule matches if all of its tests pass, one test of each choice passes, and each question gets its answer."""

    tests: list[Test] = field(default_factory=list)
    choices: list[tuple[Test, ...]] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)
    writes: set[Field] = field(default_factory=set)
    """What a match may rewrite, even where the rule then fails."""


_BY_MOMENT = {
    "set",
    "time",
    "socket",
    "cpu",
    "osf",
    "ipvs",
    "connlabel",
    "connbytes",
    "helper",
    "conntrack",
    "rpfilter",
}
_FAILING_FRAGMENTS = {"tcp", "udp", "udplite", "sctp", "dccp", "multiport", "icmp", "icmp6", "esp", "ipcomp", "mh"}
_NFT_READS = {
    "sport": the.READ_TO_SOURCE_PORT,
    "dport": the.READ_TO_PORTS,
    "tcp-flags": the.READ_TO_FLAGS,
    "syn": the.READ_TO_FLAGS,
}
_OWN_FIELDS = {fields.PROTOCOL: the.PROTOCOL, fields.MAC: the.MAC}
_ORIGINALS: dict[str, Reader] = {
    "ctproto": arguments.protocol,
    "ctorigsrc": arguments.networks(fields.SOURCE),
    "ctorigdst": arguments.networks(fields.DESTINATION),
    "ctorigsrcport": arguments.port_range(fields.SOURCE_PORT, arguments.decimal),
    "ctorigdstport": arguments.port_range(fields.DESTINATION_PORT, arguments.decimal),
}


def read_match(syntax: Syntax, family: Family) -> Match:
    match = Match()
    for clause in syntax.header.clauses:
        if clause.option.name == "fragment":
            later = between(the.LATER, the.READ_TO_FLAGS)
            match.tests.append((the.FRAGMENT, one_of(the.WHOLE) if clause.negated else later))
        elif clause.option.reader:  # A host name may be resolved anew for each rule.
            _add(match, clause, "", _test_of(clause, family), Answering.BY_MOMENT)
        elif clause.option.name in ("ipv4", "ipv6") and clause.option.name != family:
            match.questions.append(Question("a rule for the other family", Answering.BY_RULE))
    for part in syntax.matches:
        if part.name != "comment":
            _read_part(match, part, family)
    match.tests = [test for test in match.tests if outside(test[1], the.kind_of(test[0]).largest)]
    return match


def _read_part(match: Match, part: Part, family: Family) -> None:
    options = {clause.option.name: clause for clause in part.clauses}
    if part.extension.state is not RuleState.NONE or any(clause.option.acts for clause in part.clauses):
        always = part.name == "recent" and "set" in options and not options["set"].negated
        match.questions.append(Question(_text(part), Answering.NEARLY_ALWAYS_YES if always else Answering.BY_RULE))
        match.writes.update(part.extension.writes)
    elif part.name in ("state", "conntrack"):
        _read_conntrack(match, part, family)
    elif part.name == "addrtype" and (tests := _address_types(part, family)):
        match.tests += tests
    elif part.name == "set" and (lookup := options.get("match-set")) and "return-nomatch" not in options:
        text = f"-m set --match-set {lookup.argument}"
        match.questions.append(Question(text, Answering.BY_MOMENT, not lookup.negated, lookup.argument))
    elif _is_modelled(part, options):
        _read_tests(match, part, options, family)
    else:
        match.questions.append(
            Question(_text(part), Answering.BY_MOMENT if part.name in _BY_MOMENT else Answering.BY_PACKET)
        )


def _is_modelled(part: Part, options: dict[str, Clause]) -> bool:
    if part.name == "physdev":  # A negated name passes or fails by how the packet was bridged.
        return not any(clause.negated and clause.argument for clause in part.clauses)
    if part.name == "owner":
        return "suppl-groups" not in options
    return part.name in _FAILING_FRAGMENTS or (bool(options) and all(clause.option.reader for clause in part.clauses))


def _read_tests(match: Match, part: Part, options: dict[str, Clause], family: Family) -> None:
    tests = {name: _test_of(clause, family) for name, clause in options.items()}
    if part.name in _FAILING_FRAGMENTS:
        match.tests.append((the.FRAGMENT, _fragments_passing(part, tests)))
    if part.name == "connmark":
        match.tests.append((the.STATE, the.TRACKED))
    ports = [test for name in ("sport", "dport") if (test := tests.get(name)) and options[name].negated]
    if part.name in ("tcp", "udp") and [values.size for _, values in ports] == [65535, 65535]:
        # iptables-nft makes one test of two negated single ports, which passes if either differs.
        match.choices += [tuple(ports), *((test, (the.ON_NFT, the.YES)) for test in ports)]
        del tests["sport"], tests["dport"]
    for name, test in tests.items():
        if name == "ports" and test:
            either = (the.SOURCE_PORT, test[1]), test
            if options[name].negated:
                match.tests += either
            else:
                match.choices.append(either)
        else:
            _add(match, options[name], part.name, test, Answering.BY_PACKET)


def _fragments_passing(part: Part, tests: dict[str, Test | None]) -> Values:
    """Return the values of FRAGMENT with which a match that reads the transport header can pass.

    iptables-nft turns `tcp` and `udp` into plain comparisons, unless they test nothing, or a TCP option.
    """
    if part.name in ("tcp", "udp") and tests.keys() <= _NFT_READS.keys():
        if None in tests.values():
            return between(the.WHOLE, the.READ_TO_FLAGS)  # Its question stands for this too.
        real = [name for name, test in tests.items() if test and outside(test[1], the.kind_of(test[0]).largest)]
        if real:
            return one_of(the.WHOLE, *range(max(map(_NFT_READS.__getitem__, real)), the.READ_TO_FLAGS + 1))
    return one_of(the.WHOLE)


def _read_conntrack(match: Match, part: Part, family: Family) -> None:
    """Add the tests of a `state` or `conntrack` match.

    Without a connection, only the state is tested, and a match that does not test it fails.
    """
    state = next((clause for clause in part.clauses if clause.option.name in ("state", "ctstate")), None)
    others = [clause for clause in part.clauses if clause is not state]
    tests = [_original(clause, family) for clause in others]
    if not state:
        match.tests.append((the.STATE, the.TRACKED))
    elif not _read_states(match, state):
        match.questions.append(Question(_text(part), Answering.BY_PACKET))
    if None in tests:
        match.questions.append(Question(_text(part), Answering.BY_MOMENT))
    else:
        match.choices += [(test, (the.STATE, the.NOT_TRACKED)) for test in tests if test]


def _read_states(match: Match, clause: Clause) -> bool:
    names = set(clause.argument.upper().split(","))
    translations = [flag for name, flag in (("SNAT", the.SNATED), ("DNAT", the.DNATED)) if name in names]
    listed = [number for number, name in enumerate(the.STATES) if (name in names) != clause.negated]
    if not names <= {*the.STATES, "SNAT", "DNAT"} or (clause.negated and not listed):
        return False
    state: list[Test] = [(the.STATE, one_of(*listed))] if listed else []
    if clause.negated or not translations:
        match.tests += state
        match.choices += [((flag, the.NO), (the.STATE, the.NOT_TRACKED)) for flag in translations]
    else:
        match.choices += [(*state, (the.STATE, the.TRACKED)), (*state, *((flag, the.YES) for flag in translations))]
    return True


def _original(clause: Clause, family: Family) -> Test | None:
    reader = _ORIGINALS.get(clause.option.name)
    test = _read(reader, family, clause.argument, clause.negated) if reader else None
    return (the.ORIGINAL[the.kind_of(test[0])], test[1]) if test else None


def _address_types(part: Part, family: Family) -> list[Test]:
    """Return addrtype's tests, or none if they are not exact: in IPv6 a LOCAL address is UNICAST too."""
    tests: list[Test] = []
    known = set(the.ADDRESS_TYPES if family == "ipv4" else ("LOCAL", "MULTICAST"))
    for clause in part.clauses:
        side = {"src-type": the.SOURCE_TYPE, "dst-type": the.DESTINATION_TYPE}.get(clause.option.name)
        names = set(clause.argument.upper().split(","))
        listed = [number for number, name in enumerate(the.ADDRESS_TYPES) if (name in names) != clause.negated]
        if not (side and listed and names <= known) or (family == "ipv6" and len(names) > 1):
            return []
        tests.append((side, one_of(*listed)))
    return tests


def _add(match: Match, clause: Clause, name: str, test: Test | None, answering: Answering) -> None:
    if test:
        match.tests.append(test)
    else:
        match.questions.append(Question(f"-m {name} " * bool(name) + _clause_text(clause), answering))


def _test_of(clause: Clause, family: Family) -> Test | None:
    reader = clause.option.reader
    return _read(reader, family, clause.argument, clause.negated) if reader else None


@lru_cache(4096)
def _read(reader: Reader, family: Family, argument: str, negated: bool) -> Test | None:
    """Read one option's test, or return None if it is not sure.

    None also for a test that nothing passes, and for its negation, since the back ends differ on those.
    """
    try:
        tested, read = reader(family, argument)
    except (KeyError, ValueError):
        return None
    if not read.ranges:
        return None
    values, (low, high) = Values(read.ranges), read.ranges[0]
    if read.patterns or tested in (the.MARK, the.CONNMARK):
        bits, mask = read.patterns[0] if read.patterns else (low, tested.largest ^ (high - low))
        unlike = Values(((0, tested.largest),), unlike=((bits, mask),))
        return None if negated and not mask else (tested, unlike if negated else fitting(bits, mask, tested.largest))
    if tested is fields.PROTOCOL and low != high and not negated:  # `-p all`
        return the.PROTOCOL, between(0, the.HIDDEN_PROTOCOL)
    if negated and not outside(values, tested.largest):
        return None
    own = the.ICMP[family] if tested is fields.ICMP else _OWN_FIELDS.get(tested, tested)
    return own, outside(values, tested.largest)[0] if negated else values


def _clause_text(clause: Clause) -> str:
    return f"{'! ' * clause.negated}--{clause.option.name} {clause.argument}".rstrip()


def _text(part: Part) -> str:
    return " ".join([f"-m {part.name}", *map(_clause_text, part.clauses)])
