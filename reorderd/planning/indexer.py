"""Planning the indexes of one table."""

import copy
import hashlib
import math
import time
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Self

from reorderd.indexing.building.builder import RULES_PER_GUARD
from reorderd.indexing.building.nft_validation import allowed_walk, walked
from reorderd.indexing.building.problem import Problem
from reorderd.indexing.building.refitting import refitted
from reorderd.indexing.cost import worst_case
from reorderd.indexing.emitting import flat_index, name_guards, rewrite_to
from reorderd.indexing.finding.findings import Index
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.tree import (
    KERNEL_LIMIT,
    Level,
    count_guards,
    depth_of,
    flat,
    guards_in,
    hidden_in,
    only,
    rules_in,
)
from reorderd.ordering.dag import Dag
from reorderd.planning.index_plan import IndexPlan, has_old_names
from reorderd.planning.jump_depth import ROOM, Depths
from reorderd.planning.lookalikes import tree_safe_for_deletes, wrongly_hidden
from reorderd.planning.planner import TablePlanner
from reorderd.planning.state_resets import OVERRIDE
from reorderd.planning.traffic import ChainTraffic
from reorderd.planning.visibility import kept_out, why_program_forbids_index, why_visible
from reorderd.rules.meaning.extensions import RuleState
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite
from reorderd.text import encode, matches_any, shorten

SHORTEST_CHAIN = 32
NOT_NAMED = "neither --index nor the config key `index` names it"
NEWCOMER = (
    "joined the indexed chain on its own, so a plain `iptables -D` may later look for it there. To hide it too, flush "
    "and refill the chain"
)
_MAX_DEPTH = 9
_KNOWN_WHEN_REFITTED = 0.75  # Of the rules.
_WORST_WHEN_REFITTED = 1.3  # Times the worst case of the tree as it was built.
_VALIDATION_MARGIN = 1.5  # So that a deletion forces no new tree.
# Against the flat chain, and against the tree that is there. Jumps take time, and so does a commit.
_WORTH_BUILDING = 0.8
WORTH_REBUILDING = 0.85


def state_reset_reason(chain: str, spec: str) -> str:
    return f"removing the index of {chain} would refill the hidden rule `{shorten(spec, 80)}` ({OVERRIDE})"


def _unnamed(tree: Level) -> Level:
    tree = only(tree, lambda _: True)
    for guard in guards_in(tree):
        guard.name = ""
    return tree


class Indexer:
    """For the table as the planner now sees it."""

    def __init__(self, planner: TablePlanner, seconds: float = math.inf) -> None:
        """Start from the indexes that are there. `seconds` bounds the algorithm's time for each chain."""
        self._seconds = seconds
        self._planner, self._survey = planner, planner.survey
        self._space = Space(planner.table.family)
        self._present = dict(self._survey.indexes)

    def is_named(self, chain: str) -> bool:
        return matches_any(chain, self._planner.config.index)

    def following(self, planner: TablePlanner) -> Self | None:
        """Return an indexer for a later planner that keeps the reserved depths, or None if the rules have changed."""
        later = copy.copy(self)
        later._planner = planner
        return later if planner.survey is self._survey else None

    def concerns(self) -> list[str]:
        """List the chains that have an index or are to have one. The longest come first, and so get the depth."""
        return [name for name in self._longest_first if name not in self._planner.skipped]

    @cached_property
    def _longest_first(self) -> list[str]:
        names = [name for name in self._planner.rules if name in self._survey.indexes or self.is_named(name)]
        return sorted(names, key=lambda name: -len(self._planner.rules[name]))

    def reserve(self, chain: str, tree: Level) -> None:
        """Keep the depth for a tree that is yet to be committed."""
        self.depths.of_index[chain] = max(depth_of(tree), self.depths.of_index.get(chain, 0))

    def present(self, chain: str) -> Index:
        if chain not in self._present:
            self._present[chain] = flat_index(self._planner.stored, chain)
        return self._present[chain]

    @cached_property
    def depths(self) -> Depths:
        present = {name: depth_of(index.tree) for name, index in self._survey.indexes.items()}
        return Depths(self._planner.table, self._planner.call_graph, present)

    def refusal(self, chain: str) -> str | None:
        """Say why the chain gets no index, as far as that shows without building one."""
        if not self.is_named(chain):
            return NOT_NAMED
        if not self._planner.rules[chain]:
            return "it has no rules"
        if reason := why_program_forbids_index(self._planner, chain):
            return reason
        # A chain that has one keeps it a little longer, so that a rule which comes and goes changes nothing.
        if len(self._planner.rules[chain]) < SHORTEST_CHAIN // (1 + (chain in self._survey.indexes)):
            return f"it has fewer than {SHORTEST_CHAIN} rules, so guards would cost about as much as they save"
        if self.depths.allowed(chain) < 1:
            return (
                f"calls through it already go {self.depths.around(chain)} chains deep. nf_tables allows "
                f"{KERNEL_LIMIT}, and reorderd leaves you {ROOM} of those"
            )
        return None

    def problem(self, chain: str, traffic: ChainTraffic) -> Problem:
        planner, deadline = self._planner, time.monotonic() + self._seconds
        rules = planner.rules[chain]
        reasons = (why_visible(planner, chain, rule) for rule in rules)
        visible = {position: reason for position, reason in enumerate(reasons) if reason}
        visible = dict.fromkeys(self._newcomers(chain), NEWCOMER) | visible

        def algorithm(dag: Dag, weights: Sequence[float]) -> list[int]:
            return planner.order(dag, weights, seconds=deadline - time.monotonic())[0]

        sizes = [1 + self.depths.sizes.get(rule.target, 0) for rule in rules]
        exits = [count / traffic.scale for count in traffic.exits]
        dag = planner.analysis(chain).by_position()
        return Problem(self._space, rules, dag, algorithm, exits, visible, sizes, planner.table.name != "raw")

    def _newcomers(self, chain: str) -> list[int]:
        """List the lone arrivals that a failed delete would make a risk: all but bans and a closing RETURN."""
        planner, rules = self._planner, self._planner.rules[chain]
        if matches_any(chain, planner.config.drop_in):
            return []
        joined = planner.recalled.joined.get(chain)
        if joined is None and chain in self._survey.indexes:  # Any rule in plain sight may be one.
            joined = [item for item in self.present(chain).tree if isinstance(item, int)]
        harmless = {len(rules) - 1} if rules and rules[-1].spec == "-j RETURN" else set()
        return [at for at in joined or () if rules[at].target not in ("DROP", "REJECT") and at not in harmless]

    def state_at_stake(self, chain: str, *, lasting: bool = False) -> int | None:
        """Find a hidden rule whose state nft would reset if it left its guard chain, as in an index from a file.

        With `lasting`, only one whose reset gives away more than a moment's tokens.
        """
        planner = self._planner
        if not planner.anchor_stateful or planner.config.allow_state_reset or chain not in self._survey.indexes:
            return None
        for position in hidden_in(self.present(chain).tree):
            stateful = planner.rules[chain][position].stateful
            if any(not lasting or part.extension.state is RuleState.BUDGET for part in stateful):
                return position
        return None

    def plan(self, chain: str, traffic: ChainTraffic, original: Sequence[int] | None = None) -> IndexPlan:
        """Plan the index. Its tree stays unless another is clearly better. A flat order starts from `original`."""
        with self._planner.containing_faults(chain):
            return self._plan(chain, traffic, original)
        problem = Problem(self._space, [], Dag([]), lambda *_: [], [])
        return IndexPlan(chain, problem, traffic, [], [], self._planner.skipped[chain].reason)

    def _plan(self, chain: str, traffic: ChainTraffic, original: Sequence[int] | None) -> IndexPlan:
        problem, present = self.problem(chain, traffic), self.present(chain).tree
        reason = self.refusal(chain)
        if self.state_at_stake(chain, lasting=bool(reason)) is not None:
            return IndexPlan(chain, problem, traffic, present, present, reason)
        if not problem.rules:
            return IndexPlan(chain, problem, traffic, present, [], reason)
        tree: Level = list(problem.best_flat_order)
        if not reason:
            fresh, reason = self.fresh_tree(chain, problem)
            kept = self._rearranged(chain, problem, present)
            if kept and problem.blended_cost(fresh or tree) > WORTH_REBUILDING * problem.blended_cost(kept):
                tree, reason = _unnamed(kept) if has_old_names(kept) else kept, None
            elif fresh:
                tree = fresh
        if reason and original:
            tree = list(problem.algorithm(Dag(problem.dag.parents, original), problem.exits))
        self.depths.of_index[chain] = depth_of(tree)
        return IndexPlan(chain, problem, traffic, present, tree, reason)

    def refit(
        self, chain: str, traffic: ChainTraffic, tree: Level, new: Collection[int], worst_when_built: int
    ) -> IndexPlan | None:
        """Add the rules that the tree lacks, and hide the `new` ones. Return None unless that is about as good."""
        if len(rules_in(tree)) - len(new) < _KNOWN_WHEN_REFITTED * len(self._planner.rules[chain]):
            return None
        problem, present = self.problem(chain, traffic), self.present(chain).tree
        loose = set(new).intersection(tree).difference(problem.visible)
        if (
            self.state_at_stake(chain) is not None
            or has_old_names(present)
            or not (fitted := refitted(problem, tree, loose))
        ):
            return None
        if not self.may_stay(chain, problem, fitted) or worst_case(fitted) > _WORST_WHEN_REFITTED * worst_when_built:
            return None
        if tree is present and len(hidden_in(fitted)) == len(hidden_in(present)):
            fitted = present
        self.depths.of_index[chain] = depth_of(fitted)
        return IndexPlan(chain, problem, traffic, present, fitted)

    def removal(self, chain: str, traffic: ChainTraffic, order: Sequence[int], reason: str) -> IndexPlan:
        present = self.present(chain).tree
        tree = flat(order) if self.state_at_stake(chain, lasting=True) is None else present
        return IndexPlan(chain, self.problem(chain, traffic), traffic, present, tree, reason)

    def fresh_tree(self, chain: str, problem: Problem) -> tuple[Level | None, str | None]:
        """Build a tree, or give the reason why none pays."""
        tree = tree_safe_for_deletes(problem, min(self.depths.allowed(chain), _MAX_DEPTH))
        if tree is None:
            return None, "the counted packets are served better by the flat chain"
        if problem.blended_cost(tree) < _WORTH_BUILDING * problem.blended_cost(list(problem.best_flat_order)):
            return tree, None
        reason, rules = next(iter(kept_out(problem, tree, chain).items()), ("no guard turns packets away", [0]))
        return None, f"guards would save too little ({len(rules):,} of its rules: {reason})"

    def may_stay(self, chain: str, problem: Problem, tree: Level) -> bool:
        guards = count_guards(tree)
        worn_out = guards * RULES_PER_GUARD > 2 * len(hidden_in(tree))
        worn_out |= walked(tree, problem.sizes) > _VALIDATION_MARGIN * allowed_walk(problem.sizes)
        fits = bool(guards) and not worn_out and depth_of(tree) <= self.depths.allowed(chain)
        return fits and problem.is_sound(tree) and not wrongly_hidden(problem.rules, tree)

    def _rearranged(self, chain: str, problem: Problem, present: Level) -> Level | None:
        if not self.may_stay(chain, problem, present):
            return None
        tree = problem.shaped(present)
        worthwhile = problem.blended_cost(tree) < (1 - self._planner.config.min_saving) * problem.blended_cost(present)
        return tree if worthwhile else present

    def rewrite(self, trees: Iterable[tuple[str, Level]], leftovers: Iterable[str] = ()) -> Rewrite:
        """Return one change that gives each chain its tree, and removes the leftovers."""
        stored, nonce = self._planner.stored, self._planner.recalled.nonce
        chains: dict[str, Sequence[Kept | NewGuard]] = {}
        removed = sorted(leftovers)
        taken = set(stored.chains)
        for chain, tree in trees:
            present = self.present(chain)
            seed = nonce + chain if nonce else self._digest(chain, tree)
            name_guards(tree, present.tree, self._space, taken, seed)
            own = rewrite_to(tree, stored, chain, present)
            chains |= own.chains
            taken.update(own.chains)
            removed += own.removed
        return Rewrite(chains, removed)

    def _digest(self, chain: str, tree: Level) -> str:
        """Make the seed for a file's guard names. The same input gives the same names, and any other gives others."""
        if not count_guards(tree):
            return ""
        lines = [self._table_digest, chain, *(f"{len(guard.items)} {guard.goto:d}" for guard in guards_in(tree))]
        return hashlib.blake2b(encode("\0".join([*lines, *map(str, rules_in(tree))]))).hexdigest()

    @cached_property
    def _table_digest(self) -> str:
        stored = self._planner.stored
        lines = (f"{each.name} {spec}" for each in stored.chains.values() for spec in each.specs)
        return hashlib.blake2b(encode("\0".join([stored.label, *lines]))).hexdigest()
