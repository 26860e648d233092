"""Telling a user what a file is, when it is not a whole dump."""

import re

from reorderd.errors import InputError
from reorderd.text import shorten

MAKE_A_DUMP = "Make the right file with: sudo iptables-save -c > fw.rules (or ip6tables-save -c)"
_USE_ITS_OWN = (
    "Use the iptables-save that came with the firmware or program that added the rule, "
    "or install the extension's library"
)
IF_IT_STOPPED = (
    f"{MAKE_A_DUMP}. If that stops at the same place, read its error: it may lack the library of a match or target"
)

# Inside a comment iptables would escape the apostrophes, and a quotation mark would end the line.
_LAST_WORDS = (
    r"Can['\u2019]t find library for (?P<kind>match|target) [`'\u2018](?P<name>[^\s'\u2019]+)['\u2019]"
    r"|Target `(?P<unsaved>[^\s']+)' is missing save function"
    r"|Error: (?:\w+ )?(?P<nft_kind>match|target) extension not found"
    r"|Parsing nftables rule failed"
)
_STOPPED = re.compile(_LAST_WORDS)
_STOPPED_AT_LINE_END = re.compile(rf"(?:{_LAST_WORDS})[ \t\r]*$", re.MULTILINE)
_STOPPED_SIGNS = ("t find library for ", " is missing save function", " extension not found", "nftables rule failed")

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


def why_it_stopped(complaint: str) -> str | None:
    """The cause and the cure, if this is what iptables-save says when it gives up on a rule."""
    found = _STOPPED.search(complaint)
    if not found:
        return None
    if kind := found["kind"] or found["nft_kind"]:
        what = f"the {kind} `{shorten(found['name'], 40)}`," if found["name"] else f"a {kind}"
        return f"iptables-save stopped at {what} whose library is missing. {_USE_ITS_OWN}"
    if name := found["unsaved"]:
        return (
            f"iptables-save stopped at the target `{shorten(name, 40)}`, whose library cannot print it. {_USE_ITS_OWN}"
        )
    return "iptables-save stopped at a rule that nft or a newer iptables added. Use the newest iptables-save at hand"


def refuse_stopped_dump(text: str, source: str) -> None:
    """The complaint is not buffered and the rules are, so it may come before them, or in the middle of one."""
    if not any(sign in text for sign in _STOPPED_SIGNS):
        return
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith("#") and (found := _STOPPED_AT_LINE_END.search(line[-300:])):
            raise InputError(f"{source}, line {number}: the dump is not whole: {why_it_stopped(found[0])}")
