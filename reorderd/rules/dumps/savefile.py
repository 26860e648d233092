"""A dump as it was read, ready to be written again in another order."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from reorderd.rules.dumps.inserts import with_inserts
from reorderd.rules.dumps.load_order import are_interleaved, merge_lines
from reorderd.rules.dumps.rewriting import rewritten_lines
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.model import Chain, Family, Table
from reorderd.rules.rewrite import Rewrite

ChainKey = tuple[str, str]
"""The table's label and the chain's name."""


@dataclass
class FileChain(Chain):
    """A chain that was read from a file, with the places of its rules in that file."""

    lines: Sequence[int] = field(default=(), compare=False)
    source_lines: Sequence[int] = field(default=(), compare=False)
    """For each rule, the line of the input on which it starts, counted from 1."""
    inserted: int = field(default=0, compare=False)
    """How many of its leading rules go ahead of the live ones under `iptables-restore --noflush`."""


@dataclass
class SaveFile:
    tables: list[Table] = field(default_factory=list)
    """Each chain that has rules is a FileChain, so that copies of the table keep its lines."""
    lines: list[str] = field(default_factory=list)
    """The file with each rule as an -A line, in its chain's order. A clean dump is kept as it is."""
    rule_lines: dict[ChainKey, list[int]] = field(default_factory=dict)
    """Where each chain's rules stand in `lines`."""
    lacks_counters: bool = False
    notes: list[str] = field(default_factory=list)
    """What the reader had to assume."""
    deleting_unflushed: set[str] = field(default_factory=set)
    """The labels of the tables that have an -X before any -F of the whole table."""

    def render(self, orders: Mapping[ChainKey, Sequence[int]], rewrites: Mapping[str, Rewrite] | None = None) -> str:
        """Write the file for iptables-restore, with its chains reordered and its indexes rewritten.

        Each order lists a chain's old positions, from 0, as they are to stand. `rewrites` go by table label.
        """
        return "".join(f"{line}\n" for line in self._written_lines(orders, rewrites or {}))

    def _written_lines(self, orders: Mapping[ChainKey, Sequence[int]], rewrites: Mapping[str, Rewrite]) -> list[str]:
        lines = list(self.lines)
        for table, span in reversed(list(zip(self.tables, self._table_spans(), strict=True))):
            after = len(lines) - span.stop
            wanted = {name: order for (label, name), order in orders.items() if label == table.label}
            if rewrite := rewrites.get(table.label):
                wanted |= {name: rewrite.kept_positions(name) for name in rewrite.chains}
                wanted |= dict.fromkeys(rewrite.removed, ())
                places = {name: self.rule_lines.get((table.label, name), []) for name in table.chains}
                moves = _line_moves(table, wanted)
                lines[span.start : span.stop] = rewritten_lines(self.lines, span, places, rewrite, moves)
            elif wanted and (sources := _line_moves(table, wanted)):
                for slot, source in sources.items():
                    lines[slot] = self.lines[source]
                # A jump may have passed the line that declares its chain.
                body = slice(min(sources), max(sources))
                lines[body] = sorted(lines[body], key=lambda line: not line.startswith(":"))
            if inserted := inserted_counts(table):
                written = slice(span.start, len(lines) - after)
                lines[written] = with_inserts(lines[written], self.lines[span.start : span.stop], inserted)
        return lines

    def loading_notes(self, getting_guards: Collection[str] = ()) -> list[str]:
        """Say where the file cannot be relied on under --noflush. `getting_guards` are labels of tables."""
        guarded = {*getting_guards, *(table.label for table in self.tables if any(map(is_guard_name, table.chains)))}
        return self.notes + [
            f"{label}: with --noflush, the file's -X may fail once an index is loaded, because guard chains are not "
            "empty. iptables-restore then leaves the old rules in force. Load the file without --noflush, or put "
            "a line `-F` before the -X, which flushes the whole table"
            for label in sorted(self.deleting_unflushed & guarded)
        ]

    def text_without_counters(self) -> str:
        """Write the file as iptables-save would without -c."""
        lines = [re.sub(r"\[\d+:\d+\]$", "[0:0]", line) if line.startswith(":") else line for line in self.lines]
        for table in self.tables:
            for name, chain in table.chains.items():
                for line, spec in zip(self.rule_lines.get((table.label, name), ()), chain.specs, strict=True):
                    lines[line] = f"-A {name} {spec}".rstrip(" ")
        return replace(self, lines=lines).render({})

    def text_of(self, family: Family) -> str:
        """Write only that family's tables, each with the comments ahead of it."""
        written, lines, start = self._written_lines({}, {}), [], 0
        for table, span in zip(self.tables, self._table_spans(), strict=True):
            lines += written[start : span.stop] if table.family == family else []
            start = span.stop
        return "".join(f"{line}\n" for line in lines)

    def _table_spans(self) -> list[range]:
        """Return the range of each table's lines."""
        starts = [number for number, line in enumerate(self.lines) if line.startswith("*")]
        return [range(start, self.lines.index("COMMIT", start) + 1) for start in starts]


def inserted_counts(table: Table) -> dict[str, int]:
    """Return `FileChain.inserted` for each chain that has such rules."""
    chains = table.chains.values()
    return {chain.name: chain.inserted for chain in chains if isinstance(chain, FileChain) and chain.inserted}


def _line_moves(table: Table, orders: Mapping[str, Sequence[int]]) -> dict[int, int]:
    """Map each rule's line to the line that is to stand there. A rule that its chain's order omits has no entry."""
    chains = {name: chain for name, chain in table.chains.items() if isinstance(chain, FileChain)}
    kept = {name: order for name, chain in chains.items() if (order := orders.get(name, range(len(chain.rules))))}
    wanted = {name: [chains[name].lines[old] for old in order] for name, order in kept.items()}
    places = {name: sorted(lines) for name, lines in wanted.items()}
    if are_interleaved(places):
        rules = {
            name: replace(chains[name], rules=[chains[name].rules[old] for old in sorted(kept[name])]) for name in kept
        }
        sources = merge_lines(replace(table, chains=table.chains | rules), places, wanted)
    else:
        sources = [line for name in sorted(places, key=lambda name: places[name][0]) for line in wanted[name]]
    return dict(zip(sorted(sources), sources, strict=True))
