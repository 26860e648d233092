"""The lines that a rule number cannot count, because they do not always load as exactly one rule."""

from ipaddress import IPv6Address

from reorderd.rules.meaning.arguments import dotted_address
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.words import split_words, unquote
from reorderd.text import shorten

_LONG_OPTIONS = ("--source", "--src", "--destination", "--dst", "--ipv4", "--ipv6")
_SHORT_OPTIONS = frozenset("sd46")


def why_uncountable(spec: str) -> str | None:
    """Say why iptables-restore may make no rule of this text, or several. None if it always makes one."""
    syntax = Syntax(split_words(spec))
    for clause in syntax.header.clauses:
        name = clause.option.name
        if name in ("ipv4", "ipv6"):
            return f"has -{name[-1]}, so the other family's iptables-restore skips it"
        if name in ("source", "destination") and not _is_numeric(address := clause.argument.partition("/")[0]):
            return f"names the host `{shorten(address, 40)}`, which loads as one rule for each of its addresses"
    for word in map(unquote, syntax.unread_words):
        if _may_name_host_or_family(word):
            return f"has `{shorten(word, 40)}` where reorderd cannot read it, which may name a host or a family"
    return None


def _is_numeric(address: str) -> bool:
    try:
        (IPv6Address if ":" in address else dotted_address)(address)
    except ValueError:
        return False
    return True


def _may_name_host_or_family(word: str) -> bool:
    """getopt takes any start of a long option, and short options that are run together, as in `-6soffice`."""
    if word.startswith("--"):
        return any(option.startswith(word.partition("=")[0]) for option in _LONG_OPTIONS)
    return word.startswith("-") and not _SHORT_OPTIONS.isdisjoint(word)
