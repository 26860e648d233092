import contextlib
from collections.abc import Iterator
from itertools import product
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.saved_files import warnings_about_saved_files
from reorderd.errors import HeldBackError, KernelError, ReorderdError
from reorderd.kernel.detect import choose_backend
from reorderd.rules.model import FAMILIES, TABLE_NAMES
from reorderd.service.firewall import Firewall, backend_last_used, become_writer
from reorderd.service.memory.directory import WRITER, StateDirectory
from reorderd.service.memory.history import LOST_A_COPY
from reorderd.service.once import RestoredTable, restore_table
from reorderd.service.repairs import mended
from reorderd.service.reporting.logs import set_up_logging
from reorderd.text import counted, printable


@click.command()
@click.option("--force", is_flag=True, help="Also remove an index that is not whole, and drop its unreached rules.")
@settings("backend", "allow_state_reset", "state_dir")
def restore(force: bool, **flags: Any) -> None:
    """Put the administrator's order back, and remove every index.

    Rules added since then are kept, and so is your policy. A daemon that applies moves is paused.
    """
    set_up_logging()
    config = config_from(flags)
    directory = StateDirectory(config.state_dir)
    choose_backend(config)  # Without root or iptables, say so before anything is paused.
    with contextlib.ExitStack() as stack:
        _keep_other_writers_off(directory, stack)
        stack.enter_context(directory.commit_lock())
        state = directory.state_file.load()
        firewall = Firewall(backend_last_used(config, state), config, directory, state)
        known = set(state.tables)
        failures: list[tuple[str, ReorderdError]] = []
        told = False
        # An index is known by its chains, so it may be in a table of which nothing is recorded.
        for family, name in product(FAMILIES, TABLE_NAMES):
            label = f"{family} {name}"
            try:
                table = restore_table(firewall, family, name, force=force)
            except (HeldBackError, KernelError) as error:
                if label in known or family in config.families:
                    failures.append((f"{label} was not restored: {error}", error))
                continue
            for chain, reason in table.left_alone.items():
                failures.append((message := f"{label} {chain}: left alone, because {reason}", HeldBackError(message)))
            for line in _outcome(table):
                click.echo(printable(f"{label} {line}"))
                told = True
    for line in warnings_about_saved_files():
        click.echo(line)
    if failures:
        kind = HeldBackError if isinstance(failures[0][1], HeldBackError) else KernelError
        raise kind(*(message for message, _ in failures))
    if not told:
        why = "the rules are in their original order" if known else f"{directory.path} records no commit"
        click.echo(printable(f"Nothing to restore: {why}."))


def _outcome(table: RestoredTable) -> Iterator[str]:
    for chain, moves, obstacle, guards, remembered, undone, damage, lost_a_copy in table.chains:
        order = "as near the original order as is safe" if obstacle else "original order"
        if lost_a_copy:
            order = "a safe order"
        if guards and not remembered:
            order = "a safe order, since the original is not recorded"
        removed = f"removed the index of {counted(guards, 'guard')}; " if guards else ""
        yield f"{chain}: {removed}{order} ({counted(moves, 'move')})"
        if obstacle:
            yield f"{chain}: {obstacle}"
        if lost_a_copy:
            yield f"{chain}: {LOST_A_COPY}"
        if damage:
            yield f"{chain}: WARNING: {mended(damage)}"
        if undone:
            yield f"{chain}: this also undid an earlier move that could change verdicts, so the policy is yours again"
    if table.leftovers:
        yield f"had {counted(table.leftovers, 'unused guard chain')}, now removed"
    if table.dropped:
        yield f"WARNING: {counted(table.dropped, 'rule')} that the index could not reach went with them"
    for chain, insertions in table.misplaced.items():
        yield from (f"{chain}: WARNING: this may not be the order that you meant: {each}" for each in insertions)


def _keep_other_writers_off(directory: StateDirectory, stack: contextlib.ExitStack) -> None:
    if not directory.is_held(WRITER):
        become_writer(directory, stack)
    elif directory.writer_is_elsewhere():
        raise HeldBackError(f"{directory.path} belongs to a daemon in another network namespace")
    else:
        directory.pause(None)
        click.echo("The daemon is paused until `reorderd resume`.")
