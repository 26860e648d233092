"""The live firewall together with what we remember of it. Every commit goes through here."""

import contextlib
import logging
import os
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from reorderd.config import Config
from reorderd.errors import BatchTooLargeError, HeldBackError, KernelError, LockTimeoutError, StateError
from reorderd.indexing.finding.partial_loads import Sighting, digest_of, sighting_of_index
from reorderd.indexing.tree import Level, guards_in, rules_in
from reorderd.kernel.backend import Backend
from reorderd.kernel.detect import choose_backend
from reorderd.kernel.manager_detection import with_detected_managers
from reorderd.kernel.writing import Landed as Landed
from reorderd.kernel.writing import plain_orders, write
from reorderd.ordering.moves import overtakers
from reorderd.planning.indexer import Indexer
from reorderd.planning.plan import verify_orders, verify_rewrite
from reorderd.planning.planner import TablePlanner, context_for
from reorderd.rules.check.damaged_index import as_intended
from reorderd.rules.check.verify import check_chain, check_tables, refuse
from reorderd.rules.guard_names import is_guard_name, series_of
from reorderd.rules.model import Family, Table
from reorderd.rules.rewrite import Kept, Rewrite
from reorderd.service.memory.arrivals import Outline
from reorderd.service.memory.directory import WRITER, StateDirectory
from reorderd.service.memory.marks import wait_for_passers_by
from reorderd.service.memory.state import CommitRecord, State, TableState
from reorderd.service.observation import Observation, WorthSaving, observe

COMMIT_ATTEMPTS = 4

Purpose = Literal["speed", "repair", "restore", "undo"]
"""`undo` is a restore by the narrower check of `only_undoes`."""


class Change(NamedTuple):
    """What a commit is to do to one table. Rules go by their positions in the flat chains."""

    trees: Mapping[str, Level]
    """A tree without guards is a plain order, and removes any index."""
    leftovers: Collection[str] = ()
    purpose: Purpose = "speed"
    putting_back: frozenset[str] = frozenset()
    """The chains in which it undoes an earlier release's swap of lookalikes."""


log = logging.getLogger(__name__)


class Hold(HeldBackError):
    """Why there is no commit now. `kind` is a metric's label."""

    def __init__(self, kind: str, reason: str) -> None:
        super().__init__(reason)
        self.kind = kind


def become_writer(directory: StateDirectory, stack: contextlib.ExitStack) -> None:
    """Claim the network namespace and the state directory until `stack` is closed."""
    from reorderd.kernel.namespace_lock import claim_namespace

    with contextlib.ExitStack() as claims:
        if not directory.claim(WRITER, claims):
            raise HeldBackError(f"another reorderd already applies moves, with {directory.path}. Stop it first")
        claim_namespace(claims)
        stack.push(claims.pop_all())


def backend_last_used(config: Config, state: State) -> Backend:
    """Choose the back end. Where both hold rules, take the one that reorderd last committed to."""
    choice = choose_backend(config)
    if config.backend == "auto" and choice.note and state.backend:
        choice = choose_backend(replace(config, backend=state.backend))
    return choice.backend


class Firewall:
    def __init__(self, backend: Backend, config: Config, directory: StateDirectory, state: State | None = None) -> None:
        self.backend, self.config, self.directory = backend, config, directory
        self.state = state or State()
        self._planners: dict[str, TablePlanner] = {}

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self._planners.clear()

    def sync_state(self) -> None:
        """Take over what another reorderd command has recorded."""
        if self.directory.state_file.is_newer_than_memory():
            before, self.state = self.state, self.directory.state_file.load(remembered=self.state)
            for label in before.tables.keys() & self.state.tables.keys() if self.state is not before else ():
                old, new = before.tables[label].chains, self.state.tables[label].chains
                for name in old.keys() & new.keys():
                    new[name].go_on_counting(old[name])

    def save_state(self) -> None:
        with self.directory.commit_lock(timeout=1):
            if not self.directory.state_file.is_newer_than_memory():
                self.directory.state_file.save(self.state)

    @contextlib.contextmanager
    def holding_off_drop_ins(self, label: str, chains: Collection[str]) -> Iterator[None]:
        """Hold the commit lock, and make drop-in commands on these chains of the table wait for it.

        They pass the lock by on a chain that reorderd has never changed. So meanwhile, the state file says that a
        commit to such a chain is under way.
        """
        with self.directory.commit_lock(self.config.lock_timeout), contextlib.ExitStack() as stack:
            self.sync_state()
            histories = self.state.tables.get(label, TableState()).chains
            known = (histories[name] for name in histories.keys() & chains)
            if unchanged := [history for history in known if not (history.own_orders or history.committing)]:
                stack.callback(self._save_or_warn)
                self.state.backend = self.backend.name
                try:
                    for history in unchanged:
                        history.committing = True
                    self.directory.state_file.save(self.state)
                finally:
                    for history in unchanged:
                        history.committing = False
                wait_for_passers_by(self.directory.path, self.config.command_timeout)
            yield

    def memory_of(self, table: Table) -> TableState:
        return self.state.tables.setdefault(table.label, TableState())

    def _snapshot_that_fits_the_state(self, family: Family, name: str) -> Table:
        """Read the table so that the state in memory is not newer than it, which would be misread and then saved."""
        with contextlib.suppress(StateError):  # It comes up again before any commit.
            self.sync_state()
        table = self.backend.snapshot(family, name)
        with contextlib.suppress(StateError, LockTimeoutError):
            if self.directory.state_file.is_newer_than_memory():
                with self.directory.commit_lock(self.config.lock_timeout):
                    self.sync_state()
                    table = self.backend.snapshot(family, name)
        return table

    def observe(self, family: Family, name: str) -> Observation:
        """Read a table, and line its history up with it."""
        table = with_detected_managers(self._snapshot_that_fits_the_state(family, name))
        if last := self._planners.get(table.label):
            planner = last.following(table)
        else:
            planner = TablePlanner(table, self.config, anchor_stateful=not self.backend.replaces_whole_table)
        planner, events = observe(planner, self.memory_of(table))
        self._planners[table.label] = planner
        is_unrecorded = self.memory_of(table).last_commit and not os.path.exists(self.directory.state_file.path)
        return Observation(planner, [*events, WorthSaving()] if is_unrecorded else events)

    def look(self, family: Family, name: str) -> TablePlanner:
        """Observe a table for a command that runs once, and so has no use for events."""
        return self.observe(family, name).planner

    def changed_chains(self, family: Family, name: str) -> frozenset[str] | None:
        names, memory = self.backend.changed_chains(family, name), self.state.tables.get(f"{family} {name}")
        if memory and self.backend.replaces_whole_table:  # On nft, the handles tell.
            for series in memory.sightings.keys() & map(series_of, filter(is_guard_name, names or ())):
                memory.sightings[series] = replace(memory.sightings[series], digest="")
        return names

    def original_order(self, planner: TablePlanner, name: str) -> list[int]:
        """Return the safe order nearest to the administrator's, for a chain as last looked at."""
        if not planner.rules[name]:
            return []
        analysis, wanted = planner.analysis(name), self.memory_of(planner.table).chains[name].original_order
        return analysis.to_positions(analysis.dag.nearest_order(analysis.to_nodes(wanted)))

    def only_undoes(self, planner: TablePlanner, name: str, order: Sequence[int]) -> bool:
        """Return True if `order` is the administrator's, and reaching it takes back only reorderd's own moves.

        Release 0.1.0 swapped some pairs that must keep their order. Swapping them back gives the administrator's
        policy again, but the usual check refuses it. That release did not record what others interposed, so the order
        must still pass the check as far as it went then.
        """
        history, rules = self.memory_of(planner.table).chains[name], planner.rules[name]
        stateful = [old for old in order if rules[old].keeps_state and planner.anchor_stateful]
        if history.interposed or list(order) != history.original_order or stateful != sorted(stateful):
            return False
        specs, context = planner.table.chains[name].specs, context_for(planner.table, self.config)
        # Jumps into a program's chains are pinned only since reorderd has known that program.
        return not check_chain(name, specs, [specs[old] for old in order], replace(context, undoing=True, owners={}))

    def seconds_since_commit(self, table: Table) -> float:
        last = self.memory_of(table).last_commit
        if last is None:
            return float("inf")
        last.time = min(last.time, time.time())  # The clock may have been set back.
        return time.time() - last.time

    def hold(self, planner: TablePlanner, purpose: Purpose = "speed") -> Hold | None:
        """Return what forbids a commit to the table, if anything. Only lasting harm stops a restore."""
        if purpose in ("speed", "repair") and self.directory.paused_until():
            return Hold("paused", "commits are paused; `reorderd resume` allows them again")
        risk = planner.commit_risk
        if risk.blocker:
            return Hold("state_reset", risk.blocker)
        if purpose == "speed" and risk.spacing_reason and self.seconds_since_commit(planner.table) < risk.spacing:
            return Hold("limit_spacing", risk.spacing_reason)
        return None

    def commit(self, planner: TablePlanner, change: Change) -> Landed | None:
        """Verify, record and commit a change to the table as last looked at. None if another writer came first."""
        indexer = Indexer(planner)
        rewrite = indexer.rewrite(change.trees.items(), change.leftovers)
        self._verify(planner, change, rewrite)
        # An index from a file may hide such a rule. It then stands as it is, until a reset is allowed or does no harm.
        stateful = {
            origin
            for name in change.trees
            for origin, rule in zip(indexer.present(name).origins, planner.rules[name], strict=True)
            if rule.keeps_state and origin.chain == name
        }
        with self.directory.commit_lock(self.config.lock_timeout):
            if self.directory.state_file.is_newer_than_memory():
                self.sync_state()
                return None
            if hold := self.hold(planner, change.purpose):
                raise hold
            self.state.backend = self.backend.name
            return self._commit_with_a_way_back(planner, change.trees, rewrite, stateful)

    def _verify(self, planner: TablePlanner, change: Change, rewrite: Rewrite) -> None:
        stored, indexes = planner.stored, planner.survey.indexes
        if (orders := plain_orders(rewrite, stored)) is not None:
            undone = [
                name for name in orders if change.purpose == "undo" and self.only_undoes(planner, name, orders[name])
            ]
            orders = {name: orders[name] for name in orders.keys() - undone}
            verify_orders(planner.table, orders, self.config, change.putting_back)
        elif skipping := [name for name in change.trees if name in indexes and indexes[name].skipping]:
            before, after = as_intended(stored, skipping), rewrite.applied_to(stored)
            for violation in check_tables([before], [after], lambda table: context_for(table, self.config)):
                raise refuse(violation)
        else:
            verify_rewrite(stored, rewrite, self.config, change.putting_back)

    def _commit_with_a_way_back(
        self, planner: TablePlanner, trees: Mapping[str, Level], rewrite: Rewrite, stateful: Collection[Kept]
    ) -> Landed | None:
        memory, orders = self.memory_of(planner.table), {name: rules_in(tree) for name, tree in trees.items()}
        previous = memory.last_commit

        def record(orders: Landed, *, committing: bool) -> None:
            for name in trees:
                memory.chains[name].committing, memory.chains[name].earlier = committing, None
            moves = sum(len(overtakers(order)) for order in orders.values())
            memory.last_commit = CommitRecord(time.time(), list(orders), moves) if orders else previous

        record(orders, committing=True)
        try:
            self.directory.state_file.save(self.state)
        except StateError as error:
            record({}, committing=False)
            raise Hold("state_dir", f"without its state file there is no way back: {error}") from error
        try:
            wait_for_passers_by(self.directory.path, self.config.lock_timeout)
            landed = write(self.backend, planner.stored, rewrite, orders, stateful)
        except (LockTimeoutError, BatchTooLargeError):  # After any other failure, some moves may have landed.
            record({}, committing=False)
            self._save_or_warn()
            raise
        written = rewrite.applied_to(planner.stored)
        for name, order in (landed or {}).items():
            memory.chains[name].reorder(order, min(Outline.of(trees[name]).series, default=None))
            memory.sightings |= self._sightings_after(written, name, trees[name])
        record(landed or {}, committing=False)
        self._save_or_warn()
        return landed

    def _sightings_after(self, table: Table, chain: str, tree: Level) -> dict[int, Sighting]:
        """Describe the index that a commit has just given the chain."""
        members, sightings = defaultdict(list), {}
        for name in sorted(guard.name for guard in guards_in(tree)):
            members[series_of(name)].append(name)
        for series, names in members.items():
            handle = 0
            with contextlib.suppress(KernelError):  # The commit stands, and the next look will tell.
                handle = self.backend.newest_handle(table, [chain, names[-1]])
            sightings[series] = sighting_of_index(table, chain, names, digest_of(table, names), handle)
        return sightings

    def _save_or_warn(self) -> None:
        try:
            self.directory.state_file.save(self.state)
        except StateError as error:
            log.warning("%s; the copy from before the commit still leads back", error)
