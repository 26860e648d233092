"""What a rule can do, and to which packets.

Everything here errs one way: a region may hold packets that the rule ignores, never the reverse.
"""

import contextlib
import re
import sys
from collections.abc import Collection
from functools import lru_cache

from reorderd.rules.guard_names import PREFIX
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.arguments import Reader, Test, network
from reorderd.rules.meaning.delete_comparison import looks_of
from reorderd.rules.meaning.extensions import PROTOCOL_MATCHES, TARGETS, Flow, RuleState, writable_fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.hidden_effects import hidden_effect, is_blocklist
from reorderd.rules.meaning.named_state import ANY_NAME, Claim, claims_of, unknown_claim
from reorderd.rules.meaning.passive_rules import only_watches
from reorderd.rules.meaning.summary import Context, ListEntry, Meaning
from reorderd.rules.meaning.syntax import Clause, Part, Syntax
from reorderd.rules.meaning.values import Values, complement, intersection
from reorderd.rules.meaning.words import split_words
from reorderd.rules.model import OPAQUE_PREFIX, Family

__all__ = ["PIN_MARKER", "Context", "Interpreter", "Meaning", "interpret"]

PIN_MARKER = "reorderd:pin"
_NO_FIELDS: frozenset[Field] = frozenset()
_TRANSPORT_MATCHES = {*PROTOCOL_MATCHES.values(), "multiport"}
_LEADING_ADDRESS = re.compile(r"(-[sd]) ([0-9a-f.:]+/[0-9]+)( .*)", re.DOTALL)
_MOST_LIKES = 256
_REJECT_ALIASES = {
    "port-unreach": "port-unreachable", "net-unreach": "net-unreachable", "host-unreach": "host-unreachable",
    "proto-unreach": "proto-unreachable", "addr-unreach": "addr-unreachable", "net-prohib": "net-prohibited",
    "host-prohib": "host-prohibited", "admin-prohib": "admin-prohibited", "tcp-rst": "tcp-reset",
}  # fmt: skip


def interpret(spec: str, context: Context) -> Meaning:
    if spec.startswith(OPAQUE_PREFIX):
        reason = "a kernel expression that its text does not show"
        return Meaning(spec, unknown=reason, pinned=f"it holds {reason}", claims=(Claim(ANY_NAME, (spec,)),))
    syntax = Syntax(split_words(spec))
    meaning = Meaning(spec, syntax.target_name, comments=tuple(syntax.comments))
    meaning.unknown = syntax.unknown or None
    _read_target(meaning, syntax, context)
    _read_tests(meaning, syntax, context)
    if meaning.unknown:
        meaning.writes |= _writable(context.family, context.table, unknown=True)
        meaning.claims = (unknown_claim(syntax, spec),)
    elif meaning.stateful:
        meaning.claims = claims_of(syntax, spec)
    if meaning.flow is Flow.CONTINUE and not meaning.unknown and only_watches(syntax):
        meaning.only_watches = True
        meaning.only_counts = not (meaning.target or meaning.stateful or any(map(hidden_effect, syntax.matches)))
    if context.family == "ipv6":
        _read_fragments(meaning, syntax, context.table)
    if context.undoing:
        meaning.claims, meaning.on_fragments = (), None
    else:
        meaning.looks = looks_of(syntax, context.family)
    if meaning.keeps_state or meaning.hidden_effect or context.preserve_accounting:
        meaning.verdict = None
    if any(PIN_MARKER in comment for comment in meaning.comments):
        meaning.pinned = f"its comment holds {PIN_MARKER}"
    elif meaning.target in context.owners:
        meaning.pinned = f"it jumps into a chain of {context.owners[meaning.target]}"
    else:
        meaning.pinned = context.pins.get(spec)
    return meaning


_writable = lru_cache(writable_fields)


def _read_target(meaning: Meaning, syntax: Syntax, context: Context) -> None:
    name = syntax.target_name
    if name in context.chains or syntax.goto:
        meaning.flow = Flow.GOTO if syntax.goto else Flow.JUMP
        meaning.writes = _writable(context.family, context.table, unknown=False)
        if name in TARGETS:  # The back ends disagree on whether the chain or the extension wins.
            meaning.unknown = f"-j {name}, both a chain and a target"
    elif not name:
        meaning.flow = Flow.CONTINUE
    elif name not in TARGETS:
        meaning.unknown = syntax.unknown if syntax.unknown_is_match else f"-j {name}"
    else:
        extension = TARGETS[name]
        meaning.flow = extension.flow or Flow.UNKNOWN
        meaning.writes = frozenset(extension.writes) if extension.writes else _NO_FIELDS
        if syntax.target and extension.state is not RuleState.NONE:
            meaning.stateful = (syntax.target,)
        if syntax.target and meaning.flow in (Flow.VERDICT, Flow.RETURN):
            meaning.verdict = _verdict(syntax.target)


def _verdict(target: Part) -> str:
    if target.name != "REJECT":
        return target.name
    reply = (target.argument("reject-with") or "port-unreachable").lower()
    reply = reply.removeprefix("icmp-").removeprefix("icmp6-")
    return f"REJECT with {_REJECT_ALIASES.get(reply, reply)}"


def _read_tests(meaning: Meaning, syntax: Syntax, context: Context) -> None:
    family = context.family
    for clause in syntax.header.clauses:
        if clause.option.reader:
            _narrow(meaning, clause, clause.option.reader, family)
    # A stray option may belong to any match before it, and make that one stateful.
    trusted = not syntax.unknown or syntax.unknown_is_match or meaning.flow is Flow.UNKNOWN
    first = not meaning.unread and fields.FRAGMENT not in meaning.region
    for part in syntax.matches:
        if part.extension.state is not RuleState.NONE or any(clause.option.acts for clause in part.clauses):
            # It acts on every packet that got this far, whatever the later matches say.
            trusted = False
            meaning.stateful += (part,)
            meaning.writes |= frozenset(part.extension.writes)
        elif (
            (effect := hidden_effect(part))
            and (context.set_counters_tested or not is_blocklist(part, syntax))
            and not context.undoing
        ):
            trusted = False
            meaning.hidden_effect = meaning.hidden_effect or effect
            meaning.unmodelled += (f"-m {part.name}",)
        elif trusted and part.name != "comment":
            if not meaning.transport_match and part.name in _TRANSPORT_MATCHES:
                meaning.transport_match, meaning.reads_transport_first = sys.intern(part.name), first
            first = False
            _read_match(meaning, part, family)
    meaning.unconditional = not (
        meaning.region or meaning.either_port or meaning.unread or meaning.unmodelled or meaning.keeps_state
    )


def _read_fragments(meaning: Meaning, syntax: Syntax, table: str) -> None:
    """Note what the rule does to a later IPv6 fragment that starts with an extension header.

    Legacy drops it if the rule has `-p`, and the addresses and interfaces fit. A file may be loaded on either back end.
    """
    if table != "raw" and any(part.name in ("conntrack", "state") for part in syntax.matches):
        return  # While this rule stands, packets are reassembled first.
    meaning.meets_fragments = True
    if (protocol := syntax.header.argument("protocol")) is not None:
        tests = tuple(
            (clause.option.reader, clause.argument, clause.negated)
            for clause in syntax.header.clauses
            if clause.option.reader and clause.option.name != "protocol"
        )
        meaning.on_fragments = _fragment_rule(tests, protocol.lower() not in ("all", "ip", "0"))


@lru_cache(4096)
def _fragment_rule(tests: tuple[tuple[Reader, str, bool], ...], only_drops: bool) -> Meaning:
    """Return the rule that such a fragment meets. With `-p all`, nft applies the rule's own target instead."""
    rule = Meaning("", "DROP", Flow.VERDICT, verdict="DROP" if only_drops else None)
    for reader, argument, negated in tests:
        if test := _test(reader, "ipv6", argument, negated):
            _intersect(rule, *test)
    return rule


def _read_match(meaning: Meaning, part: Part, family: Family) -> None:
    modelled = bool(part.clauses) or part.name in fields.PROTOCOLS
    for clause in part.clauses:
        if clause.option.reader and not _is_unreliable(clause, part):
            _narrow(meaning, clause, clause.option.reader, family)
        else:
            modelled = False
    if not modelled:
        meaning.unmodelled += (f"-m {part.name}",)


def _is_unreliable(clause: Clause, part: Part) -> bool:
    if clause.option.name == "gid-owner":  # With --suppl-groups a packet has several groups at once.
        return part.argument("suppl-groups") is not None
    # iptables-nft 1.8.9 makes `! --sport a ! --dport b` one test, which passes if either port differs.
    ports = ("sport", "dport")
    return (
        clause.negated
        and clause.option.name in ports
        and sum(other.negated and other.option.name in ports for other in part.clauses) == 2
    )


def _narrow(meaning: Meaning, clause: Clause, reader: Reader, family: Family) -> None:
    test = _test(reader, family, clause.argument, clause.negated)
    if test is None:
        meaning.unread += (f"{'! ' * clause.negated}--{clause.option.name} {clause.argument}",)
    elif clause.option.name != "ports":
        _intersect(meaning, *test)
    elif clause.negated:
        _intersect(meaning, fields.SOURCE_PORT, test[1])
        _intersect(meaning, fields.DESTINATION_PORT, test[1])
    else:
        meaning.either_port = test[1]


def _intersect(meaning: Meaning, tested: Field, values: Values) -> None:
    if values == Values(((0, tested.largest),)):
        return
    if tested in meaning.region:
        values = intersection(meaning.region[tested], values)
    if values.ranges:
        meaning.region[tested] = values
    else:
        meaning.unread += (f"contradictory tests of {tested.name}",)


@lru_cache(1024)
def _test(reader: Reader, family: Family, argument: str, negated: bool) -> Test | None:
    """Read an option. Return None if unsure, or if nothing passes it or its negation: the back ends differ there."""
    try:
        tested, values = reader(family, argument)
    except (KeyError, ValueError):
        return None
    if negated and values.ranges:
        values = complement(values, tested.largest)
    return (tested, values) if values.ranges else None


class Interpreter:
    """`interpret` for a table that changes little: a rule that is still there keeps its Meaning object."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self._known: dict[str, Meaning] = {}
        self._likes: dict[tuple[str, str], Meaning | None] = {}
        """For the words around a leading address, a rule in which nothing else depends on that address."""
        self._most_rules = 0

    def __call__(self, spec: str) -> Meaning:
        meaning = self._known.get(spec)
        if meaning is None:
            meaning = self._known[spec] = self._read(spec)
        return meaning

    def _read(self, spec: str) -> Meaning:
        """Interpret a new rule. The rules of a list differ in one address, so their other words are read only once."""
        found, family = _LEADING_ADDRESS.match(spec), self.context.family
        if not found or spec in self.context.pins:
            return interpret(spec, self.context)
        flag, address, rest = found.groups()
        tested = (fields.SOURCE if flag == "-s" else fields.DESTINATION)[family]
        if like := self._likes.get((flag, rest)):
            with contextlib.suppress(ValueError):
                values = network(family, address, tested.largest)
                if values.ranges != ((0, tested.largest),):
                    return ListEntry.like(like, spec, tested, *values.ranges[0])
        meaning = interpret(spec, self.context)
        is_plain = tested in meaning.region and not (meaning.keeps_state or meaning.on_fragments or meaning.unread)
        if is_plain and (flag, rest) not in self._likes and len(self._likes) < _MOST_LIKES and PREFIX not in rest:
            alone = interpret(rest, self.context)
            self._likes[flag, rest] = None if tested in alone.region or alone.unread else meaning
        return meaning

    def follow(self, context: Context) -> None:
        """Take on the same table's new set of chains."""
        if context is self.context:  # As for each chain of a check, where comparing all chains would be quadratic.
            return
        owners = set(self.context.owners.items()) ^ set(context.owners.items())
        changed = (self.context.chains ^ context.chains) | {chain for chain, _ in owners}
        if (context.set_counters_tested, context.pins) != (self.context.set_counters_tested, self.context.pins):
            self._known = {}
        elif changed:
            self._known = {spec: known for spec, known in self._known.items() if known.target not in changed}
        self.context, self._likes = context, {}

    def keep_only(self, chains: Collection[list[Meaning]]) -> None:
        """Forget deleted rules, once they are worth a pass. A list that was flushed is likely to come back."""
        self._most_rules = max(self._most_rules, sum(map(len, chains)))
        if len(self._known) > self._most_rules * 1.25 + 64:
            self._most_rules = 0
            self._known = {meaning.spec: meaning for chain in chains for meaning in chain}
