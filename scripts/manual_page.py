"""Prints reorderd(1), made from the commands' own help."""

import inspect
import os
import time
from collections.abc import Iterator

import click

from reorderd import __version__
from reorderd.cli.main import reorderd
from reorderd.config import DEFAULT_PATH, DEFAULT_STATE_DIR

FILES = {
    str(DEFAULT_PATH): "The config. An upgrade never changes it.",
    str(DEFAULT_STATE_DIR): "The state, from which `reorderd restore` brings the original order back.",
    "/usr/lib/reorderd/bin": "The drop-ins, to put first in a program's PATH. docs/drop-in.md describes them.",
    "/usr/sbin/iptables-reorderd-*": "The drop-ins that update-alternatives offers as the system's iptables.",
    "/usr/share/reorderd": "The example config, and files for Prometheus and Grafana.",
    "/usr/share/doc/reorderd": "The manual. Begin with docs/rollout.md; docs/commands.md has the exit codes.",
}


def escaped(text: str) -> str:
    """The text as roff prints it, even where a line starts with a full stop."""
    for plain, roff in (("\\", r"\e"), ("-", r"\-"), ("`", r"\(ga"), ("'", r"\(aq")):
        text = text.replace(plain, roff)
    text = "".join(letter if letter.isascii() else rf"\[u{ord(letter):04X}]" for letter in text)
    return "\n".join(rf"\&{line}" for line in text.splitlines())


def item(term: str, meaning: str) -> str:
    return f".TP\n.B {escaped(term)}\n{escaped(meaning)}"


def description(context: click.Context) -> Iterator[str]:
    for paragraph in inspect.cleandoc(context.command.help or "").partition("\f")[0].split("\n\n"):
        yield ".PP"
        if paragraph.startswith("\b\n"):  # click's mark for lines that must not be wrapped.
            yield from (".nf", escaped(paragraph[2:]), ".fi")
        else:
            yield escaped(paragraph)
    for parameter in context.command.get_params(context):
        if record := parameter.get_help_record(context):
            yield item(*record)


def usage(context: click.Context) -> str:
    return escaped(" ".join([context.command_path, *context.command.collect_usage_pieces(context)]))


def subcommands(context: click.Context) -> Iterator[str]:
    group = context.command
    if isinstance(group, click.Group):
        for name in group.list_commands(context):
            command = group.get_command(context, name)
            if command and not command.hidden:
                inner = click.Context(command, parent=context, info_name=name)
                yield f".SS {usage(inner)}"
                yield from description(inner)
                yield from subcommands(inner)


def page() -> Iterator[str]:
    context = click.Context(reorderd, info_name="reorderd", **reorderd.context_settings)
    date = time.strftime("%Y-%m-%d", time.gmtime(int(os.environ.get("SOURCE_DATE_EPOCH", time.time()))))
    summary = reorderd.get_short_help_str(limit=200).rstrip(".")
    yield f'.TH REORDERD 1 {date} "reorderd {__version__}"\n.nh\n.ad l'
    yield f".SH NAME\nreorderd \\- {summary[0].lower()}{summary[1:]}"
    yield f".SH SYNOPSIS\n.B {usage(context)}"
    yield ".SH DESCRIPTION"
    yield from description(context)
    yield ".SH COMMANDS"
    yield from subcommands(context)
    yield ".SH FILES"
    yield from (item(*entry) for entry in FILES.items())
    yield ".SH SEE ALSO\n.BR iptables (8),\n.BR iptables\\-save (8)"


if __name__ == "__main__":
    print("\n".join(page()))
