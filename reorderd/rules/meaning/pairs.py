"""The definition of when two rules may change places, one pair at a time."""

from reorderd.rules.meaning.extensions import CALLS, Flow
from reorderd.rules.meaning.fields import ALL_FIELDS, DESTINATION_PORT, SOURCE_PORT, Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.lookalikes import are_lookalikes, why_alike
from reorderd.rules.meaning.named_state import ANY_NAME, Claim
from reorderd.rules.meaning.values import Values, common_value, intersection

Region = dict[Field, Values]


def commute(first: Meaning, second: Meaning) -> bool:
    return commute_for_packets(first, second) and not are_lookalikes(first, second)


def commute_for_packets(first: Meaning, second: Meaning) -> bool:
    """Return True if no packet fares differently after a swap, although a later `iptables -D` may."""
    return effects_commute(first, second) and not contested_name(first, second) and _fragments_commute(first, second)


def contested_name(first: Meaning, second: Meaning) -> Claim | None:
    """Return the named state, if any, that depends on which rule is loaded first, whatever packets they match."""
    for one in first.claims:
        for other in second.claims:
            if one.settings != other.settings and (one.name == other.name or ANY_NAME in (one.name, other.name)):
                return other if other.name == ANY_NAME else one
    return None


def _fragments_commute(first: Meaning, second: Meaning) -> bool:
    if not (first.meets_fragments and second.meets_fragments and (first.on_fragments or second.on_fragments)):
        return True
    return effects_commute(first.on_fragments or first, second.on_fragments or second)


def effects_commute(first: Meaning, second: Meaning) -> bool:
    """Return True if the two commute as far as their regions and effects go."""
    if first.pinned or second.pinned:
        return False
    if first.verdict is not None and first.verdict == second.verdict:
        return True
    if (first.only_counts and second.only_watches) or (second.only_counts and first.only_watches):
        return True
    return shared_region(first, second) is None


def shared_region(first: Meaning, second: Meaning) -> Region | None:
    """Return the packets that can reach the effect of both rules, or None if there are none."""
    for tested, values in first.region.items():
        others = second.region.get(tested)
        if others is None or tested in first.writes or tested in second.writes:
            continue
        if common_value(values, others) is None:
            return None
    # Where one rule writes a field, the packet arrives with the value that this rule wants.
    shared = second.region | first.region
    for tested in first.region.keys() & second.region.keys():
        if tested not in first.writes and tested not in second.writes:
            shared[tested] = intersection(first.region[tested], second.region[tested])
    if SOURCE_PORT in first.writes or SOURCE_PORT in second.writes:
        return shared
    return _with_either_port(shared, [rule.either_port for rule in (first, second) if rule.either_port])


def _with_either_port(region: Region, wanted: list[Values]) -> Region | None:
    if not wanted:
        return region
    for side in (DESTINATION_PORT, SOURCE_PORT):
        ports = intersection(region.get(side, wanted[0]), wanted[0])
        if ports.ranges and (narrowed := _with_either_port(region | {side: ports}, wanted[1:])):
            return narrowed
    return None


def example_packet(first: Meaning, second: Meaning) -> str | None:
    """Describe a packet that passes the modelled tests of both rules. Return None if no packet is the reason."""
    if first.pinned or second.pinned:
        return None
    if effects_commute(first, second) and (are_lookalikes(first, second) or not _fragments_commute(first, second)):
        return None
    region = shared_region(first, second)
    if region is None:
        return None
    shown = (f"{tested.name}={_example(tested, region[tested])}" for tested in ALL_FIELDS if tested in region)
    return " ".join(shown) or "any packet"


def _example(tested: Field, values: Values) -> str:
    lowest = common_value(values, values) or 0
    return tested.show(next((number for number in tested.typical if values.holds(number)), lowest))


def why_not(first: Meaning, second: Meaning, names: tuple[str, str]) -> str:
    """Say why two rules that do not commute must keep their order."""
    rules = list(zip(names, (first, second), strict=True))
    for name, rule in rules:
        if rule.pinned:
            return f"{name} is pinned: {rule.pinned}"
    if commute_for_packets(first, second):
        return why_alike(first, second)
    if effects_commute(first, second):
        return why_contested(first, second, names) or _why_fragments(*(names if first.on_fragments else names[::-1]))
    reason = "a packet can meet both: " + ", and ".join(f"{name} {_effect(rule)}" for name, rule in rules)
    rewritten = (first.writes | second.writes) & first.region.keys() & second.region.keys()
    if rewritten:
        reason += f"; its {', '.join(sorted(tested.name for tested in rewritten))} may be rewritten between them"
    if first.flow is Flow.VERDICT and first.target == second.target and first.verdict == second.verdict:
        acts = any(rule.keeps_state or rule.hidden_effect for rule in (first, second))
        reason += "" if acts else "; preserve_accounting is on, and a swap would shift hits between their counters"
    ignored = dict.fromkeys(first.unmodelled + first.unread + second.unmodelled + second.unread)
    return reason + (f" (reorderd cannot rule that out by {', '.join(ignored)})" if ignored else "")


def _why_fragments(dropper: str, other: str) -> str:
    return (
        f"{dropper} has -p, so legacy ip6tables drops some valid fragments there, and {other} can meet them too "
        "(a conntrack match in either rule prevents that)"
    )


def why_contested(first: Meaning, second: Meaning, names: tuple[str, str]) -> str | None:
    """Say why the two must be loaded in their order, if they must."""
    claim = contested_name(first, second)
    if claim is None:
        return None
    if claim.name == ANY_NAME:
        name, rule = (names[0], first) if first.unknown else (names[1], second)
        return (
            f"{name} uses {rule.unknown}, which is not understood. The two rules may share state by name, "
            "and whichever is loaded first would then decide its settings"
        )
    extension, label = claim.name
    state = f"{extension} `{label.decode(errors='replace')}`" if label else extension
    if extension == "rateest":
        return f"both name {state}, whose target must be loaded before its match"
    return f"both name {state} with different settings, and the order of loading decides which apply"


def _effect(rule: Meaning) -> str:
    if rule.unknown:
        return f"uses {rule.unknown}, which is not understood and so may do anything"
    if rule.stateful:
        return f"keeps state in `{rule.stateful[0].name}`, which every packet that gets that far changes"
    if rule.hidden_effect:
        return rule.hidden_effect
    if rule.flow in CALLS:
        return f"sends it to the chain {rule.target}, which may give it any verdict, since its rules can change"
    if rule.flow is Flow.CONTINUE:
        return f"applies {rule.target} to it" if rule.target else "counts it"
    return f"ends in {rule.verdict or rule.target}"
