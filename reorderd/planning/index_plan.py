"""What is to become of one chain's index, and what that costs."""

from dataclasses import dataclass
from functools import cached_property

from reorderd.indexing.building.problem import Problem
from reorderd.indexing.cost import worst_case
from reorderd.indexing.tree import Level, count_guards, depth_of, guards_in, hidden_in, shape_of
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.guard_names import is_old_name


def has_old_names(tree: Level) -> bool:
    return any(is_old_name(guard.name) for guard in guards_in(tree))


@dataclass(frozen=True)
class TreeFigures:
    """The size and costs of a tree or a flat order. Costs leave out the chains that its rules call."""

    problem: Problem
    tree: Level
    traffic: ChainTraffic
    known_per_packet: float = 0.0

    @cached_property
    def evaluations(self) -> float:
        """The rule evaluations for all the counted packets."""
        if self.known_per_packet:
            return self.traffic.packets * self.known_per_packet
        if not (self.problem.rules and self.traffic.packets):
            return self.traffic.packets * len(self.tree)
        return self.problem.cost(self.tree, self.traffic.exits, self.traffic.passing)

    @cached_property
    def per_miss(self) -> float:
        """The tests for a packet that matches no rule, or only the catch-all."""
        return self.problem.miss_cost(self.tree) if self.problem.rules else len(self.tree)

    @property
    def per_packet(self) -> float:
        """The tests for an average counted packet, or if there is none, for one that matches nothing."""
        return self.known_per_packet or (
            self.evaluations / self.traffic.packets if self.traffic.packets else self.per_miss
        )

    @cached_property
    def worst_case(self) -> int:
        return worst_case(self.tree)

    @cached_property
    def guards(self) -> int:
        return count_guards(self.tree)

    @property
    def depth(self) -> int:
        return depth_of(self.tree)

    @property
    def hidden(self) -> int:
        return len(hidden_in(self.tree))


@dataclass(frozen=True)
class IndexPlan:
    name: str
    problem: Problem
    traffic: ChainTraffic
    present: Level
    """Without guards, if the chain is flat."""
    tree: Level
    """The same for what it is to be."""
    reason: str | None = None
    """Why it is to have no index."""
    known_per_packet: float = 0.0
    """The tests in nearly the same tree, if it has been in use. That spares an estimate."""

    @cached_property
    def before(self) -> TreeFigures:
        return TreeFigures(self.problem, self.present, self.traffic)

    @cached_property
    def after(self) -> TreeFigures:
        return (
            TreeFigures(self.problem, self.tree, self.traffic, self.known_per_packet) if self.changes else self.before
        )

    @cached_property
    def changes(self) -> bool:
        if self.tree is self.present:
            return False
        return has_old_names(self.present) or shape_of(self.tree) != shape_of(self.present)

    @property
    def action(self) -> str:
        """What happens to the index: build, rebuild, reorder, keep or remove."""
        if not self.changes:
            return "keep"
        if not self.before.guards or not self.after.guards:
            return "build" if self.after.guards else "remove"
        old, new = ({guard.name for guard in guards_in(tree)} for tree in (self.present, self.tree))
        return "reorder" if old == new and all(guard.name for guard in guards_in(self.tree)) else "rebuild"
