"""A dump as it was read, ready to be written again in another order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from reorderd.rules.model import Table

ChainKey = tuple[str, str]
"""The table's label and the chain's name."""


@dataclass
class SaveFile:
    tables: list[Table] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    """The file in a form that iptables-restore loads. A clean dump is kept as it is."""
    rule_lines: dict[ChainKey, list[int]] = field(default_factory=dict)
    """Where each chain's rules stand in `lines`."""
    lacks_counters: bool = False

    def render(self, orders: Mapping[ChainKey, Sequence[int]]) -> str:
        """Each order lists a chain's old positions, from 0, as they are to stand."""
        lines = list(self.lines)
        for key, order in orders.items():
            places = self.rule_lines[key]
            for place, old_position in zip(places, order, strict=True):
                lines[place] = self.lines[places[old_position]]
        return "".join(f"{line}\n" for line in lines)
