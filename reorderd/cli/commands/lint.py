from typing import Any

import click

from reorderd.cli.firewalls import config_for_all_tables, load_all_tables, print_answer
from reorderd.cli.options import json_flag, settings
from reorderd.cli.views.lint_text import lint_text
from reorderd.packets.questions.host import Host
from reorderd.packets.questions.lint import lint_some
from reorderd.packets.questions.trace import router


@click.command()
@click.argument("file", required=False, type=click.Path(readable=False))
@json_flag
@click.option("--all", "show_all", is_flag=True, help="Show every finding, without grouping.")
@settings("backend", "families", "state_dir")
def lint(file: str | None, as_json: bool, show_all: bool, **flags: Any) -> None:
    """Find rules that never match, and denies that keep nobody out.

    FILE is from `iptables-save` or `ip6tables-save`; - is standard input. Without it, the live firewall is read. The
    status is 1 if there is an error. `reorderd:ignore` in a rule's comment silences that rule.
    """
    source = load_all_tables(file, config_for_all_tables(flags))
    report = lint_some(source.tables, None, None if file else lambda family: router(Host(family), family, {}))
    report.notes[:0] = source.notes
    print_answer(report, lambda: lint_text(report, source.name, show_all=show_all), as_json=as_json)
    if report.errors:
        raise click.exceptions.Exit(1)
