"""What a rule does by its bytes alone, in terms that can be held against its Meaning."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.values import Values, complement, of_mask, of_ranges

Test = tuple[Field, Values]


class UnfamiliarError(Exception):
    """The bytes hold something that no text of iptables expresses."""


class Effect(Enum):
    NONE = "only tests"
    HIDDEN = "may count or drop a packet that the rule does not match"
    STATE = "keeps state, or may do anything"


class Step(NamedTuple):
    """One match, or one test of the header."""

    name: str = ""
    """The match that iptables prints for it. Empty for the header."""
    tests: tuple[Test, ...] = ()
    either_port: Values | None = None
    tests_more: bool = False
    """It also tests something that has no field."""
    effect: Effect = Effect.NONE
    native: bool = False
    """Made of nf_tables expressions, which iptables sorts into matches when it prints them."""
    options: str | None = None
    """Of tcp and udp: the words that say exactly this, if there are any."""


@dataclass(slots=True)
class DecodedRule:
    steps: list[Step] = field(default_factory=list)
    """In the order in which they run."""
    target: str = ""
    calls_chain: bool = False
    goto: bool = False
    reply: str | None = None
    """Of REJECT."""
    comments: list[str] = field(default_factory=list)
    unprinted: dict[str, str] = field(default_factory=dict)
    """Options of the header that iptables may leave out although they matter, and their words."""


def tested(subject: Field, values: Values, negated: object) -> Test:
    return subject, complement(values, subject.largest) if negated else values


def span(subject: Field, low: int, high: int, negated: object = False) -> Test:
    return tested(subject, of_ranges([(low, min(high, subject.largest))]), negated)


def masked(subject: Field, bits: int, mask: int, negated: object = False) -> Test:
    return tested(subject, of_mask(bits, mask, subject.largest), negated)


def named(subject: Field, compared: bytes, negated: object) -> Test:
    """Make the test for an interface whose name, with its NUL and padding, starts with these bytes."""
    name, end, padding = compared.partition(b"\0")
    if any(padding) or len(name) >= fields.INTERFACE_BYTES:
        raise UnfamiliarError
    low = fields.interface_number(name)
    return span(subject, low, low if end else fields.interface_number(name, b"\xff"), negated)


def under_mask(name: bytes, mask: bytes) -> bytes:
    """Return the part of an interface's name that xtables compares. Past its NUL, a name may hold anything."""
    length = len(mask.rstrip(b"\0"))
    if mask[:length] != b"\xff" * length or 0 in name[: max(length - 1, 0)]:
        raise UnfamiliarError
    return name[:length]
