import click

from reorderd.config import BACKENDS
from reorderd.demo.namespace import run_isolated


@click.command()
@click.option("--backend", type=click.Choice(BACKENDS), default="auto", help="The iptables back end.")
def demo(backend: str) -> None:
    """Watch the daemon speed up a private firewall.

    It runs in a network namespace of its own, and never touches this machine's rules.
    """
    raise click.exceptions.Exit(run_isolated(["-m", "reorderd.demo.show", backend]))
