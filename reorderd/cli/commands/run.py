from typing import Any

import click

from reorderd.cli.options import PLANNING, config_from, settings
from reorderd.service.loop.daemon import Daemon
from reorderd.service.loop.supervisor import Supervisor
from reorderd.service.reporting.logs import set_up_logging


@click.command()
@settings("apply", *PLANNING, "interval", "min_commit_interval", "listen", "state_dir")
@click.option("--verbose", is_flag=True, help="Log all the moves of a large commit.")
def run(verbose: bool, **flags: Any) -> None:
    """Run the daemon; a dry run unless told to apply."""
    set_up_logging(daemon=True, verbose=verbose)
    supervisor = Supervisor()
    with supervisor.handling_signals(), Daemon(lambda: config_from(flags), supervisor) as daemon:
        daemon.run()
