"""Planning one table."""

import contextlib
import copy
import logging
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

from reorderd.config import Config
from reorderd.errors import ReorderdError
from reorderd.indexing.finding.findings import Survey
from reorderd.indexing.finding.partial_loads import GRACE_SECONDS, Loads, cut_off_rules
from reorderd.indexing.finding.survey import survey_of
from reorderd.indexing.tree import hidden_in
from reorderd.ordering.dag import Dag
from reorderd.ordering.moves import overtakers, positions_in
from reorderd.ordering.replay import replay
from reorderd.ordering.sidney import Progress, sidney
from reorderd.planning.analysis import ChainAnalysis
from reorderd.planning.call_graph import CallGraph, call_graph_of
from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.state_resets import ResetRisk, reset_risk
from reorderd.planning.traffic import ChainTraffic, Hits, estimate_traffic, ratio
from reorderd.rules.guard_names import PREFIX
from reorderd.rules.meaning.interpret import Context, Interpreter, Meaning
from reorderd.rules.model import Chain, Table
from reorderd.rules.programs.owners import context_of
from reorderd.text import counted, matches_any, shorten

MAX_CHAIN_RULES = 200_000  # The DAG's memory grows with the square of this.
FAULT_KINDS = ("altered", "damaged", "incomplete", "misplaced")
TROUBLE_KINDS = (*FAULT_KINDS, "failed")
"""Somebody should look at these."""
SKIP_KINDS = ("excluded", "owned", "unreadable", "too_long", "emptied", *TROUBLE_KINDS)

log = logging.getLogger(__name__)


class Skip(NamedTuple):
    kind: str
    """One of SKIP_KINDS."""
    reason: str


class Fault(NamedTuple):
    """A reason why packets may get other verdicts than the administrator's own chain would give them."""

    chain: str
    """The user's chain."""
    kind: str
    """One of FAULT_KINDS."""
    reason: str


def damaged(how: str, command: str = "reorderd restore") -> Skip:
    return Skip("damaged", f"its index does not act as the flat chain would: {how}. `{command}` mends that")


def _cut_off(rules: Sequence[str]) -> Skip:
    return Skip(
        "incomplete",
        f"its index is not whole: a guard is missing, so no packet gets to {counted(len(rules), 'rule')} behind it, "
        f"such as `{shorten(rules[0], 80)}`. Unless a script is still loading them, add the guard again or reload "
        "your rules. To give those rules up, run `reorderd restore --force`",
    )


def _not_whole(sign: str, *, hides_rules: bool) -> Skip:
    waiting = f"so reorderd leaves it alone until it has stood unchanged for {GRACE_SECONDS // 60} minutes"
    if not hides_rules:
        return Skip("emptied", f"its index holds no rules. A script may be about to fill it, {waiting}")
    return Skip(
        "incomplete",
        f"its index is not whole: {sign}. The rules that are there act as usual. A script may still be loading it, "
        f"{waiting}. To remove it now, run `reorderd restore --force`",
    )


class Move(NamedTuple):
    old: int
    """Positions count from 1, as iptables does."""
    new: int
    share: float
    spec: str


@dataclass(frozen=True)
class ChainPlan:
    name: str
    specs: Sequence[str]
    traffic: ChainTraffic
    order: list[int]
    """The old positions, from 0, as they are to stand."""
    lower_bound: float | None = None
    index: IndexPlan | None = None
    """If the chain has an index or gets one. Then it is this that says what changes, and not `order`."""

    @classmethod
    def unchanged(cls, chain: Chain, traffic: ChainTraffic) -> Self:
        return cls(chain.name, chain.specs, traffic, list(range(len(chain.rules))))

    @cached_property
    def before(self) -> float:
        """Rule evaluations, as are `after` and `lower_bound`."""
        return self.index.before.evaluations if self.index else self.traffic.evaluations()

    @cached_property
    def after(self) -> float:
        return self.index.after.evaluations if self.index else self.traffic.evaluations(self.order)

    @property
    def saving(self) -> float:
        return self.before - self.after

    @cached_property
    def moves(self) -> list[Move]:
        """The rules that pass others, the most rewarding first. The rest only make room."""
        new, exits = positions_in(self.order), self.traffic.exits
        rewarding = sorted(overtakers(self.order), key=lambda old: exits[old] * (new[old] - old))
        return [
            Move(old + 1, new[old] + 1, ratio(exits[old], self.traffic.packets), self.specs[old]) for old in rewarding
        ]


def context_for(table: Table, config: Config) -> Context:
    return context_of(table, manage=config.manage, preserve_accounting=config.preserve_accounting)


def _changed_chains(old: Table, new: Table) -> list[str] | None:
    """List the chains that differ in more than counters. Return None if more than their rules has changed."""
    if (old.signs, old.pins, list(old.chains)) != (new.signs, new.pins, list(new.chains)):
        return None
    changed = []
    for was, now in zip(old.chains.values(), new.chains.values(), strict=True):
        if (was.policy, was.unreadable) != (now.policy, now.unreadable):
            return None
        if was.rules is not now.rules and was.specs != now.specs:
            changed.append(now.name)
    return changed


@dataclass(frozen=True)
class Recalled:
    """What reorderd knows of a live table beside its rules. For a file, all of it is empty."""

    nonce: str = ""
    """What makes the names of a new index unlike any others."""
    joined: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """Where that is known, the rules that came into an indexed chain on their own."""
    held: Mapping[str, Skip] = field(default_factory=dict)
    """Chains to leave alone, for reasons that the table does not show."""
    loads: Loads = field(default_factory=Loads)


class TablePlanner:
    """Plans for one snapshot of a table. `stored` is that snapshot. `table` and all else show it without its indexes.

    A planner never moves on to another snapshot. `following` makes a new one, which reuses what has been worked out.
    """

    def __init__(self, table: Table, config: Config, *, anchor_stateful: bool = False) -> None:
        self.config, self.anchor_stateful, self.recalled = config, anchor_stateful, Recalled()
        self._skipped: dict[str, Skip] | None = None
        self._failed: dict[str, tuple[list[Meaning], Skip]] = {}
        self._interpreter = Interpreter(
            Context(table.family, table.name, preserve_accounting=config.preserve_accounting)
        )
        self._analyses: dict[str, ChainAnalysis] = {}
        self._bits = random.Random(config.seed) if config.algorithm == "rand" else None
        self.stored = table
        self._interpret(table)

    def following(self, table: Table) -> Self:
        """Return a planner for a newer snapshot. If only counters have changed, `rules` stays the same object."""
        later, changed = copy.copy(self), _changed_chains(self.stored, table)
        if changed == []:
            later.stored, later.table = table, self.survey.flat(table)
            return later
        later._interpret(table, apart=changed is not None and self._are_apart_from_indexes(changed, table))
        later._interpreter.keep_only(later.rules.values())
        later._analyses = {name: kept for name, kept in self._analyses.items() if name in later.table.chains}
        return later

    def recalling(self, recalled: Recalled) -> Self:
        """Return a planner for the same snapshot that also knows these facts."""
        informed = copy.copy(self)
        informed.recalled = recalled
        if (recalled.held, recalled.loads.incomplete) != (self.recalled.held, self.recalled.loads.incomplete):
            informed._skipped = None
        return informed

    def _are_apart_from_indexes(self, names: list[str], table: Table) -> bool:
        """Return True if the survey still holds after a change to only these chains, as by a ban."""
        specs = (spec for version in (self.stored, table) for name in names for spec in version.chains[name].specs)
        same_reading = self._interpreter.context.set_counters_tested == self._surveyed_with_counters
        return same_reading and not any(PREFIX in text for text in (*names, *specs))

    def _interpret(self, stored: Table, *, apart: bool = False) -> None:
        called = stored.user_chains
        self._interpreter.follow(replace(self._interpreter.context, chains=called))
        self.survey: Survey = replace(self.survey) if apart else survey_of(stored, self._interpreter)
        self._surveyed_with_counters: bool = self._interpreter.context.set_counters_tested
        self.stored, self.table = stored, (table := self.survey.flat(stored))
        self._interpreter.follow(replace(context_for(table, self.config), chains=called))
        self._owners = self._interpreter.context.owners
        self._risk: ResetRisk | None = None
        self._call_graph: CallGraph | None = None
        self._skipped = None
        self.rules: dict[str, list[Meaning]] = {
            name: [self._interpreter(rule.spec) for rule in chain.rules] for name, chain in table.chains.items()
        }
        self.cut_off = cut_off_rules(stored, table, self.survey)
        """The rules of each indexed chain that a missing guard keeps packets from."""
        self.damage = {
            name: reason
            for name, index in self.survey.indexes.items()
            if (reason := index.damage(self.rules[name], table))
        }
        """How each damaged index acts unlike its flat chain."""
        self._failed = {name: fault for name, fault in self._failed.items() if fault[0] == self.rules.get(name)}

    @contextlib.contextmanager
    def containing_faults(self, name: str) -> Iterator[None]:
        """Skip a chain that brings out a bug until its rules change, so that it does not stop the others."""
        try:
            yield
        except ReorderdError:
            raise
        except Exception as error:
            log.debug("planning %s %s failed", self.table.label, name, exc_info=True)
            reason = f"planning it failed ({type(error).__name__}: {error}). Please report this bug"
            self._failed[name], self._skipped = (self.rules[name], Skip("failed", reason)), None
            self._analyses.pop(name, None)

    @property
    def rule_count(self) -> int:
        return sum(map(len, self.rules.values()))

    @property
    def call_graph(self) -> CallGraph:
        self._call_graph = self._call_graph or call_graph_of(self.table, self.rules)
        return self._call_graph

    @property
    def commit_risk(self) -> ResetRisk:
        """What a commit of this snapshot would loosen. Nothing, where stateful rules stay in place."""
        if self._risk is None:
            harmless = self.anchor_stateful or self.config.allow_state_reset
            self._risk = ResetRisk() if harmless else reset_risk(self.table, self.rules)
        return self._risk

    @property
    def skipped(self) -> dict[str, Skip]:
        if self._skipped is None:
            self._skipped = {name: skip for name in self.table.chains if (skip := self.skip(name))}
        return self._skipped

    def skip(self, name: str) -> Skip | None:
        """Say why the chain is left alone, if it is."""
        if name in self.cut_off:
            return _cut_off(self.cut_off[name])
        if sign := self.recalled.loads.incomplete.get(name):
            index = self.survey.indexes.get(name)
            return _not_whole(sign, hides_rules=index is None or bool(hidden_in(index.tree)))
        if reason := self.survey.altered.get(name):
            return Skip("altered", reason)
        if name in self.damage and self.survey.indexes[name].skipping:
            return damaged(self.damage[name])
        return self.recalled.held.get(name) or self.exclusion(name) or self._failed.get(name, (None, None))[1]

    def faults(self) -> list[Fault]:
        """Return all that makes packets miss a rule, or meet it elsewhere than the administrator meant."""
        found = [
            Fault(root, "altered", f"somebody has changed its guard chain {name}: {self.survey.causes[name]}")
            for name, root in self.survey.altered_index_of.items()
        ]
        found += [Fault(name, *_cut_off(rules)) for name, rules in self.cut_off.items()]
        for name, how in self.damage.items():
            force = " --force" * (name in self.recalled.loads.incomplete)
            found.append(Fault(name, *damaged(how, f"reorderd restore{force}")))
        return found + [Fault(name, *skip) for name, skip in self.recalled.held.items() if skip.kind == "misplaced"]

    def exclusion(self, name: str) -> Skip | None:
        """Say why the chain is not for us to write, whatever its state."""
        chain = self.table.chains[name]
        if not matches_any(name, self.config.include):
            return Skip("excluded", "not among the included chains")
        if matches_any(name, self.config.exclude):
            return Skip("excluded", "excluded by the config")
        if owner := self._owners.get(name):
            return Skip("owned", f"it belongs to {owner} (the config key `manage` overrides this)")
        if chain.unreadable:
            return Skip("unreadable", chain.unreadable)
        if len(chain.rules) > MAX_CHAIN_RULES:
            return Skip("too_long", f"it has more than {MAX_CHAIN_RULES:,} rules")
        return None

    def analysis(self, name: str) -> ChainAnalysis:
        if name not in self._analyses:
            self._analyses[name] = ChainAnalysis(anchor_stateful=self.anchor_stateful)
        self._analyses[name].update(self.rules[name])
        return self._analyses[name]

    def traffic(self, hits: Mapping[str, Hits] | None = None) -> dict[str, ChainTraffic]:
        """Estimate each chain's traffic from `hits`, or else from the table's own counters."""
        if hits is None:
            hits = {name: Hits.counted_in(chain) for name, chain in self.table.chains.items()}
        return estimate_traffic(self.table, self.rules, hits, self.call_graph)

    def order(
        self, dag: Dag, requests: Sequence[float], seconds: float = math.inf, progress: Progress | None = None
    ) -> tuple[list[int], float | None]:
        """Order the nodes by the chosen algorithm, and return its lower bound too if it has one."""
        if self.config.algorithm == "sidney":
            return sidney(dag, requests, seconds=seconds, progress=progress)
        return replay(dag, requests, bits=self._bits), None

    def plan_chain(
        self, name: str, traffic: ChainTraffic, *, seconds: float = math.inf, progress: Progress | None = None
    ) -> ChainPlan:
        """Plan the chain's order. The present one stays, unless the algorithm finds a cheaper one."""
        present = ChainPlan.unchanged(self.table.chains[name], traffic)
        if not self.skip(name) and any(traffic.exits[1:]):
            with self.containing_faults(name):
                return self._reordered(present, seconds, progress)
        return present

    def _reordered(self, present: ChainPlan, seconds: float, progress: Progress | None) -> ChainPlan:
        analysis, traffic, specs = self.analysis(present.name), present.traffic, present.specs
        weights = analysis.by_node(traffic.exits)
        nodes, bound = self.order(analysis.dag, [weight / traffic.scale for weight in weights], seconds, progress)
        if bound is not None:
            bound = bound * traffic.scale + traffic.passing * len(specs)
        order = analysis.to_positions(nodes)
        # Summed exactly, so that neither a tiny gain is lost nor a rounding error taken for one.
        exits = traffic.exits
        gain = math.fsum(exits[old] * (old - new) for new, old in enumerate(order) if old != new)
        return replace(present, order=order if gain > 1e-6 else present.order, lower_bound=bound)
