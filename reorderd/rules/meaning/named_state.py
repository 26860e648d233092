"""State that rules share by name. The order in which they are loaded can decide what that state is.

Only the extensions below depend on it. Sets, nfacct objects, CT helpers and timeouts, and log and queue groups
are made outside the rules; connlabel, zones and LED keep each rule's settings in that rule.
"""

from collections.abc import Iterator
from typing import NamedTuple

from reorderd.rules.meaning.syntax import Part, Syntax
from reorderd.rules.meaning.words import split_words
from reorderd.text import encode

ANY_NAME = ("", b"")
_WHOLE_ADDRESS = ("255.255.255.255", ":".join(["ffff"] * 8))
_REASSEMBLING = {
    "cluster", "connbytes", "connlabel", "connlimit", "connmark", "conntrack", "helper", "socket", "state",
    "CLUSTERIP", "CONNMARK", "CONNSECMARK", "CT", "DNAT", "MASQUERADE", "NETMAP", "REDIRECT", "SNAT", "SYNPROXY",
    "TPROXY",
}  # fmt: skip


class Claim(NamedTuple):
    """A rule's use of named state. Two uses of one name may be loaded in either order only with equal settings."""

    name: tuple[str, bytes]
    """The extension that keeps the state, and the name as the kernel stores it. ANY_NAME may be any other."""
    settings: tuple[object, ...]


def claims_of(syntax: Syntax, spec: str) -> tuple[Claim, ...]:
    parts = (*syntax.matches, syntax.target) if syntax.target else syntax.matches
    return tuple(claim for part in parts for claim in _claims(part, spec))


def unknown_claim(syntax: Syntax, spec: str) -> Claim:
    """Return a claim to any name, for a rule that is not understood. Only the same words ask for the same."""
    return Claim(ANY_NAME, (syntax.unknown, syntax.unread_words, syntax.target_name, claims_of(syntax, spec)))


def starts_reassembly(spec: str) -> bool:
    """Return True if the kernel reassembles fragments for as long as the rule is loaded, in whichever chain."""
    syntax = Syntax(split_words(spec))
    untracking = syntax.target and syntax.target.argument("notrack") is not None
    return any(part.name in _REASSEMBLING for part in syntax.matches) or (
        syntax.target_name in _REASSEMBLING and not untracking
    )


def _claims(part: Part, spec: str) -> Iterator[Claim]:
    if part.name == "hashlimit":  # The first rule sets the rate, the mode and the masks. "Above" is the rule's own.
        yield Claim(_name("hashlimit", part.argument("hashlimit-name"), 254), _settings(part, "hashlimit-name"))
    elif part.name == "recent":  # The first rule sets the mask.
        mask, name = part.argument("mask"), part.argument("name")
        yield Claim(_name("recent", name or "DEFAULT", 199), (None if mask in _WHOLE_ADDRESS else mask,))
    elif part.name == "RATEEST":
        yield Claim(_name("rateest", part.argument("rateest-name"), 15), ("makes", _settings(part, "rateest-name")))
    elif part.name == "rateest":  # It does not load before its estimator's target.
        for name in filter(None, map(part.argument, ("rateest1", "rateest2"))):
            yield Claim(_name("rateest", name, 15), ("reads",))
    elif part.name == "IDLETIMER":  # The last rule sets the first time-out.
        yield Claim(_name("IDLETIMER", part.argument("label"), 27), _settings(part, "label"))
    elif part.name == "CLUSTERIP":  # Kept by address and device, which stand outside the target.
        yield Claim(("CLUSTERIP", b""), (spec,))


def _name(extension: str, name: str | None, longest: int) -> tuple[str, bytes]:
    return extension, encode(name or "")[:longest]


def _settings(part: Part, name_option: str) -> tuple[tuple[str, str], ...]:
    options = ((clause.option.name.replace("-above", "-upto"), clause.argument) for clause in part.clauses)
    return tuple(sorted(option for option in options if option[0] != name_option))
