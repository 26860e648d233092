import os
from pathlib import Path

import click

from reorderd.config import DEFAULT_PATH, load_config
from reorderd.locations import CONFIG_VARIABLE
from reorderd.text import printable


@click.command("check-config")
@click.argument("file", required=False, type=click.Path(readable=False))
@click.option("--config", type=click.Path(readable=False), help="The same as FILE.")
def check_config(file: str | None, config: str | None) -> None:
    """Check a config file, by default the service's."""
    path = Path(file or config or os.environ.get(CONFIG_VARIABLE) or DEFAULT_PATH)
    settings = load_config(path)
    mode = "commit its moves" if settings.apply else "be a dry run"
    slower = ", and less often while nothing changes" * settings.slows_down
    indexed = f" It may index {', '.join(settings.index)}." * bool(settings.index)
    click.echo(
        printable(
            f"{path} is valid. The daemon will {mode}, on {', '.join(settings.tables)} "
            f"({', '.join(settings.families)}), polling every {settings.interval:g} s{slower}.{indexed}"
        )
    )
