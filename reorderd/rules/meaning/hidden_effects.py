"""Matches that look like pure tests, but can act on a packet that the rule does not match."""

from collections.abc import Iterable

from reorderd.rules.meaning.syntax import Part, Syntax
from reorderd.rules.meaning.words import split_words

COUNTS_IN_SET = "counts it in an ipset, where any rule may test the count (`! --update-counters` prevents that)"


def hidden_effect(part: Part) -> str | None:
    """Say what the match does to every packet that gets as far as it, if it does anything."""
    if part.name == "set":
        counts = not any(clause.option.name == "update-counters" and clause.negated for clause in part.clauses)
        return COUNTS_IN_SET if counts else None
    # tcpmss takes a later fragment's data for a header, even behind nft's `tcp`. eui64 needs a MAC header.
    return f"may drop it in `{part.name}` without matching" if part.name in ("tcpmss", "eui64") else None


def is_blocklist(part: Part, syntax: Syntax) -> bool:
    """Return True if the rule drops every packet that this lookup counts, so that the set only counts its hits."""
    last = next(other for other in reversed(syntax.matches) if other is part or other.name != "comment")
    plain = not any(clause.negated or clause.option.name == "return-nomatch" for clause in part.clauses)
    return part.name == "set" and last is part and plain and syntax.target_name == "DROP"


def any_tests_set_counters(specs: Iterable[str]) -> bool:
    """Return True if a rule tests any set's counters. A list of sets, or a swap, gives them another set's name."""
    return any(
        word.startswith(("--packets-", "--bytes-"))
        for spec in specs
        if "--packets-" in spec or "--bytes-" in spec
        for word in split_words(spec)
    )
