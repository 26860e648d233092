"""For the independent check: what one guard passes, and whether that is enough for a rule behind it."""

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.pairs import example_packet
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.values import Values, common_value, complement
from reorderd.rules.meaning.words import split_words

_HEADER = {*fields.SOURCE.values(), *fields.DESTINATION.values(), fields.IN_INTERFACE, fields.OUT_INTERFACE}
_PORTS = {"sport": fields.SOURCE_PORT, "dport": fields.DESTINATION_PORT}
_OPTIONS = {
    "tcp": _PORTS,
    "udp": _PORTS,
    "multiport": {"sports": fields.SOURCE_PORT, "dports": fields.DESTINATION_PORT},
    "owner": {"uid-owner": fields.UID},
}
_TESTABLE = {*_HEADER, fields.PROTOCOL, *_PORTS.values(), fields.UID}
_LEAVING = (Flow.VERDICT, Flow.ACTION, Flow.RETURN, Flow.GOTO)


def _may_be_skipped(rule: Meaning) -> bool:
    """Return True if the rule has `-4` or `-6`, so that the other family's loader silently leaves it out."""
    return any(clause.option.name in ("ipv4", "ipv6") for clause in Syntax(split_words(rule.spec)).header.clauses)


def _loads_as_several(rule: Meaning) -> bool:
    """Return True for `-s a,b`. iptables makes a rule of each address, so a packet could enter a chain twice."""
    clauses = Syntax(split_words(rule.spec)).header.clauses if "," in rule.spec else ()
    return any(clause.option.name in ("source", "destination") and "," in clause.argument for clause in clauses)


def is_plain_guard(rule: Meaning) -> bool:
    """Return True if the rule passes exactly the packets of its region, and does nothing else."""
    if rule.keeps_state or rule.hidden_effect or rule.pinned or rule.unread or rule.unmodelled or rule.either_port:
        return False
    if not rule.region.keys() <= _TESTABLE or any(values.patterns for values in rule.region.values()):
        return False
    if (rule.on_fragments and fields.PROTOCOL not in rule.region) or _may_be_skipped(rule) or _loads_as_several(rule):
        return False
    for part in Syntax(split_words(rule.spec)).matches:
        if part.name in _OPTIONS:
            # A port match turns fragments away, which is harmless only to rules that test a port themselves.
            tested = [_OPTIONS[part.name].get(clause.option.name) for clause in part.clauses]
            if not tested or not all(field in rule.region for field in tested):
                return False
        elif part.name not in ("iprange", "comment"):
            return False
    return True


def takes_every_packet(rule: Meaning) -> bool:
    """Return True for a catch-all. It may have no match: even connmark with mask 0 fails without a connection."""
    if not rule.unconditional or rule.flow not in _LEAVING or rule.on_fragments or _may_be_skipped(rule):
        return False
    return all(part.name == "comment" for part in Syntax(split_words(rule.spec)).matches)


def reach_of(rule: Meaning) -> dict[Field, Values]:
    """Return the rule's region, widened to the IPv6 fragments that its `-p` drops before any match runs."""
    if rule.on_fragments is None:
        return rule.region
    return {field: values for field, values in rule.region.items() if field not in _HEADER} | rule.on_fragments.region


class PlainGuard:
    """The packets that a guard passes. `is_plain_guard` must hold for its rule."""

    def __init__(self, rule: Meaning) -> None:
        self.rule = rule
        self._refused = {field: complement(values, field.largest) for field, values in rule.region.items()}
        parts = Syntax(split_words(rule.spec)).matches if rule.transport_match else ()
        self._has_multiport = any(part.name == "multiport" for part in parts)

    def _is_evidence(self, field: Field, rule: Meaning) -> bool:
        """Return False for a uid if the rule's IPv6 `-p` drops fragments of any uid that the guard lets by."""
        return field is not fields.UID or not rule.on_fragments or bool(self.rule.on_fragments)

    def objection_to(self, rule: Meaning, reach: dict[Field, Values]) -> tuple[str, str | None] | None:
        """Say why the rule may not stand behind this guard, if it may not, and perhaps give a packet that shows it."""
        if self._has_multiport and rule.transport_match != "multiport":
            return "has multiport, which turns away fragments that a rule behind it may match or drop", None
        for field, passed in self.rule.region.items():
            if field in rule.writes:
                return f"tests {field.name}, which a rule behind it may rewrite", None
            if not self._is_evidence(field, rule):
                return "turns away IPv6 fragments that the -p of a rule behind it drops on legacy", None
            wanted = reach.get(field)
            if wanted and passed.ranges[0][0] <= wanted.ranges[0][0] and wanted.ranges[-1][1] <= passed.ranges[0][1]:
                continue
            if wanted is None or common_value(wanted, self._refused[field]) is not None:
                meant = Meaning("", region=reach, either_port=rule.either_port)
                packet = example_packet(meant, Meaning("", region={field: self._refused[field]}))
                return f"is too narrow: it turns away a packet that a rule behind it would meet ({field.name})", packet
        return None

    def shares_packets_with(self, rule: Meaning) -> bool:
        reach = reach_of(rule)
        return all(
            field not in reach or common_value(passed, reach[field]) is not None or not self._is_evidence(field, rule)
            for field, passed in self.rule.region.items()
        )

    def drops_more_fragments_than(self, rules: list[Meaning]) -> bool:
        """Return True if the guard's `-p` drops IPv6 fragments on legacy that none of its rules would drop."""
        if self.rule.on_fragments is None:
            return False
        dropped = self.rule.on_fragments.region
        return all(
            _may_be_skipped(rule)
            for rule in rules
            if not rule.meets_fragments or (rule.on_fragments and rule.on_fragments.region == dropped)
        )
