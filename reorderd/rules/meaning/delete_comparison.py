"""What `iptables -D` and `-C` leave out when they compare a rule with the one that they were given.

They take the first rule that compares equal. Two different rules that compare equal are *lookalikes*, such as
`-s 2001:db8::/64 -j ACCEPT` and `-s 2001:db8::/32 -j ACCEPT`. No packet cares which of these comes first, but a later
`-D` would remove the other one, so they keep their order. A file may be loaded by any iptables, so this holds on both
back ends.

In the source of iptables 1.8.9 and 1.8.11, the comparison leaves out:

- the masks of IPv6 addresses, on nft (`nft_ipv6_is_same`). A rule without an address counts as one with `::`.
- every option of `helper` and `connlabel`, on both back ends, since their `userspacesize` is 0.
- some ports and flags in a rule with several `tcp` or `udp` matches, which nft reads back as one match.

It also leaves out a few options of targets, such as the end of a long NFLOG prefix. Those need no entry here: two
rules with the same tests and a side effect keep their order anyway.
"""

from typing import NamedTuple

from reorderd.rules.meaning.arguments import network
from reorderd.rules.meaning.fields import SOURCE
from reorderd.rules.meaning.syntax import Part, Syntax
from reorderd.rules.model import Family

_ALL_BITS = SOURCE["ipv6"].largest
_NOT_COMPARED = ("helper", "connlabel")
_MERGED = ("tcp", "udp")

Options = tuple[tuple[str, str, str, bool], ...]
"""Of each option: its match, its name, its argument, and whether it is negated."""


class Look(NamedTuple):
    """The IPv6 addresses that iptables compares, and then all that it leaves out."""

    source: int | str = 0
    """The network's first address, with its bits inverted for `! -s`. A host name stays text."""
    destination: int | str = 0
    source_host_bits: int | str = _ALL_BITS
    destination_host_bits: int | str = _ALL_BITS
    options: Options = ()
    merged: Options = ()
    """The options of the rule's `tcp` or `udp` matches, if it has several."""


PLAIN = (Look(),)
"""Nearly every IPv4 rule has these."""


def looks_of(syntax: Syntax, family: Family) -> tuple[Look, ...]:
    """Return a look for each rule that the line loads. That is more than one only for `-s a,b` in a file."""
    options = _options([part for part in syntax.matches if part.name in _NOT_COMPARED])
    transport = [part for part in syntax.matches if part.name in _MERGED]
    merged = _options(transport) if len(transport) > 1 else ()
    if family == "ipv4":
        return (Look(options=options, merged=merged),) if options or merged else PLAIN
    return tuple(
        Look(source, destination, source_host_bits, destination_host_bits, options, merged)
        for source, source_host_bits in _networks(syntax.header, "source")
        for destination, destination_host_bits in _networks(syntax.header, "destination")
    )


def with_network(look: Look, low: int, high: int, *, is_source: bool) -> Look:
    """Return the look of the same IPv6 rule with another source or destination."""
    if is_source:
        return Look(low, look.destination, high - low, look.destination_host_bits, look.options, look.merged)
    return Look(look.source, low, look.source_host_bits, high - low, look.options, look.merged)


def _options(parts: list[Part]) -> Options:
    return tuple((part.name, each.option.name, each.argument, each.negated) for part in parts for each in part.clauses)


def _networks(header: Part, option: str) -> list[tuple[int | str, int | str]]:
    for clause in header.clauses:
        if clause.option.name == option:
            return [_network(text, negated=clause.negated) for text in clause.argument.split(",")]
    return [(0, _ALL_BITS)]


def _network(text: str, *, negated: bool) -> tuple[int | str, int | str]:
    """Return the first address, and the bits that the mask leaves free."""
    try:
        low, high = network("ipv6", text, _ALL_BITS).ranges[0]
    except ValueError:
        host, _, mask = text.partition("/")
        return host, mask
    return ~low if negated else low, high - low
