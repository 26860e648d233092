"""What it means when somebody adds a rule to a chain that we have changed."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from reorderd.indexing.tree import Guard, Level
from reorderd.rules.guard_names import series_of
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.pairs import commute, effects_commute
from reorderd.text import shorten

_A_LIST = 32
"""So many rules that come at once after a flush are a part of the refill."""


class Outline(NamedTuple):
    """How iptables shows an indexed chain."""

    series: Collection[int]
    numbers: Mapping[int, int]
    """For the flat position of each rule in sight, its rule number."""

    @classmethod
    def of(cls, tree: Level) -> "Outline":
        numbers = {item: number for number, item in enumerate(tree, 1) if isinstance(item, int)}
        return cls({series_of(item.name) for item in tree if isinstance(item, Guard)}, numbers)


FLAT = Outline((), {})


class Misplaced(NamedTuple):
    """A rule that was inserted by number, and would act differently at that number in the administrator's order."""

    rule: str
    number: int
    landed_behind: str
    meant_behind: str
    crossed: str
    """A rule that it overlaps, and that is on its other side there."""

    def __str__(self) -> str:
        rule, landed, meant, crossed = (
            f"`{shorten(spec, 100)}`" for spec in (self.rule, self.landed_behind, self.meant_behind, self.crossed)
        )
        return (
            f"{rule} was inserted as rule {self.number:,} while reorderd had changed the numbers, and landed behind "
            f"{landed}. It may have been meant behind {meant}, as rule {self.number:,} of your order, where it acts "
            f"differently because of {crossed}. Delete it, run `reorderd restore` and add it again; or, if it stands "
            "where it should, run `reorderd resume --accept`"
        )


def misplaced_among(
    rules: Sequence[Meaning], ranks: Sequence[int], new: Collection[int], numbers: Mapping[int, int]
) -> list[Misplaced]:
    """Find the rules that were inserted by number, and would act differently at that number in the original order.

    `new` has the positions of the rules that have just come, and `numbers` the rule numbers of those in sight.
    """
    old = [at for at in range(len(rules)) if at not in new]
    inserted = [at for at in sorted(numbers.keys() & new) if old and old[0] < at < old[-1]]
    if not inserted:
        return []
    meant = sorted(set(range(len(rules))).difference(inserted), key=ranks.__getitem__)
    for at in inserted:
        meant.insert(numbers[at] - 1, at)
    found = []
    for at in inserted[:_A_LIST]:  # More tell the administrator nothing new, and each takes a pass.
        place = meant.index(at)
        if (other := _crossed(rules, rules[at], set(range(at)), set(meant[:place]))) is not None:
            specs = (rules[each].spec for each in (at - 1, meant[place - 1], other))
            found.append(Misplaced(rules[at].spec, numbers[at], *specs))
    return found


def _crossed(rules: Sequence[Meaning], rule: Meaning, ahead: set[int], ahead_instead: set[int]) -> int | None:
    """Find a rule that makes a difference by standing ahead of `rule` in only one of two orders."""
    bound = [at for at in sorted(ahead ^ ahead_instead) if not commute(rules[at], rule)]
    if overlapping := [at for at in bound if not effects_commute(rules[at], rule)]:
        return overlapping[0]
    # The others drop fragments or set up shared state, which the first of their kind does for all.
    unhindered = [all(commute(rules[at], rule) for at in each) for each in (ahead, ahead_instead) if bound]
    return bound[0] if any(unhindered) else None


class Refill:
    """Tells the rules of a refill, however slow it is, from those that come on their own."""

    def __init__(self, gone: Collection[str] = ()) -> None:
        self._missing, self._unbroken = set(gone), bool(gone)

    def note_rest(self) -> None:
        self._unbroken = False

    def lone_arrivals(self, rules: Sequence[Meaning], new: Sequence[int]) -> set[int]:
        """Return the new rules that neither came back after a flush nor continue the list that is being loaded."""
        goes_on = self._unbroken or (bool(self._missing) and len(new) >= _A_LIST)
        lone: set[int] = set()
        for at in new:
            carries_on = goes_on and at > 0 and at - 1 not in lone and rules[at - 1].target == rules[at].target
            if not carries_on and rules[at].spec not in self._missing:
                lone.add(at)
        if self._missing:
            self._missing = self._missing.difference(rule.spec for rule in rules)
        return lone
