from pathlib import Path

import click

from reorderd.dropin.directory import DEFAULT_DIRECTORY, make_drop_ins
from reorderd.dropin.main import run


class _Verbatim(click.Command):
    """Its arguments are all iptables' own, `--help` included."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.args = [] if ctx.resilient_parsing else args
        return []

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return ["ARGS..."]

    def invoke(self, ctx: click.Context) -> None:
        ctx.exit(run(str(self.name), ctx.args))


def _tool(name: str) -> click.Command:
    return _Verbatim(name, help=f"Run {name} on the flat chains, in your own order.", add_help_option=False)


iptables, ip6tables = _tool("iptables"), _tool("ip6tables")
iptables_save, ip6tables_save = _tool("iptables-save"), _tool("ip6tables-save")
iptables_restore, ip6tables_restore = _tool("iptables-restore"), _tool("ip6tables-restore")


@click.command("drop-ins")
@click.argument("directory", required=False, type=click.Path(readable=False, path_type=Path))
@click.option(
    "--backend",
    type=click.Choice(["legacy", "nft"]),
    help="Write iptables-reorderd-BACKEND and its kin instead, which can stand in for the system's iptables.",
)
def drop_ins(directory: Path | None, backend: str | None = None) -> None:
    """Print the directory of drop-ins, to put first in a program's PATH.

    It holds iptables and ip6tables, each with its -save and -restore, and is made if need be.
    """
    directory = (directory or DEFAULT_DIRECTORY).absolute()
    make_drop_ins(directory, backend=backend)
    click.echo(directory)
