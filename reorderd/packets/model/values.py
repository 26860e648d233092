"""Exact sets of numbers: the values of one variable that pass a test, or that a search has left."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from functools import lru_cache
from math import inf
from typing import NamedTuple

from reorderd.rules.meaning.values import Pattern, Range, next_fitting, of_ranges


class Values(NamedTuple):
    """The numbers in `ranges` that have `bits` under `mask`, and fit none of the patterns in `unlike`."""

    ranges: tuple[Range, ...]
    bits: int = 0
    mask: int = 0
    unlike: tuple[Pattern, ...] = ()

    def holds(self, number: int) -> bool:
        ranges, bits, mask, unlike = self
        low, high = ranges[0] if len(ranges) == 1 else ranges[bisect_right(ranges, (number, inf)) - 1]
        if not low <= number <= high or number & mask != bits:
            return False
        return not (unlike and any(number & their_mask == their_bits for their_bits, their_mask in unlike))

    @property
    def size(self) -> int:
        """How many numbers the ranges hold, whatever the patterns."""
        return sum(high - low + 1 for low, high in self.ranges)

    @property
    def only(self) -> int | None:
        """The number, if there is just one."""
        return self.ranges[0][0] if self.ranges[0][0] == self.ranges[-1][1] else None


def between(low: int, high: int) -> Values:
    return Values(((low, high),))


def one_of(*numbers: int) -> Values:
    return Values(of_ranges((number, number) for number in numbers).ranges)


def fitting(bits: int, mask: int, largest: int) -> Values:
    """The numbers with `bits` under `mask`. `largest` is all ones."""
    return Values(((bits, bits | largest & ~mask),), bits, mask)


def lowest(values: Values, start: int = 0) -> int | None:
    """A member from `start` on: the lowest, unless there are patterns to avoid."""
    ranges, bits, mask, unlike = values
    for low, high in ranges:
        if high < start or (number := next_fitting(max(low, start), bits, mask)) > high:
            continue
        clash = next((pattern for pattern in unlike if number & pattern[1] == pattern[0]), None)
        if clash is None:
            return number
        # One of the pattern's bits that are still free has to differ. Each is tried, with those before it equal.
        for bit in bits_of(clash[1] & ~mask):
            if (
                found := lowest(Values(ranges, bits | ~clash[0] & 1 << bit, mask | 1 << bit, unlike), start)
            ) is not None:
                return found
            bits, mask = bits | clash[0] & 1 << bit, mask | 1 << bit
        break
    return None


def both(first: Values, second: Values) -> Values | None:
    """The intersection, or None if it is empty. If that is all of `first`, it mostly compares equal to `first`."""
    ranges = _common_ranges(first.ranges, second.ranges)
    if not ranges:
        return None
    if not (first.mask or second.mask or first.unlike or second.unlike):
        return Values(ranges)
    if (first.bits ^ second.bits) & first.mask & second.mask:
        return None
    if (only := first.only) is not None:
        return first if first.holds(only) and second.holds(only) else None
    bits, mask = first.bits | second.bits, first.mask | second.mask
    patterns = dict.fromkeys(first.unlike + second.unlike)
    common = Values(ranges, bits, mask, tuple(each for each in patterns if not (each[0] ^ bits) & each[1] & mask))
    return None if lowest(common) is None else common


def _common_ranges(first: tuple[Range, ...], second: tuple[Range, ...]) -> tuple[Range, ...]:
    few, many = (first, second) if len(first) <= len(second) else (second, first)
    if len(many) == 1:
        low, high = max(few[0][0], many[0][0]), min(few[0][1], many[0][1])
        return ((low, high),) if low <= high else ()
    common: list[Range] = []
    for low, high in few:
        start = bisect_left(many, (low, low))
        start -= start > 0 and many[start - 1][1] >= low
        if touched := list(many[start : bisect_right(many, (high, inf))]):
            touched[0] = max(touched[0][0], low), touched[0][1]
            touched[-1] = touched[-1][0], min(touched[-1][1], high)
            common += touched
    return tuple(common)


@lru_cache(4096)
def outside(values: Values, largest: int) -> tuple[Values, ...]:
    """All other numbers up to `largest`, in parts that do not overlap."""
    ranges, bits, mask, unlike = values
    starts, ends = (0, *(high + 1 for _, high in ranges)), (*(low - 1 for low, _ in ranges), largest)
    parts = [Values(tuple((low, high) for low, high in zip(starts, ends, strict=True) if low <= high))]
    if mask:
        parts.append(Values(ranges, unlike=((bits, mask),)))
    for count, (their_bits, their_mask) in enumerate(unlike):
        if not (bits ^ their_bits) & mask & their_mask:
            parts.append(Values(ranges, bits | their_bits, mask | their_mask, unlike[:count]))
    return tuple(part for part in parts if lowest(part) is not None)


def bits_of(bitset: int) -> Iterator[int]:
    """The positions of the ones, rising."""
    while bitset:
        low = bitset & -bitset
        yield low.bit_length() - 1
        bitset ^= low
