"""A packet at one place on its way, and why a test of it comes out as it does.

Targets rewrite fields. A rewritten field is kept as a formula over the variables of the packet as it arrived, so that
`-m mark --mark 1` behind `CONNMARK --restore-mark` is known to be a test of the connection's mark.
"""

from collections.abc import Mapping
from typing import NamedTuple

from reorderd.packets.model.values import Values, fitting, one_of, outside
from reorderd.packets.model.variables import Point, Test, Variable, kind_of
from reorderd.rules.meaning.fields import Field


class Copy(NamedTuple):
    """The value of a variable, or what `table` holds at that index."""

    variable: Variable
    table: tuple[int, ...] = ()


class Mixture(NamedTuple):
    """A mark: the exclusive or of a constant and of some bits of variables."""

    constant: int
    parts: tuple[tuple[Variable, int], ...] = ()


Formula = int | Copy | Mixture


class Header:
    __slots__ = ("now", "point", "written")

    def __init__(self, point: Point, written: Mapping[Variable, Formula] | None = None) -> None:
        self.point = point
        self.written = written or {}
        self.now = Point(point) if written else point
        """The value that a rule sees in each field."""
        for field, formula in self.written.items():
            self.now[field] = formula if isinstance(formula, int) else self._value_of(formula)

    def _value_of(self, formula: Copy | Mixture) -> int:
        if isinstance(formula, Copy):
            value = self.point[formula.variable]
            return formula.table[value] if formula.table else value
        value = formula.constant
        for variable, mask in formula.parts:
            value ^= self.point[variable] & mask
        return value

    def after(self, writes: Mapping[Field, Formula]) -> "Header":
        return Header(self.point, {**self.written, **writes}) if writes else self  # type: ignore[dict-item]

    def formula(self, field: Field) -> Formula:
        return self.written.get(field, Copy(field))

    def why(self, test: Test) -> tuple[Test, ...]:
        """Tests of the arriving packet that this one passes, and that make `test` come out as it does here."""
        variable, values = test
        formula = self.written.get(variable)
        if isinstance(formula, int):
            return ()
        if isinstance(formula, Mixture):
            return self._why_in_mixture(formula, values, self.now[variable])
        variable, table = formula or (variable, ())
        value = self.point[variable]
        if table:
            result = values.holds(table[value])
            return ((variable, one_of(*(old for old, new in enumerate(table) if values.holds(new) == result))),)
        if not values.holds(value):
            values = next(part for part in outside(values, kind_of(variable).largest) if part.holds(value))
        return ((variable, values),)

    def _why_in_mixture(self, formula: Mixture, values: Values, now: int) -> tuple[Test, ...]:
        """Explain a test of a rewritten mark. Such a test is one pattern, or the negation of one."""
        bits, mask = values.unlike[0] if values.unlike else (values.bits, values.mask)
        wrong, varying, shared = (now ^ bits) & mask, 0, 0
        for _, own in formula.parts:
            varying, shared = varying | own, shared | varying & own
        if wrong & ~varying:
            return ()
        largest = 2**32 - 1
        for variable, own in formula.parts:
            if wrong & (alone := own & mask & ~shared):
                pattern = (self.point[variable] ^ wrong) & alone, alone
                return ((variable, Values(((0, largest),), unlike=(pattern,))),)
        tested = ((variable, own & mask) for variable, own in formula.parts if own & mask)
        return tuple((variable, fitting(self.point[variable] & own, own, largest)) for variable, own in tested)


def mixed(constant: int, *sources: tuple[Formula, int]) -> Formula:
    """The exclusive or of the constant and of each formula under its mask."""
    masks: dict[Variable, int] = {}
    for formula, mask in sources:
        if not isinstance(formula, Mixture):
            formula = Mixture(formula) if isinstance(formula, int) else Mixture(0, ((formula.variable, 2**32 - 1),))
        constant ^= formula.constant & mask
        for variable, own in formula.parts:
            masks[variable] = masks.get(variable, 0) ^ own & mask
    parts = tuple((variable, mask) for variable, mask in masks.items() if mask)
    return Mixture(constant, parts) if parts else constant


def mapped(formula: Formula, table: tuple[int, ...]) -> Formula:
    """What `table` holds for the value of a small field."""
    if isinstance(formula, Copy):
        return Copy(formula.variable, tuple(table[value] for value in formula.table) if formula.table else table)
    assert isinstance(formula, int)
    return table[formula]
