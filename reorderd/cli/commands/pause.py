import re
from typing import Any

import click

from reorderd.cli.commands.status import describe_pause
from reorderd.cli.options import config_from, settings
from reorderd.errors import InputError
from reorderd.service.memory.directory import WRITER, StateDirectory
from reorderd.text import printable

_UNIT_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = r"([0-9]{1,6}(?:\.[0-9]+)?)([smhd]|$)"


def _seconds(duration: str) -> float:
    parts = re.findall(_PART, duration) if re.fullmatch(f"(?:{_PART}){{1,4}}", duration) else []
    seconds: float = sum(float(amount) * _UNIT_SECONDS[unit] for amount, unit in parts)
    if not 0 < seconds < 3650 * 86400:
        raise InputError(f"`{duration}` is not a duration like 90s, 15m, 1h30m or 2d")
    return seconds


@click.command()
@click.argument("duration", required=False)
@settings("state_dir")
def pause(duration: str | None, **flags: Any) -> None:
    """Stop commits, so that rule numbers hold still.

    No commit happens once this returns. DURATION is like 90s, 15m or 2h; without it, the pause lasts until
    `resume`, across restarts.
    """
    directory = StateDirectory(config_from(flags).state_dir)
    directory.pause(None if duration is None else _seconds(duration))
    click.echo(f"Commits are {describe_pause(directory.paused_until())}.")
    if not directory.is_held(WRITER):
        advice = f"No daemon applies moves with {directory.path}. If one runs, name its --state-dir."
        click.echo(printable(advice), err=True)


@click.command()
@click.option("--accept", is_flag=True, help="Take the rules that were inserted by number to stand where they should.")
@settings("state_dir")
def resume(accept: bool, **flags: Any) -> None:
    """Allow commits again."""
    directory = StateDirectory(config_from(flags).state_dir)
    if accept:
        _accept_insertions(directory)
    directory.resume()
    click.echo("Commits are allowed.")


def _accept_insertions(directory: StateDirectory) -> None:
    with directory.commit_lock():
        state = directory.state_file.load()
        for label, table in state.tables.items():
            for name, history in table.chains.items():
                for insertion in history.misplaced:
                    click.echo(printable(f"Accepted where it stands in {label} {name}: {insertion.rule}"))
                history.misplaced = []
        directory.state_file.save(state)
