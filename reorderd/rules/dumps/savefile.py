"""A dump as it was read, ready to be written again in another order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from reorderd.rules.dumps.load_order import are_interleaved, merged
from reorderd.rules.model import Chain, Table

ChainKey = tuple[str, str]
"""The table's label and the chain's name."""


@dataclass
class FileChain(Chain):
    """Unlike a live chain's, its rules have a place in the order of loading."""

    lines: Sequence[int] = field(default=(), compare=False)


@dataclass
class SaveFile:
    _tables: list[Table] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    """The file in a form that iptables-restore loads. A clean dump is kept as it is."""
    rule_lines: dict[ChainKey, list[int]] = field(default_factory=dict)
    """Where each chain's rules stand in `lines`."""
    lacks_counters: bool = False

    @property
    def tables(self) -> list[Table]:
        """Each chain that has rules is a FileChain, so that copies of the table keep its lines."""
        for table in self._tables:
            for name, chain in table.chains.items():
                if not isinstance(chain, FileChain) and (lines := self.rule_lines.get((table.label, name))):
                    table.chains[name] = FileChain(**vars(chain), lines=lines)
        return self._tables

    def render(self, orders: Mapping[ChainKey, Sequence[int]]) -> str:
        """Each order lists a chain's old positions, from 0, as they are to stand."""
        reordered = {key: [self.rule_lines[key][old] for old in order] for key, order in orders.items()}
        labels = {label for label, _ in orders}
        lines = list(self.lines)
        for table in (table for table in self.tables if table.label in labels):
            places = {name: chain.lines for name, chain in table.chains.items() if isinstance(chain, FileChain)}
            wanted = {name: reordered.get((table.label, name), present) for name, present in places.items()}
            slots = sorted(line for present in places.values() for line in present)
            if are_interleaved(places):
                sources = merged(table, places, wanted)
            else:
                sources = [line for name in sorted(places, key=lambda name: places[name][0]) for line in wanted[name]]
            for slot, source in zip(slots, sources, strict=True):
                lines[slot] = self.lines[source]
            # A jump may have passed the line that declares its chain.
            body = slice(slots[0], slots[-1])
            lines[body] = sorted(lines[body], key=lambda line: not line.startswith(":"))
        return "".join(f"{line}\n" for line in lines)
