"""For the independent check: the pairs of rules that changed places, less those that plainly commute.

A long chain has millions of crossing pairs, so they are sifted in arrays. A pair is dropped only for
one pure verdict, for a rule that counts beside one that watches, or for one field in which the two rules share
no value. Pairs that contest a name are found apart from that, and so are those that differ for IPv6
fragments, and lookalikes.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray

from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.lookalikes import appearances
from reorderd.rules.meaning.named_state import ANY_NAME
from reorderd.rules.meaning.values import Values, common_value

_ROWS_AT_ONCE = 64
_PRINT_BITS = 512
_WORD = 2**64 - 1
Indices = NDArray[np.intp]


def _fingerprint(values: Values, rank: dict[int, int]) -> int:
    """Return a bit mask for the values. Ranges that overlap share the end of one of them, and so a bit."""
    bits = 0
    for low, high in values.ranges:
        bits |= (1 << min(rank[high] - rank[low] + 1, _PRINT_BITS)) - 1 << rank[low] % _PRINT_BITS
    return (bits | bits >> _PRINT_BITS) % (1 << _PRINT_BITS)


class _Column:
    """One field of every rule. Bounds are replaced by their ranks, so that IPv6 fits an array."""

    def __init__(self, tested: Field, rules: Sequence[Meaning]) -> None:
        anything = Values(((0, tested.largest),))
        numbers: dict[Values, int] = {}
        accepted = (
            anything if rule.pinned or tested in rule.writes else rule.region.get(tested, anything) for rule in rules
        )
        self._kind = np.array([numbers.setdefault(values, len(numbers)) for values in accepted])
        self._values = list(numbers)
        bounds = [(values.ranges[0][0], values.ranges[-1][1]) for values in numbers]
        ends = sorted({end for values in numbers for span in values.ranges for end in span})
        rank = {end: place for place, end in enumerate(ends)}
        self.low = np.array([rank[low] for low, _ in bounds], np.int32)[self._kind]
        self.high = np.array([rank[high] for _, high in bounds], np.int32)[self._kind]
        self._has_gaps = np.array([len(each.ranges) > 1 or bool(each.patterns) for each in numbers])[self._kind]
        patterns = [each.patterns[0] if len(each.patterns) == 1 else (0, 0) for each in numbers]
        self._bits = np.array([bits & _WORD for bits, _ in patterns], np.uint64)[self._kind]
        self._mask = np.array([mask & _WORD for _, mask in patterns], np.uint64)[self._kind]
        self._prints = None
        if self._has_gaps.any():
            prints = b"".join(_fingerprint(values, rank).to_bytes(_PRINT_BITS // 8) for values in numbers)
            self._prints = np.frombuffer(prints, np.uint64).reshape(len(numbers), -1).T.copy()
        self._known: dict[int, bool] = {}
        self.by_low = np.argsort(self.low, kind="stable")
        self.reach = np.searchsorted(self.low[self.by_low], self.high[self.by_low], side="right")
        self.overlaps = int((self.reach - np.arange(len(rules))).sum())

    def bounds_meet(self, first: Indices, second: Indices) -> NDArray[np.bool_]:
        meet: NDArray[np.bool_] = (self.low[first] <= self.high[second]) & (self.low[second] <= self.high[first])
        return meet

    def values_meet(self, first: Indices, second: Indices) -> NDArray[np.bool_]:
        """Return which of the pairs share a value, given that their bounds meet."""
        differing = (self._bits[first] ^ self._bits[second]) & self._mask[first] & self._mask[second]
        meet: NDArray[np.bool_] = differing == 0
        if self._prints is None:
            return meet
        first_kind, second_kind = self._kind[first], self._kind[second]
        meet &= reduce(or_, (word[first_kind] & word[second_kind] for word in self._prints)) != 0
        unsure = meet & (self._has_gaps[first] | self._has_gaps[second])
        if unsure.any():
            kinds = first_kind[unsure] * len(self._values) + second_kind[unsure]
            distinct, inverse = np.unique(kinds, return_inverse=True)
            meet[unsure] = np.array([self._kinds_meet(pair) for pair in distinct.tolist()])[inverse]
        return meet

    def _kinds_meet(self, pair: int) -> bool:
        if pair not in self._known:
            if len(self._known) > 500_000:
                self._known.clear()
            first, second = divmod(pair, len(self._values))
            self._known[pair] = common_value(self._values[first], self._values[second]) is not None
        return self._known[pair]


def suspect_crossings(rules: Sequence[Meaning], new_positions: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the old positions (earlier, later) of pairs that changed places. If any do not commute, one is there."""
    yield from _effect_crossings(rules, new_positions)
    yield from name_crossings(rules, new_positions)
    yield from lookalike_crossings(rules, new_positions)
    if any(rule.on_fragments for rule in rules):
        met = [position for position, rule in enumerate(rules) if rule.meets_fragments]
        seen = [rules[position].on_fragments or rules[position] for position in met]
        for earlier, later in _effect_crossings(seen, [new_positions[position] for position in met]):
            yield met[earlier], met[later]


def lookalike_crossings(rules: Sequence[Meaning], new_positions: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the old positions (earlier, later) of lookalikes that changed places: at least one pair, if any did."""
    looks = {look for rule in rules for look in rule.looks}
    per_address = Counter((look.source, look.destination) for look in looks)
    doubtful = {look for look in looks if per_address[look.source, look.destination] > 1}
    # Of the earlier rules with each appearance, the one that now stands last.
    last: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    for later, rule in enumerate(rules if doubtful else ()):
        for compared, overlooked in () if doubtful.isdisjoint(rule.looks) else appearances(rule):
            rivals = last[compared]
            for other, earlier in rivals.items():
                if other != overlooked and new_positions[earlier] > new_positions[later]:
                    yield earlier, later
            rivals[overlooked] = max(later, rivals.get(overlooked, later), key=new_positions.__getitem__)


def name_crossings(rules: Sequence[Meaning], new_positions: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the old positions (earlier, later) of the swapped pairs that may give one name different settings."""
    numbers: dict[object, int] = {ANY_NAME: 0}
    claims = [
        (old, new_positions[old], *(numbers.setdefault(part, len(numbers)) for part in claim))
        for old, rule in enumerate(rules)
        for claim in rule.claims
    ]
    old, new, name, settings = np.array(claims, np.int32).reshape(-1, 4).T.copy()
    for start in range(0, len(claims), _ROWS_AT_ONCE):
        rows, later = slice(start, start + _ROWS_AT_ONCE), slice(start, None)
        suspect = (old[rows, None] < old[later]) & (new[rows, None] > new[later])
        suspect &= (name[rows, None] == name[later]) | (name[rows, None] == 0) | (name[later] == 0)
        suspect &= settings[rows, None] != settings[later]
        row, other = np.nonzero(suspect)
        yield from zip(old[row + start].tolist(), old[other + start].tolist(), strict=True)


def _effect_crossings(rules: Sequence[Meaning], new_positions: Sequence[int]) -> Iterator[tuple[int, int]]:
    count = len(rules)
    tested = dict.fromkeys(field for rule in rules for field in rule.region)
    columns = sorted((_Column(field, rules) for field in tested), key=lambda column: column.overlaps)
    # Sorted by the most telling field, a rule can overlap only a run of its successors.
    old = (columns[0].by_low if columns else np.arange(count)).astype(np.int32)
    reach = columns[0].reach if columns else np.full(count, count)
    new = np.array(new_positions, np.int32)[old]
    verdicts: dict[str | int, int] = {}
    kinds = ((None if rule.pinned else rule.verdict) or position for position, rule in enumerate(rules))
    verdict = np.array([verdicts.setdefault(kind, len(verdicts)) for kind in kinds], np.int32)[old]
    # 1 for watching and 2 for counting, so that only a harmless pair adds up to 3 or more.
    quiet = np.array([0 if rule.pinned else rule.only_watches + rule.only_counts for rule in rules], np.int8)[old]
    any_counts = quiet.max(initial=0) == 2
    bounds = [(column.low[old], column.high[old]) for column in columns[:3]]
    for start in range(0, count, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        others = slice(start, int(reach[rows].max()))
        suspect = (old[rows, None] < old[others]) != (new[rows, None] < new[others])
        suspect &= verdict[rows, None] != verdict[others]
        if any_counts:
            suspect &= quiet[rows, None] + quiet[others] < 3
        for low, high in bounds:
            suspect &= low[rows, None] <= high[others]
            suspect &= high[rows, None] >= low[others]
        row, other = np.divmod(np.flatnonzero(suspect), suspect.shape[1])
        first, second = old[row + start].astype(np.intp), old[other + start].astype(np.intp)
        pair_filters = [column.bounds_meet for column in columns[3:]] + [column.values_meet for column in columns]
        for pair_filter in pair_filters:
            if first.size:
                kept = pair_filter(first, second)
                first, second = first[kept], second[kept]
        yield from zip(np.minimum(first, second).tolist(), np.maximum(first, second).tolist(), strict=True)
