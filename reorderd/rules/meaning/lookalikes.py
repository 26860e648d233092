"""Lookalikes: different rules that `iptables -D` may take for each other. `delete_comparison` says why.

It errs one way. Two rules that differ in a test which reorderd does not model may count as lookalikes although
iptables tells them apart, but only if they also differ in something that iptables leaves out.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.delete_comparison import PLAIN
from reorderd.rules.meaning.summary import Meaning

_IPV6_ADDRESSES = (fields.SOURCE["ipv6"], fields.DESTINATION["ipv6"])
_TRANSPORT = (fields.SOURCE_PORT, fields.DESTINATION_PORT, fields.TCP_FLAGS)


class Appearance(NamedTuple):
    """Two rules are lookalikes if they have appearances that agree in `compared` and differ in `overlooked`."""

    compared: Hashable
    overlooked: Hashable


def appearances(rule: Meaning) -> Iterator[Appearance]:
    """Yield what iptables compares of the rule, beside what it overlooks."""
    region = rule.region
    tests = frozenset(test for test in region.items() if test[0] not in _IPV6_ADDRESSES + _TRANSPORT)
    ports = (rule.either_port, *map(region.get, _TRANSPORT))
    for look in rule.looks:
        compared = (rule.target, rule.flow, rule.comments, look.source, look.destination, tests)
        yield Appearance((compared, ports), (look.source_host_bits, look.destination_host_bits, look.options))
        # What merged matches turn into depends on the version, so they may pass for any ports and flags.
        yield Appearance(compared, look.merged)


def are_lookalikes(first: Meaning, second: Meaning) -> bool:
    """Return True if `iptables -D` for one of the two rules may remove the other."""
    if first.target != second.target or (first.looks is PLAIN and second.looks is PLAIN):
        return False
    for one in first.looks:  # This is far cheaper than the appearances, and settles nearly every pair.
        for other in second.looks:
            if one.source == other.source and one.destination == other.destination and one != other:
                return any(
                    mine.compared == theirs.compared and mine.overlooked != theirs.overlooked
                    for mine in appearances(first)
                    for theirs in appearances(second)
                )
    return False


def why_alike(first: Meaning, second: Meaning) -> str:
    """Say why two lookalikes keep their order."""
    looks = first.looks + second.looks
    if len({look.merged for look in looks}) > 1:
        cause = "iptables-nft merges the tcp or udp matches of a rule before it compares"
    elif len({look.options for look in looks}) > 1:
        cause = "iptables compares no options of helper and connlabel"
    else:
        cause = "ip6tables-nft compares no masks"
    return f"{cause}, so -D may take one of the two rules for the other. After a swap, it would delete the wrong one"
