import json
from typing import Any

import click

from reorderd.cli.options import PLANNING, all_flag, config_from, json_flag, settings
from reorderd.cli.output import reordered_dumps, write
from reorderd.cli.sources import load, progress_line, require_counters
from reorderd.cli.views.plan_data import plan_data
from reorderd.cli.views.plan_errors import Errors, errors_in, errors_line
from reorderd.cli.views.plan_html import plan_html
from reorderd.cli.views.plan_text import plan_text
from reorderd.cli.views.words import where
from reorderd.errors import ReorderdError
from reorderd.planning.plan import make_plan
from reorderd.text import printable


@click.command()
@click.argument("file", required=False, type=click.Path(readable=False))
@click.option("--output", "-o", type=click.Path(readable=False), help="Write the rules as they would be.")
@click.option("--html", type=click.Path(readable=False), help="Write a report as one page.")
@json_flag
@all_flag
@click.option("--no-lint", is_flag=True, help="Do not look for lint's errors.")
@settings(*PLANNING)
def plan(
    file: str | None, output: str | None, html: str | None, as_json: bool, show_all: bool, no_lint: bool, **flags: Any
) -> None:
    """Show which rules would move or be indexed, and change nothing.

    FILE is from `iptables-save -c` or `ip6tables-save -c`; - is standard input. Without it, the live
    firewall is read. With --index, a file needs no counters.
    """
    config = config_from(flags)
    source = load(file, config)
    source.require_chains(config)
    require_counters(source, config)
    with progress_line() as progress:
        result = make_plan(source.tables, config, anchor_stateful=source.anchor_stateful, progress=progress)
    if output:
        texts = reordered_dumps(source, result, output)
    else:
        texts = {}
        result.verify()
    data = plan_data(result, source.name, source.notes_for(result))
    errors = Errors() if no_lint else errors_in(source.tables, are_all=bool(file))
    data["lint"] = {"errors": len(errors.findings), "complete": errors.complete}
    if html:
        texts[html] = plan_html(result, data, errors)
    for path, text in texts.items():
        write(path, text)
    click.echo(json.dumps(data, indent=2) if as_json else plan_text(data, show_all=show_all), err="-" in texts)
    if errors.findings and not as_json:
        click.echo(f"\n{errors_line(errors)}", err="-" in texts)
    if not as_json and (written := [printable(path) for path in texts if path != "-"]):
        click.echo(f"\nWrote {' and '.join(written)}", err="-" in texts)
    if failed := [f"{where(entry)}: {entry['reason']}" for entry in data["skipped"] if entry["kind"] == "failed"]:
        raise ReorderdError(*failed)
