"""Addresses as people write them for iptables, and as iptables loads them."""

import re
from itertools import islice, product

from reorderd.rules.meaning.syntax import Syntax

_BYTE = r"(?:0|[1-9][0-9]*)"
_MAY_BE_ODD = re.compile(
    r" -(?:[sd]|-(?:src|dst|so[a-z]*|des[a-z]*))[ =]"
    rf'(?:"|[^ ]*,|(?!{_BYTE}(?:\.{_BYTE}){{3}}(?![^ /]))[0-9][0-9a-fA-FxX.]*(?![^ /]))'
)
# C's numbers: hexadecimal, octal or decimal.
_NUMBER = re.compile(r"0[xX]([0-9a-fA-F]+)|(0[0-7]*)|([1-9][0-9]*)")
_ITEM = re.compile(r"[\w.:/-]+", re.ASCII)
_LONGEST_NUMERIC = 19  # iptables cuts off the rest.


def loaded_forms(words: list[str], most: int) -> list[list[str]]:
    """The rules that iptables makes of one line: one for each pair of source and destination, sources first."""
    if not _MAY_BE_ODD.search(" " + " ".join(words)):
        return [words]
    lists = {
        clause.option.name: (clause, [_in_full(item.lstrip()) for item in clause.argument.split(",")])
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


def _in_full(item: str) -> str:
    """iptables fills a short address up with zeros at the end, unlike inet_aton. `0/0` belongs to both families."""
    address, slash, mask = item.partition("/")
    parts = [_NUMBER.fullmatch(part) for part in address.split(".")]
    numbers = [int(part[0], (16, 8, 10)[(part.lastindex or 0) - 1]) for part in parts if part and len(part[0]) < 20]
    if mask == "0" or len(address) > _LONGEST_NUMERIC or not len(numbers) == len(parts) <= 4 or max(numbers) > 255:
        return item
    return ".".join(map(str, [*numbers, 0, 0, 0][:4])) + slash + mask
