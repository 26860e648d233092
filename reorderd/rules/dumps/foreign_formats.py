"""Telling a user what a file is, when it is not a dump."""

import re

MAKE_A_DUMP = "Make the right file with: sudo iptables-save -c > fw.rules (or ip6tables-save -c)"

_FORMATS = (
    (
        re.compile(r"Chain \S+ \((policy|\d+ references)|(num\s+)?(pkts\s+bytes\s+)?target\s+prot\s+opt"),
        "an `iptables -L` listing, which leaves out parts of each rule",
    ),
    (
        re.compile(r'(add )?table ((ip6?|inet|arp|bridge|netdev) )?\S+ *(\{|$)|flush ruleset|\{\s*"nftables"'),
        "an nft ruleset; reorderd orders only iptables rules, on either back end",
    ),
    (
        re.compile(r"""(sudo )?(\S*/)?(ip6?tables(-nft|-legacy)?|"?\$\{?\w+\}?"?) (.* )?-[AIPNFX]\b"""),
        "a shell script, which has no hit counters. Run it first",
    ),
    (re.compile(r"Status: (in)?active"), "the output of `ufw status`"),
)


def describe(line: str) -> str | None:
    """What kind of file has such a line."""
    return next((name for pattern, name in _FORMATS if pattern.match(line[:300])), None)
