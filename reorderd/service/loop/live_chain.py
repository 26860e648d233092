"""A chain as the polls have shown it: its rules, its tree and the traffic through that tree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from reorderd.indexing.cost import worst_case
from reorderd.indexing.tree import Level, count_guards, depth_of, guards_in, hidden_in, renumbered
from reorderd.ordering.moves import positions_in
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.meaning.interpret import Meaning
from reorderd.service.loop.guard_counts import GuardCounts
from reorderd.service.loop.trials import Baseline
from reorderd.service.reporting.report import IndexReport


class Version(NamedTuple):
    """A chain at some moment. The tree is empty if it has no guards."""

    rules: Sequence[Meaning]
    tree: Level
    guards: dict[str, int]
    """The number of entries in each guard chain."""

    @classmethod
    def of(cls, rules: Sequence[Meaning], tree: Level) -> "Version":
        return cls(rules, tree, {guard.name: len(guard.items) for guard in guards_in(tree)})


class LiveChain:
    def __init__(self) -> None:
        self.now = self.last_indexed = Version.of((), [])
        """`last_indexed` outlasts a flush, for the rules that come back."""
        self.changed = self.flushed = self.grew = False
        """By others, since the poll before. It `grew` if rules were added beside the same index."""
        self.changed_before = False
        """Whether the poll before found a change too."""
        self.recent: ChainTraffic | None = None
        self.index: IndexReport | None = None
        self.counts, self.baseline = GuardCounts(), Baseline()

    def observe(self, rules: Sequence[Meaning], tree: Level, recent: ChainTraffic) -> None:
        last, self.recent, self.changed_before = self.now, recent, self.changed
        version = last._replace(rules=rules) if tree is last.tree else Version.of(rules, tree)
        self.changed = version.rules is not last.rules and (
            list(last.rules) != version.rules or last.guards != version.guards
        )
        self.flushed = bool(last.tree and not version.tree) or 2 * len(version.rules) < len(last.rules)
        self.grew = bool(last.tree) and len(version.rules) > len(last.rules) and last.guards == version.guards
        self.now, self.last_indexed = version, version if version.tree else self.last_indexed
        if self.changed:
            self._carry_over_from(last)

    def note_commit(self, order: Sequence[int], tree: Level) -> None:
        """Follow our own commit, so that the next poll does not take it for an outside edit."""
        last = self.now
        if self.recent and len(order) == len(last.rules):
            tree = renumbered(tree, positions_in(order)) if count_guards(tree) else []
            self.now = self.last_indexed = Version.of([last.rules[old] for old in order], tree)
            self.recent = replace(self.recent, exits=[self.recent.exits[old] for old in order])
            self._carry_over_from(last)
            self.counts.restart()

    def _carry_over_from(self, last: Version) -> None:
        tree, guards = self.now.tree, self.now.guards
        if list(last.guards) != list(guards):
            self.counts.restart()
        self.baseline = self.baseline.carried(last.rules, self.now.rules)
        self.index = IndexReport(len(guards), len(hidden_in(tree)), depth_of(tree), worst_case(tree)) if tree else None
