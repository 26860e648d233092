from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.errors import InputError, UnsafeOrderError
from reorderd.planning.call_graph import called_first
from reorderd.planning.planner import TablePlanner, context_for
from reorderd.rules.check.verify import check_tables
from reorderd.rules.dumps.misprints import held_back, warnings_about
from reorderd.rules.dumps.reader import read_file
from reorderd.rules.guard_names import is_guard_name
from reorderd.text import printable


@click.command()
@click.argument("before", type=click.Path(readable=False))
@click.argument("after", type=click.Path(readable=False))
@settings("preserve_accounting")
def verify(before: str, after: str, **flags: Any) -> None:
    """Check that AFTER is a safe reordering of BEFORE.

    Every table in the files is checked. Counters are ignored. Either file may hold indexes.
    """
    if before == after == "-":
        raise InputError("only one of the two files can be standard input")
    config = config_from(flags)
    files = read_file(before), read_file(after)
    old, new = (file.tables for file in files)
    if len({table.family for table in old}) == len({table.family for table in new}) == 1:
        for table in new:  # Where only a header told the family, one file may have lost it.
            table.family = old[0].family
    printers = frozenset(printer for table in old + new for printer in table.printers)
    for table in old + new:  # One file was made from the other, so it has the same misprints.
        table.printers = printers
    for table in old:
        planner = TablePlanner(table, config)
        called_first(planner.table, planner.rules)
    doubts = [warning for table in old for warning in warnings_about(table)]
    doubts += dict.fromkeys(note for file in files for note in file.loading_notes())
    warnings = "".join(f"\n\nWarning: {printable(doubt)}." for doubt in doubts)
    old, new = list(map(held_back, old)), list(map(held_back, new))
    if violations := check_tables(old, new, lambda table: context_for(table, config)):
        click.echo("NOT a safe reordering.\n\n" + "\n\n".join(map(str, violations)) + warnings)
        click.echo("\n`reorderd diff`, with the same two files, says which packets get another verdict today.")
        raise click.exceptions.Exit(UnsafeOrderError.exit_code)
    chains = [{name for table in tables for name in table.chains} for tables in (old, new)]
    indexed = chains[0] != chains[1] or any(map(is_guard_name, chains[0]))
    guards = " Every guard passes all that its rules could match." * indexed
    click.echo(f"Safe: the same rules, and every pair that changed places commutes.{guards}{warnings}")
