"""Keeping an index quick for nf_tables to validate.

Whenever anybody adds a jump, or a rule with a verdict or an extension, the kernel walks the table. Linux 5.10 and 6.1
walk a chain once for every path to it, and each tail is one more path to the continuation. The callers of a chain
multiply its walk alike with an index and without, so the bound is a share of the flat chain's.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

from reorderd.indexing.tree import Guard, Level, continuation_of, count_guards, guards_in, only, rules_in, stage_of

_UNNOTICED_RULES = 4000  # Beside the time that it takes to start iptables.


def walked(level: Level, sizes: Sequence[int]) -> int:
    """Count the user's rules on all paths through a level, as if every guard of a stage had a tail."""
    stage, continuation = stage_of(level), continuation_of(level)
    own = sum(sizes[rule] for rule in rules_in(stage))
    return own + (1 + count_guards(stage)) * walked(continuation.items, sizes) if continuation else own


def allowed_walk(sizes: Sequence[int]) -> int:
    """Return the bound: twice the flat chain's walk. Guards and slower rules make that three times its time."""
    return sum(sizes) + max(sum(sizes), _UNNOTICED_RULES)


def _with_tails(level: Level) -> Iterator[Guard]:
    if continuation := continuation_of(level):
        yield from guards_in(stage_of(level))
        yield from _with_tails(continuation.items)


def quick_to_validate(tree: Level, sizes: Sequence[int]) -> Level:
    """Remove the weakest guards that have tails, until the tree is within the bound."""
    allowed = allowed_walk(sizes)
    if walked(tree, sizes) <= allowed:
        return tree
    ranked = sorted(_with_tails(tree), key=lambda guard: -guard.gain)

    def keeping(count: int) -> Level:
        dropped = set(ranked[count:])
        return only(tree, lambda guard: guard not in dropped)

    return keeping(bisect_right(range(1, len(ranked)), allowed, key=lambda count: walked(keeping(count), sizes)))
