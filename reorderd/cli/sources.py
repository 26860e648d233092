"""Where a command's rules come from: a file, or the live firewall."""

import contextlib
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import click

from reorderd.config import Config
from reorderd.errors import InputError, KernelError
from reorderd.kernel.backend import Backend
from reorderd.kernel.detect import choose_backend
from reorderd.kernel.manager_detection import with_detected_managers
from reorderd.planning.hints import index_hints
from reorderd.planning.plan import Plan, ProgressOf, TablePlan, require_included_chains, selected, unknown_chain
from reorderd.planning.planner import ChainPlan, TablePlanner
from reorderd.rules.dumps.foreign_formats import why_it_stopped
from reorderd.rules.dumps.misprints import held_back, warnings_about
from reorderd.rules.dumps.reader import read_file
from reorderd.rules.dumps.savefile import SaveFile
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.model import FAMILIES, TABLE_NAMES, Table
from reorderd.text import shorten, source_name


@dataclass
class Source:
    name: str
    tables: list[Table]
    """What to plan on. Unlike in `file`, a rule that may be misprinted is opaque here."""
    file: SaveFile | None = None
    backend: Backend | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def anchor_stateful(self) -> bool:
        return self.backend is not None and not self.backend.replaces_whole_table

    def require_chains(self, config: Config) -> None:
        require_included_chains(selected(self.tables, config), config, self._all_tables)

    def _all_tables(self) -> Iterator[Table]:
        yield from self.tables
        for family, name in product(FAMILIES, TABLE_NAMES):
            with contextlib.suppress(KernelError):
                yield from [self.backend.snapshot(family, name)] if self.backend else ()

    def notes_for(self, plan: Plan) -> list[str]:
        notes = list(self.notes)
        if self.file:
            guarded = [label for label, rewrite in plan.rewrites.items() if any(map(is_guard_name, rewrite.chains))]
            notes += self.file.loading_notes(guarded)
        # Also for the tables that are not planned, since --output writes them too.
        notes += [warning for table in self.tables for warning in warnings_about(table)]
        planned = {table.table.label for table in plan.tables}
        others = [table for table in self.tables if table.label not in planned and table.has_rules]
        if others:
            notes.append(
                f"not planned: {', '.join(table.label for table in others)}; add them with --table or --family"
            )
        as_read = {table.label: table for table in self.file.tables} if self.file else {}
        for table in plan.tables:
            # A rule that is held back only for its print would not block a live commit.
            read = as_read.get(table.table.label, table.planner.stored)
            risk = (table.planner if read == table.planner.stored else TablePlanner(read, plan.config)).commit_risk
            where = table.table.label + ("" if self.backend else ", if it is on the legacy back end")
            if risk.blocker:
                notes.append(f"{where}: no live commits: {risk.blocker}")
            elif risk.spacing_reason:
                notes.append(f"{where}: {risk.spacing_reason}")
        return notes


def load(path: str | None, config: Config) -> Source:
    if path is not None:
        file = read_file(path)
        tables = [held_back(with_detected_managers(table, live=False)) for table in file.tables]
        return Source(source_name(path), tables, file)
    backend, note, _ = choose_backend(config)
    snapshots = (backend.snapshot(family, name) for family, name in product(config.families, config.tables))
    return live_source(backend, note, list(map(with_detected_managers, snapshots)))


def live_source(backend: Backend, note: str | None, tables: list[Table]) -> Source:
    unreadable = [chain.unreadable for table in tables for chain in table.chains.values() if chain.unreadable]
    if unreadable and not any(table.has_rules for table in tables):
        raise KernelError(f"cannot read the rules: {why_it_stopped(unreadable[0]) or unreadable[0]}")
    notes = dict.fromkeys(filter(None, [note, *map(why_it_stopped, unreadable)]))
    return Source(f"the live firewall ({backend.name})", tables, backend=backend, notes=list(notes))


def planner_with_chain(path: str | None, config: Config, chain: str) -> TablePlanner:
    """Make a planner for the first table that has rules in the chain. The config's own tables come first."""
    names = tuple(dict.fromkeys(config.tables + TABLE_NAMES)) if config.tables == Config().tables else config.tables
    source = load(path, replace(config, tables=names))
    tables = [table for table in source.tables if table.name in names and table.family in config.families]
    holders = [table for table in tables if chain in table.chains]
    if not holders:
        raise unknown_chain(chain, list(dict.fromkeys(name for table in tables for name in table.chains)))
    table = min(holders, key=lambda table: (not table.chains[chain].rules, names.index(table.name)))
    planner = TablePlanner(table, config, anchor_stateful=source.anchor_stateful)
    if reason := planner.survey.unreadable.get(chain) or table.chains[chain].unreadable:
        raise KernelError(f"cannot read chain {chain}: {why_it_stopped(reason) or reason}")
    return planner


def require_counters(source: Source, config: Config) -> None:
    """Refuse a file without counters, unless an index is asked for, which needs none."""
    if source.file and source.file.lacks_counters and not config.index:
        raise InputError(
            f"{source.name} has no hit counters, so there is nothing to order by. "
            "Save them too: sudo iptables-save -c > fw.rules (or ip6tables-save -c)",
            *index_hints(Plan([_unplanned(table, config) for table in source.tables], config), has_counters=False),
        )


def _unplanned(table: Table, config: Config) -> TablePlan:
    planner = TablePlanner(table, config)
    traffic = planner.traffic()
    return TablePlan(planner, [ChainPlan.unchanged(each, traffic[each.name]) for each in planner.table.chains.values()])


@contextlib.contextmanager
def progress_line() -> Iterator[ProgressOf]:
    """Show one line on a terminal, for work that has taken more than a moment."""
    due, shown = time.monotonic() + 0.5, False

    def report(chain: str, share: float) -> None:
        nonlocal due, shown
        if time.monotonic() >= due:
            due, shown = time.monotonic() + 0.2, True
            click.echo(f"\r\x1b[Kordering {shorten(chain, 40)}: {share:.0%}", err=True, nl=False)

    try:
        yield lambda chain: partial(report, chain) if sys.stderr.isatty() else None
    finally:
        if shown:
            click.echo("\r\x1b[K", err=True, nl=False)
