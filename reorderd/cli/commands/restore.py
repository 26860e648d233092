import contextlib
from dataclasses import replace
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.errors import HeldBackError, KernelError, ReorderdError
from reorderd.kernel.detect import choose_backend
from reorderd.rules.model import FAMILIES, TABLE_NAMES
from reorderd.service.firewall import Firewall, become_writer
from reorderd.service.memory.directory import WRITER, StateDirectory
from reorderd.service.once import restore_table
from reorderd.service.reporting.logs import set_up_logging
from reorderd.text import counted, printable


@click.command()
@settings("backend", "allow_state_reset", "state_dir")
def restore(**flags: Any) -> None:
    """Put the administrator's order back.

    Rules added since then are kept, and the policy does not change. A running daemon is paused.
    """
    set_up_logging()
    config = config_from(flags)
    directory = StateDirectory(config.state_dir)
    choice = choose_backend(config)
    with contextlib.ExitStack() as stack:
        _keep_other_writers_off(directory, stack)
        stack.enter_context(directory.commit_lock())
        state = directory.state_file.load()
        if config.backend == "auto" and choice.note and state.backend:
            choice = choose_backend(replace(config, backend=state.backend))
        firewall = Firewall(choice.backend, config, directory)
        firewall.state = state
        known = [(family, name) for family in FAMILIES for name in TABLE_NAMES if f"{family} {name}" in state.tables]
        failures: list[tuple[str, ReorderdError]] = []
        changed = False
        for family, name in known:
            try:
                results = restore_table(firewall, family, name)
            except (HeldBackError, KernelError) as error:
                failures.append((f"{family} {name} was not restored: {error}", error))
                continue
            for chain, moves, exact in results:
                outcome = "original order" if exact else "as near the original order as the newer rules allow"
                click.echo(printable(f"{family} {name} {chain}: {outcome} ({counted(moves, 'move')})"))
                changed = True
    if failures:
        kind = HeldBackError if isinstance(failures[0][1], HeldBackError) else KernelError
        raise kind(*(message for message, _ in failures))
    if not changed:
        why = "the rules are in their original order" if known else f"{directory.path} records no commit"
        click.echo(printable(f"Nothing to restore: {why}."))


def _keep_other_writers_off(directory: StateDirectory, stack: contextlib.ExitStack) -> None:
    if not directory.is_held(WRITER):
        become_writer(directory, stack)
    elif directory.writer_is_elsewhere():
        raise HeldBackError(f"{directory.path} belongs to a daemon in another network namespace")
    else:
        directory.pause(None)
        click.echo("The daemon is paused until `reorderd resume`.")
