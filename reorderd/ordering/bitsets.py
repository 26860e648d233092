"""Sets of small numbers as the bits of one integer."""

from collections.abc import Iterable
from functools import reduce
from operator import or_

import numpy as np
from numpy.typing import NDArray


def members(bits: int) -> list[int]:
    """List the set's numbers, in rising order."""
    found: list[int] = []
    while bits:
        if len(found) == 12:  # Peeling costs a pass over the integer for each member.
            return [*member_array(bits).tolist(), *reversed(found)]
        found.append(bits.bit_length() - 1)
        bits ^= 1 << found[-1]
    return found[::-1]


def member_array(bits: int) -> NDArray[np.intp]:
    packed = np.frombuffer(bits.to_bytes((bits.bit_length() + 7) // 8, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little").view(np.bool_))


def union(sets: Iterable[int]) -> int:
    return reduce(or_, sets, 0)


def bitset(numbers: Iterable[int]) -> int:
    listed = list(numbers)
    if len(listed) < 12:
        return sum(1 << number for number in set(listed))
    flags = np.zeros(max(listed) + 1, np.bool_)
    flags[listed] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")
