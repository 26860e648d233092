"""Whether a rule's bytes bear out all that its Meaning claims.

The comparison starts from the Meaning. So a field that nothing here can read makes a rule opaque, never trusted.
"""

import struct
from collections.abc import Callable
from functools import lru_cache

from reorderd.kernel.audit.decoded_rule import DecodedRule, Effect, Step, UnfamiliarError
from reorderd.kernel.audit.reprint import TRANSPORT_MATCHES, in_running_order, with_whole_header
from reorderd.kernel.texts import Audited
from reorderd.rules.meaning.extensions import CALLS, Flow
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import PIN_MARKER, Context, Meaning, interpret
from reorderd.rules.meaning.values import Values, common_value, complement, intersection
from reorderd.rules.model import OPAQUE_PREFIX, Family, Table

_PLAIN_TARGETS = ("", "ACCEPT", "DROP", "RETURN", "REJECT")
_PRINTED_AS = {"CT": "NOTRACK"}


def audit(spec: str, table: Table, decode: Callable[[], DecodedRule]) -> Audited:
    """Hold `spec`, which iptables has printed, against the rule that `decode` reads from the bytes."""
    try:
        decoded = decode()
    except (UnfamiliarError, struct.error, LookupError, ValueError):  # The last three: data of another layout.
        return Audited(OPAQUE_PREFIX + spec, complete=False)
    context = _context(table.family, table.name, decoded.target if decoded.calls_chain else None)
    text = with_whole_header(spec, decoded) if decoded.unprinted else spec
    if not _is_merged_across_an_effect(decoded) and _confirms(decoded, meaning := interpret(text, context)):
        return Audited(text, _is_complete(decoded, meaning))
    if any(step.name in TRANSPORT_MATCHES for step in decoded.steps):
        reprinted = in_running_order(text, decoded)
        if reprinted is not None and _confirms(decoded, interpret(reprinted, context)):
            return Audited(reprinted, complete=False)
    return Audited(OPAQUE_PREFIX + spec, complete=False)


@lru_cache(256)
def _context(family: Family, table: str, called: str | None) -> Context:
    return Context(family, table, frozenset([called] if called else []), set_counters_tested=True)


def _is_merged_across_an_effect(decoded: DecodedRule) -> bool:
    seen_transport = acted = False
    for step in decoded.steps:
        if step.name in TRANSPORT_MATCHES:
            if acted and step.native:
                return True
            seen_transport = True
        acted |= seen_transport and step.effect is not Effect.NONE
    return False


def _confirms(decoded: DecodedRule, meaning: Meaning) -> bool:
    pinned = not any(PIN_MARKER in comment for comment in decoded.comments) or bool(meaning.pinned)
    return (
        pinned and _same_target(decoded, meaning) and _same_effects(decoded, meaning) and _same_tests(decoded, meaning)
    )


def _same_target(decoded: DecodedRule, meaning: Meaning) -> bool:
    if decoded.calls_chain:
        return meaning.target == decoded.target and meaning.flow is (Flow.GOTO if decoded.goto else Flow.JUMP)
    if meaning.flow in CALLS or meaning.target not in (
        decoded.target,
        _PRINTED_AS.get(decoded.target),
    ):
        return False
    return decoded.reply is None or meaning.verdict in (None, f"REJECT with {decoded.reply}")


def _same_effects(decoded: DecodedRule, meaning: Meaning) -> bool:
    """Return True if the text shows every match, and takes none that acts for a pure one."""
    for step in decoded.steps:
        if step.name and not step.native and f"-m {step.name}" not in meaning.spec:
            return False
        if step.effect is Effect.STATE and not meaning.unknown:
            if all(part.name != step.name for part in meaning.stateful):
                return False
        elif step.effect is Effect.HIDDEN and not (meaning.hidden_effect or meaning.keeps_state):
            return False
    return True


def _same_tests(decoded: DecodedRule, meaning: Meaning) -> bool:
    region, either_ports = _evidence(decoded.steps)
    if _is_exact(meaning):
        if region.keys() != meaning.region.keys() or any(step.tests_more for step in decoded.steps):
            return False
        if bool(either_ports) != bool(meaning.either_port):
            return False
        if not all(_within(meaning.region[tested], values, tested.largest) for tested, values in region.items()):
            return False
    if meaning.either_port and meaning.either_port not in either_ports:
        return False
    return all(
        tested in region and _within(region[tested], values, tested.largest)
        for tested, values in meaning.region.items()
    )


def _evidence(steps: list[Step]) -> tuple[dict[Field, Values], list[Values]]:
    """Return what the bytes test before anything acts."""
    region: dict[Field, Values] = {}
    either_ports = []
    for step in steps:
        if step.effect is not Effect.NONE:
            break
        for tested, values in step.tests:
            if tested in region:
                region[tested] = intersection(region[tested], values)
            elif values.patterns or values.ranges != ((0, tested.largest),):
                region[tested] = values
        if step.either_port:
            either_ports.append(step.either_port)
    return region, either_ports


def _within(inner: Values, outer: Values, largest: int) -> bool:
    if inner == outer or not inner.ranges:
        return True
    if common_value(inner, complement(Values(outer.ranges), largest)) is not None:
        return False
    if not outer.patterns:
        return True
    if len(inner.ranges) == 1 and inner.ranges[0][0] == inner.ranges[0][1]:
        return outer.holds(inner.ranges[0][0])
    return bool(inner.patterns) and all(
        any(not other_mask & ~mask and bits & other_mask == other_bits for other_bits, other_mask in outer.patterns)
        for bits, mask in inner.patterns
    )


def _is_exact(meaning: Meaning) -> bool:
    """Return True if the text claims to give all of the rule's tests."""
    return not (meaning.unread or meaning.unmodelled or meaning.keeps_state or meaning.hidden_effect)


def _is_complete(decoded: DecodedRule, meaning: Meaning) -> bool:
    plain_target = decoded.calls_chain or decoded.target in _PLAIN_TARGETS
    return plain_target and _is_exact(meaning) and tuple(decoded.comments) == meaning.comments
