"""Telling a user what a file is, when it is not a whole dump."""

import re
import shlex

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
_FATAL_ERRORS = (
    r"Can['\u2019]t find library for (?P<kind>match|target) [`'\u2018](?P<name>[^\s'\u2019]+)['\u2019]"
    r"|Target `(?P<unsaved>[^\s']+)' is missing save function"
    r"|Error: (?:\w+ )?(?P<nft_kind>match|target) extension not found"
    r"|Parsing nftables rule failed"
)
_STOPPED = re.compile(_FATAL_ERRORS)
_STOPPED_AT_LINE_END = re.compile(rf"(?:{_FATAL_ERRORS})[ \t\r]*$", re.MULTILINE)
_STOPPED_HINTS = ("t find library for ", " is missing save function", " extension not found", "nftables rule failed")

_FORMATS = (
    (
        re.compile(r"Chain \S+ \((policy|\d+ references)|(num\s+)?(pkts\s+bytes\s+)?target\s+prot\s+opt"),
        "an `iptables -L` listing, which leaves out parts of each rule",
    ),
    (
        re.compile(r'(add )?table ((ip6?|inet|arp|bridge|netdev) )?\S+ *(\{|$)|flush ruleset|\{\s*"nftables"'),
        "an nft ruleset; reorderd orders only iptables rules, on either back end",
    ),
    (re.compile(r"Status: (in)?active"), "the output of `ufw status`"),
)
_COMMAND = re.compile(
    r"""(?<!\S)(sudo )?(\S*/)?(ip6?tables(-nft|-legacy)?|"?\$\{?\w+\}?"?)\s(.*\s)?"""
    r"(-[AIRDPNFX]|--(append|insert|replace|delete|policy|new|flush))\b"
)
_SHEBANG = re.compile(r"\ufeff?#! ?\S*(/|/env )\w*sh\b")


def _namespace_command(command: str, source: str, family: str = "") -> str:
    """Make a command that dumps the file in a new namespace, away from the host's xtables lock and systemd."""
    path = "FILE" if source in ("standard input", "the rules") else f"./{source}" if source[:1] == "-" else source
    script = f'mount -t tmpfs none /run && {command} "$0" >&2; ip{family}tables-save -c'
    return f"sudo unshare -n -m sh -c '{script}' {shlex.quote(path)} > {shlex.quote(path + '.dump')}"


def how_to_load_in_namespace(source: str) -> str:
    command = _namespace_command("iptables-restore -c", source)
    return (
        "You can also plan the live firewall, or a dump of this file. This command makes one in an empty network "
        f"namespace (for IPv6, use ip6tables): {command}"
    )


def refuse_script(text: str, source: str, number: int | None = None) -> None:
    """Raise InputError for a shell script. With `number`, `text` is one line, and must be a plain command."""
    if number is not None:
        found = _COMMAND.match(text[:300])
    elif re.search(r"(?m)^[ \t]*\*\w+\s*$|^-[PN] ", text):
        return
    else:
        lines = (line[:300] for line in text.split("\n", 5000)[:5000] if not line.lstrip().startswith("#"))
        found = next(filter(None, map(_COMMAND.search, lines)), None) or _SHEBANG.match(text)
    if found:
        command = _namespace_command("bash", source, "6" * ("ip6" in found[0].lower()))
        raise InputError(
            f"{source} is a shell script, and only running it shows its rules, which reorderd never does. "
            "This command runs it in an empty network namespace and dumps its rules. The host's firewall is not "
            "touched, but any file that the script writes is real: " + command
        )


def format_of(line: str) -> str | None:
    """Name the kind of file that has such a line, if it is a known one."""
    return next((name for pattern, name in _FORMATS if pattern.match(line[:300])), None)


def why_it_stopped(complaint: str) -> str | None:
    """Explain why iptables-save gave up on a rule, and what to do. None for any other error."""
    if not (found := _STOPPED.search(complaint)):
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
    """Raise InputError if iptables-save's fatal error is in the text. Being unbuffered, it may stand mid-rule."""
    if not any(sign in text for sign in _STOPPED_HINTS):
        return
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith("#") and (found := _STOPPED_AT_LINE_END.search(line[-300:])):
            raise InputError(f"{source}, line {number}: the dump is not whole: {why_it_stopped(found[0])}")
