"""Sets of integers: the values of one packet field that a rule accepts."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

Range = tuple[int, int]
Pattern = tuple[int, int]
"""(bits, mask): the numbers x with x & mask == bits."""

_MAX_PATTERNS = 256


class Values(NamedTuple):
    """The numbers that lie in one of the ranges and, if there are patterns, fit one of those too."""

    ranges: tuple[Range, ...]
    patterns: tuple[Pattern, ...] = ()

    def holds(self, number: int) -> bool:
        return common_value(self, Values(((number, number),))) is not None


NOTHING = Values(())


def of_ranges(ranges: Iterable[Range]) -> Values:
    merged: list[Range] = []
    for low, high in sorted(ranges):
        if low > high:
            continue
        if merged and low <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return Values(tuple(merged))


def of_numbers(numbers: Iterable[int]) -> Values:
    return of_ranges((number, number) for number in numbers)


def of_mask(bits: int, mask: int, largest: int) -> Values:
    """Return the numbers up to `largest` (all ones) with number & mask == bits."""
    if bits & ~mask:
        return NOTHING
    free = largest & ~mask
    is_prefix = free & (free + 1) == 0
    return Values(((bits, bits | free if free else bits),), () if is_prefix else ((bits, mask),))


def complement(values: Values, largest: int) -> Values:
    """Return the complement of a result of `of_ranges` or `of_mask`."""
    if values.patterns:
        ((bits, mask),) = values.patterns
        singles = (1 << index for index in range(mask.bit_length()) if mask >> index & 1)
        return Values(((0, largest),), tuple((~bits & bit, bit) for bit in singles))
    starts = [0, *(high + 1 for _, high in values.ranges)]
    ends = [*(low - 1 for low, _ in values.ranges), largest]
    return of_ranges(zip(starts, ends, strict=True))


def intersection(first: Values, second: Values) -> Values:
    """Return the numbers in both sets, or a superset where the exact answer needs hundreds of patterns."""
    if common_value(first, second) is None:
        return NOTHING
    patterns = tuple(dict.fromkeys(_common_patterns(first, second)))
    if len(patterns) > _MAX_PATTERNS or patterns == ((0, 0),):
        patterns = first.patterns
    return Values(tuple(_common_ranges(first, second)), patterns)


def common_value(first: Values, second: Values) -> int | None:
    """Return a number that is in both sets, if there is one."""
    for low, high in _common_ranges(first, second):
        if not first.patterns and not second.patterns:
            return low
        for bits, mask in _common_patterns(first, second):
            number = next_fitting(low, bits, mask)
            if number <= high:
                return number
    return None


def _common_ranges(first: Values, second: Values) -> Iterator[Range]:
    for low, high in first.ranges:
        for other_low, other_high in second.ranges:
            if other_low > high:
                break
            if other_high >= low:
                yield max(low, other_low), min(high, other_high)


def _common_patterns(first: Values, second: Values) -> Iterator[Pattern]:
    for bits, mask in first.patterns or ((0, 0),):
        for other_bits, other_mask in second.patterns or ((0, 0),):
            if not (bits ^ other_bits) & mask & other_mask:
                yield bits | other_bits, mask | other_mask


def next_fitting(start: int, bits: int, mask: int) -> int:
    """Return the smallest number from `start` on that fits the pattern."""
    wrong = (start ^ bits) & mask
    if not wrong:
        return start
    raised = 1 << wrong.bit_length() - 1
    if not bits & raised:
        # The highest wrong bit must fall, so the lowest free zero above it has to rise.
        taken = start | mask | (raised - 1)
        raised = (taken + 1) & ~taken
    return start & -raised | raised | bits & (raised - 1)
