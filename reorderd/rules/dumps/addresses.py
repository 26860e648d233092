"""Addresses as people write them for iptables, and as iptables loads them."""

import contextlib
import re
from ipaddress import IPv6Address
from itertools import islice, product

from reorderd.rules.meaning.arguments import dotted_address
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.words import split_words

MASK_WITH_GAP = "its mask has a gap, which iptables-nft 1.8.7 loads differently. Plan an iptables-save dump instead"

_BYTE = r"(?:0|[1-9][0-9]*)"
_MAY_NEED_EXPANDING = re.compile(
    r" -(?:[sd]|-(?:src|dst|so[a-z]*|des[a-z]*))[ =]"
    rf'(?:"|[^ ]*,|(?!{_BYTE}(?:\.{_BYTE}){{3}}(?![^ /]))[0-9][0-9a-fA-FxX.]*(?![^ /]))'
)
_MAY_HAVE_MASK = re.compile(r"/\w*[.:]")
_ITEM = re.compile(r"[\w.:/-]+", re.ASCII)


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
