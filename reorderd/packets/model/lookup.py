"""Finding the rules of a long chain that may match a packet, without trying each."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate
from operator import or_, xor

from reorderd.packets.model.values import Values
from reorderd.packets.model.variables import Point, Test, Variable

BLOCK = 2048
"""So many rules share a lookup, whose size grows with the square of their number."""
_GROUP = 32


class _Column:
    """One variable, cut into cells at the ends of the rules' ranges. A cell is the bitset of the rules it passes."""

    def __init__(self, edges: dict[int, int], untested: int) -> None:
        self.starts = sorted(edges)
        self.cells = list(accumulate(map(edges.__getitem__, self.starts), xor, initial=untested))
        self._groups: list[int] = []

    def within(self, values: Values) -> int:
        cells, found = self.cells, 0
        self._groups = self._groups or [reduce(or_, cells[at : at + _GROUP]) for at in range(0, len(cells), _GROUP)]
        for low, high in values.ranges if len(values.ranges) <= 8 else ((values.ranges[0][0], values.ranges[-1][1]),):
            first, end = bisect_right(self.starts, low), bisect_right(self.starts, high) + 1
            inner, outer = -(-first // _GROUP), end // _GROUP
            parts = cells[first:end]
            if inner < outer:
                parts = cells[first : inner * _GROUP] + self._groups[inner:outer] + cells[outer * _GROUP : end]
            found = reduce(or_, parts, found)
        return found


class Lookup:
    """Find the rules that may match such values. `values_of` gives None for a variable that is free."""

    def __init__(self, rules: Sequence[Sequence[Test]]) -> None:
        self._all = (1 << len(rules)) - 1
        edges: dict[Variable, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        tested: dict[Variable, int] = defaultdict(int)
        for position, tests in enumerate(rules):
            bit = 1 << position
            for variable, values in dict(tests).items():
                tested[variable] |= bit
                own = edges[variable]
                for low, high in values.ranges:
                    own[low] ^= bit
                    own[high + 1] ^= bit
        columns = {variable: _Column(own, self._all & ~tested[variable]) for variable, own in edges.items()}
        self._columns = sorted(columns.items(), key=lambda item: -len(item[1].starts))

    def summary(self) -> list[Test]:
        """A test that every packet passes which may match one of the rules, if one field is tested by them all."""
        for variable, column in self._columns[:1]:
            if not column.cells[0]:
                cells = zip(column.starts, column.starts[1:], column.cells[1:], strict=False)
                return [(variable, Values(tuple((low, end - 1) for low, end, rules in cells if rules)))]
        return []

    def at(self, point: Point) -> int:
        found = self._all
        for variable, column in self._columns:
            found &= column.cells[bisect_right(column.starts, point[variable])]
            if not found:
                break
        return found

    def within(self, values_of: Callable[[Variable], Values | None]) -> int:
        """`values_of` gives None for a variable that may have any value."""
        found = self._all
        for variable, column in self._columns:
            if found and (values := values_of(variable)):
                found &= column.within(values)
        return found
