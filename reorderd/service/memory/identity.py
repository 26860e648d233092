"""Telling which rule is which, after somebody else has changed a chain."""

from collections import Counter, defaultdict
from collections.abc import Sequence

from reorderd.ordering.moves import longest_rising, overtakers
from reorderd.ordering.positions import positions
from reorderd.runs import start_of_run


def match_rules(
    old: Sequence[str], old_handles: Sequence[int], new: Sequence[str], new_handles: Sequence[int]
) -> list[int]:
    """Return, for each rule in `new`, its position in `old`, or -1.

    Identical rules are told apart by their handle if there is one, or else by their neighbours.
    """
    by_handle = {(handle, old[at]): at for at, handle in enumerate(old_handles) if handle}
    found = [by_handle.get(key, -1) for key in zip(new_handles, new, strict=True)]
    taken = set(found)
    if taken <= {-1} and (start := start_of_run(list(old), list(new))) is not None:
        return [at - start if 0 <= at - start < len(old) else -1 for at in range(len(new))]
    for pairs in (
        zip(range(len(old)), range(len(new)), strict=False),
        zip(reversed(range(len(old))), reversed(range(len(new))), strict=False),
    ):
        for old_at, new_at in pairs:
            if old[old_at] != new[new_at]:
                break
            if found[new_at] < 0 and old_at not in taken:
                found[new_at] = old_at
                taken.add(old_at)
    _match_by_neighbours(old, new, found)
    taken = set(found)
    left: dict[str, list[int]] = defaultdict(list)
    for at in reversed(range(len(old))):
        if at not in taken:
            left[old[at]].append(at)
    return [left[spec].pop() if at < 0 and left.get(spec) else at for at, spec in zip(found, new, strict=True)]


def _match_by_neighbours(old: Sequence[str], new: Sequence[str], found: list[int]) -> None:
    """Match each rule whose text is unique, and then the copies that still stand next to a matched rule."""
    copies = Counter(old) | Counter(new)
    unique = {spec: at for at, spec in enumerate(old) if copies[spec] == 1}
    for at, spec in enumerate(new):
        if found[at] < 0 and spec in unique:
            found[at] = unique[spec]
    taken = set(found)
    for step, order in ((1, range(1, len(new))), (-1, reversed(range(len(new) - 1)))):
        for at in order:
            then = found[at - step] + step
            is_free = found[at] < 0 <= found[at - step] and 0 <= then < len(old) and then not in taken
            if is_free and old[then] == new[at]:
                found[at] = then
                taken.add(then)


def undisplaced(matches: Sequence[int]) -> set[int]:
    """Return the old positions of the rules that nobody moved."""
    return set(longest_rising([at for at in matches if at >= 0]))


def original_ranks(old_ranks: Sequence[int], matches: Sequence[int], keeping: set[int]) -> list[int]:
    """Return each live rule's place in the administrator's order.

    The rules in `keeping` keep theirs. Any other was put where it is on purpose, so it goes behind
    everything that it now stands behind.
    """
    if not keeping:
        return positions(len(matches))
    keys = []
    latest = -1
    for position, at in enumerate(matches):
        if at in keeping:
            latest = max(latest, old_ranks[at])
            keys.append((old_ranks[at], -1))
        else:
            keys.append((latest, position))
    rank = dict(zip(sorted(keys), positions(len(keys)), strict=True))
    return [rank[key] for key in keys]


def is_any_interposed(ranks: Sequence[int], matches: Sequence[int], keeping: set[int]) -> bool:
    """Return True if somebody put a rule ahead of one that it follows in `ranks`, the result of `original_ranks`."""
    placed_by_others = {rank for rank, at in zip(ranks, matches, strict=True) if at not in keeping}
    return not placed_by_others.isdisjoint(overtakers(ranks))
