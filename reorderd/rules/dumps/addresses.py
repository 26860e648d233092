"""Addresses as people write them for iptables, and as iptables loads them.

A line may load as several rules or as none, and a rule number cannot count such a line.
"""

import contextlib
import re
from ipaddress import IPv6Address
from itertools import islice, product

from reorderd.rules.meaning.arguments import dotted_address
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.words import split_words, unquote
from reorderd.text import shorten

MASK_WITH_GAP = "its mask has a gap, which iptables-nft 1.8.7 loads differently. Plan an iptables-save dump instead"

_BYTE = r"(?:0|[1-9][0-9]*)"
_MAY_NEED_EXPANDING = re.compile(
    r" -(?:[sd]|-(?:src|dst|so[a-z]*|des[a-z]*))[ =]"
    rf'(?:"|[^ ]*,|(?!{_BYTE}(?:\.{_BYTE}){{3}}(?![^ /]))[0-9][0-9a-fA-FxX.]*(?![^ /]))'
)
_MAY_HAVE_MASK = re.compile(r"/\w*[.:]")
_ITEM = re.compile(r"[\w.:/-]+", re.ASCII)
_LONG_OPTIONS = ("--source", "--src", "--destination", "--dst", "--ipv4", "--ipv6")
_SHORT_OPTIONS = frozenset("sd46")


def expand_addresses(words: list[str], most: int) -> list[list[str]]:
    """Expand a line into the rules that iptables loads: one for each source and destination, sources first."""
    if not _MAY_NEED_EXPANDING.search(" " + " ".join(words)):
        return [words]
    lists = {
        clause.option.name: (clause, [_dotted_quad(item.lstrip()) for item in clause.argument.split(",")])
        for clause in Syntax(words).header.clauses
    }
    sides = [lists[name] for name in ("source", "destination") if name in lists]
    is_refused = any(clause.negated for clause, _ in sides) and any(items[1:] for _, items in sides)
    if is_refused or not all(_ITEM.fullmatch(item) for _, items in sides for item in items):
        return [words]
    forms = []
    for chosen in islice(product(*(items for _, items in sides)), most):
        forms.append(form := list(words))
        for (clause, _), address in zip(sides, chosen, strict=True):
            flag, attached, _ = words[clause.position].partition("=")
            form[clause.position + (not attached)] = f"{flag}={address}" if attached else address
    return forms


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
    """Test a word as getopt may read it: any start of a long option, or short ones run together as in `-6soffice`."""
    if word.startswith("--"):
        return any(option.startswith(word.partition("=")[0]) for option in _LONG_OPTIONS)
    return word.startswith("-") and not _SHORT_OPTIONS.isdisjoint(word)


def has_mask_with_gap(spec: str) -> bool:
    """Tell whether a mask goes on after its leading full bytes and a zero byte, as 255.0.0.255 and ::ffff do.

    Such a mask is exact in the kernel and in a dump, but a file written by hand does not say who will load it.
    """
    if not _MAY_HAVE_MASK.search(spec):
        return False
    for clause in Syntax(split_words(spec)).header.clauses:
        if clause.option.name in ("source", "destination"):
            mask = clause.argument.partition("/")[2]
            with contextlib.suppress(ValueError):
                rest = (IPv6Address(mask).packed if ":" in mask else dotted_address(mask)).lstrip(b"\xff")
                if rest.startswith(b"\0") and any(rest):
                    return True
    return False


def _dotted_quad(item: str) -> str:
    """Write an IPv4 address as four decimal numbers. A name stays, and so does `0/0`, which suits both families."""
    address, slash, mask = item.partition("/")
    try:
        return item if mask == "0" else ".".join(map(str, dotted_address(address))) + slash + mask
    except ValueError:
        return item
