"""A whole plan, made once from counters: what `plan` shows and `apply` commits."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from reorderd.config import Config
from reorderd.errors import InputError
from reorderd.ordering.sidney import Progress
from reorderd.planning.blockers import CallCost, CostlyBlocker, call_costs, costliest_blockers
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.indexer import Indexer
from reorderd.planning.planner import ChainPlan, Skip, TablePlanner, context_for
from reorderd.planning.visibility import why_skipped_chain_gets_no_index
from reorderd.rules.check.verify import check_chain, check_tables, refuse
from reorderd.rules.dumps.misprints import held_back
from reorderd.rules.dumps.savefile import ChainKey
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.meaning.interpret import Context
from reorderd.rules.model import Table
from reorderd.rules.rewrite import Rewrite
from reorderd.text import shorten

_BLOCKERS_SHOWN = 3

ProgressOf = Callable[[str], Progress | None]
"""Is given each chain's name, and returns what to report that chain's progress to."""


@dataclass(frozen=True)
class TablePlan:
    planner: TablePlanner
    chains: list[ChainPlan]
    """Every chain, whether it gains or not."""
    unindexed: dict[str, str] = field(default_factory=dict)
    """The chains that were named for an index and get none, and why."""

    @property
    def table(self) -> Table:
        return self.planner.table

    @property
    def orders(self) -> dict[str, list[int]]:
        return {chain.name: chain.order for chain in self.chains if chain.moves}

    @property
    def skipped(self) -> dict[str, Skip]:
        return self.planner.skipped

    @property
    def indexes(self) -> list[IndexPlan]:
        return [chain.index for chain in self.chains if chain.index]

    @cached_property
    def calls(self) -> dict[str, dict[int, CallCost]]:
        return call_costs(self.planner, {chain.name: chain for chain in self.chains})

    def avoidable_cost(self, chain: ChainPlan) -> float:
        """Return the most evaluations that moving a blocker of the chain could save."""
        in_calls = sum(call.returned * call.tests for call in self.calls[chain.name].values())
        return chain.after + in_calls - chain.traffic.passing * len(chain.specs)

    def rewrite(self) -> Rewrite | None:
        """Return the change to a file's indexes, if any. Its unused guard chains stay unless they are in the way."""
        trees = [(index.name, index.tree) for index in self.indexes if index.changes]
        return Indexer(self.planner).rewrite(trees, self.planner.survey.entangled) if trees else None


@dataclass(frozen=True)
class Plan:
    tables: list[TablePlan]
    config: Config

    @cached_property
    def chains(self) -> list[tuple[TablePlan, ChainPlan]]:
        return [(table, chain) for table in self.tables for chain in table.chains]

    @property
    def orders(self) -> dict[ChainKey, list[int]]:
        """The new order of each chain that has moves, for `SaveFile.render`."""
        return {(table.table.label, name): order for table in self.tables for name, order in table.orders.items()}

    @cached_property
    def rewrites(self) -> dict[str, Rewrite]:
        """The change to each table's indexes, for `SaveFile.render`."""
        return {table.table.label: rewrite for table in self.tables if (rewrite := table.rewrite())}

    @cached_property
    def indexes(self) -> list[tuple[TablePlan, IndexPlan]]:
        """The planned indexes, the longest chain first."""
        pairs = [(table, index) for table in self.tables for index in table.indexes]
        return sorted(pairs, key=lambda pair: -len(pair[1].problem.rules))

    @property
    def gaining(self) -> list[tuple[TablePlan, ChainPlan]]:
        """The chains that have moves, the largest saving first."""
        return sorted((pair for pair in self.chains if pair[1].moves), key=lambda pair: -pair[1].saving)

    @cached_property
    def packets(self) -> float:
        """The counted packets. A packet counts once for each built-in chain that it enters."""
        return sum(chain.traffic.arriving for _, chain in self.chains)

    @property
    def before(self) -> float:
        return sum(chain.before for _, chain in self.chains)

    @property
    def after(self) -> float:
        return sum(chain.after for _, chain in self.chains)

    @property
    def lower_bound(self) -> float | None:
        if self.config.algorithm != "sidney" or self.indexes:  # An index can beat any order.
            return None
        return sum(chain.after if chain.lower_bound is None else chain.lower_bound for _, chain in self.chains)

    def verify(self) -> None:
        """Raise UnsafeOrderError unless the independent check passes."""
        for table in self.tables:
            verify_orders(table.table, table.orders, self.config)
            if rewrite := self.rewrites.get(table.table.label):
                verify_rewrite(table.planner.stored, rewrite, self.config)

    def blockers(self) -> list[tuple[TablePlan, ChainPlan, CostlyBlocker]]:
        """Return the costliest blockers, and then the costliest barrier, which one narrower match often lifts."""
        managed = [
            (table, chain) for table, chain in self.chains if not (table.planner.skip(chain.name) or chain.index)
        ]
        managed.sort(key=lambda pair: -pair[0].avoidable_cost(pair[1]))
        found = [
            (table, chain, blocker)
            for table, chain in managed[: 2 * _BLOCKERS_SHOWN]
            if any(chain.traffic.exits[1:])
            for blocker in costliest_blockers(
                table.planner.analysis(chain.name), chain.traffic, table.calls[chain.name]
            )
        ]
        found.sort(key=lambda entry: -entry[2].saving)
        barrier = next((rank for rank, entry in enumerate(found) if entry[2].is_barrier), None)
        return [entry for rank, entry in enumerate(found) if rank < _BLOCKERS_SHOWN or rank == barrier]

    def not_understood(self) -> Counter[str]:
        """Count the rules that use each extension, option or argument that reorderd does not understand."""
        return Counter(
            thing
            for table in self.tables
            for rules in table.planner.rules.values()
            for rule in rules
            for thing in ((rule.unknown,) if rule.unknown else rule.unread)
        )


def verify_orders(
    table: Table, orders: Mapping[str, list[int]], config: Config, putting_back: frozenset[str] = frozenset()
) -> None:
    context = replace(context_for(table, config), putting_back=putting_back)
    for name, order in orders.items():
        specs = table.chains[name].specs
        if violation := check_chain(name, specs, [specs[old] for old in order], context):
            raise refuse(violation)


def verify_rewrite(stored: Table, rewrite: Rewrite, config: Config, putting_back: frozenset[str] = frozenset()) -> None:
    def context_of(table: Table) -> Context:
        return replace(context_for(table, config), putting_back=putting_back)

    if violations := check_tables([stored], [rewrite.applied_to(stored)], context_of):
        raise refuse(violations[0])


def selected(tables: Sequence[Table], config: Config) -> list[Table]:
    return [table for table in tables if table.name in config.tables and table.family in config.families]


def require_included_chains(
    tables: Sequence[Table], config: Config, elsewhere: Callable[[], Iterable[Table]] = tuple
) -> None:
    """Raise InputError if the config names a chain that is not there. `elsewhere` gives the other tables."""
    names = list(dict.fromkeys(name for table in tables for name in table.chains))
    for name in config.include + config.index:
        if set(name) & set("*?[") or name in names:
            continue
        if holders := [table for table in elsewhere() if name in table.chains]:
            table = max(holders, key=lambda table: len(table.chains[name].rules))
            flags = [f"--table {table.name}"] * (table.name not in config.tables)
            flags += [f"--family {table.family}"] * (table.family not in config.families)
            if flags:
                where = table.name if table.family in config.families else table.label
                raise InputError(f"{name} is in the {where} table: add {' '.join(flags)}")
        raise unknown_chain(name, names)


def unknown_chain(name: str, names: Sequence[str]) -> InputError:
    known = shorten(", ".join(name for name in names if not is_guard_name(name)), 300) or "none"
    return InputError(f"there is no chain {name} in the chosen tables (see --table). The chains are: {known}")


def plan_table(
    planner: TablePlanner, progress: ProgressOf | None = None, original: Callable[[str], list[int]] | None = None
) -> TablePlan:
    """Plan each chain's order or index. `original` gives a chain's order before it was indexed, if that is known."""
    traffic = planner.traffic()
    indexer, indexes = Indexer(planner), {}
    unindexed = {
        name: why_skipped_chain_gets_no_index(planner, name, skip)
        for name, skip in planner.skipped.items()
        if indexer.is_named(name) and skip.kind != "altered"
    }
    for name in indexer.concerns():
        if name not in planner.survey.indexes and (reason := indexer.refusal(name)):
            unindexed[name] = reason
            continue
        index = indexer.plan(
            name, traffic[name], original(name) if original and name in planner.survey.indexes else None
        )
        if index.reason and not index.before.guards:
            unindexed[name] = index.reason
        else:
            indexes[name] = index
    chains = [
        replace(ChainPlan.unchanged(chain, traffic[name]), index=indexes[name])
        if name in indexes
        else planner.plan_chain(name, traffic[name], progress=progress(name) if progress else None)
        for name, chain in planner.table.chains.items()
    ]
    return TablePlan(planner, chains, unindexed)


def make_plan(
    tables: Sequence[Table],
    config: Config | None = None,
    *,
    anchor_stateful: bool = False,
    progress: ProgressOf | None = None,
) -> Plan:
    """Plan the tables that the config selects, from their own counters."""
    config = config or Config()
    chosen = selected(tables, config)
    require_included_chains(chosen, config, lambda: tables)
    planners = (TablePlanner(held_back(table), config, anchor_stateful=anchor_stateful) for table in chosen)
    return Plan([plan_table(planner, progress) for planner in planners], config)
