"""The `reorderd` command."""

import atexit
import gc
import importlib
import io
import os
import sys

import click

from reorderd import __version__
from reorderd.dropin import TOOLS
from reorderd.errors import ReorderdError
from reorderd.text import printable

GC_THRESHOLD = 500_000
"""Rules are many small objects without cycles, which the collector would otherwise search again and again."""

# Command name to module. Each is imported when needed, so that planning a file loads no kernel code.
_COMMANDS = {
    "lint": "lint",
    "trace": "trace",
    "diff": "diff",
    "plan": "plan",
    "explain": "explain",
    "graph": "graph",
    "verify": "verify",
    "save": "save",
    "apply": "apply",
    "run": "run",
    "status": "status",
    "pause": "pause",
    "resume": "pause",
    "restore": "restore",
    **dict.fromkeys((*TOOLS, "drop-ins"), "drop_in"),
    "check-config": "check_config",
    "simulate": "simulate",
    "demo": "demo",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f"reorderd.cli.commands.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name.replace("-", "_"))
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except ReorderdError as error:
            click.echo("reorderd: " + "\n".join(map(printable, error.lines)), err=True)
            ctx.exit(error.exit_code)
        except KeyboardInterrupt:
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="reorderd")
def reorderd() -> None:
    """Reorder and index long iptables chains without changing what the firewall does."""


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's thread pool costs more than it could save.
    gc.set_threshold(GC_THRESHOLD)
    atexit.register(gc.freeze)  # Or Python would search them once more as it ends.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    reorderd(prog_name="reorderd")
