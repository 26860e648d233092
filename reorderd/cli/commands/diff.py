from dataclasses import replace
from typing import Any

import click

from reorderd.cli.firewalls import as_family, config_for_all_tables, load_all_tables, print_answer
from reorderd.cli.options import json_flag, settings
from reorderd.cli.sources import Source
from reorderd.cli.views.diff_text import diff_text
from reorderd.errors import InputError
from reorderd.packets.questions import diff as comparing
from reorderd.rules.model import FAMILIES, Chain

_LIVE = "live"


@click.command()
@click.argument("before", type=click.Path(readable=False))
@click.argument("after", type=click.Path(readable=False))
@json_flag
@click.option("--all", "show_all", is_flag=True, help="Show every change.")
@settings("backend", "families", "state_dir")
def diff(before: str, after: str, as_json: bool, show_all: bool, **flags: Any) -> None:
    """Show which packets get another verdict from AFTER than from BEFORE.

    Each is a file from `iptables-save` or `ip6tables-save`, - for standard input, or the word `live` for the live
    firewall. So `reorderd diff live new.rules` says what loading new.rules would change. The status is 0 if no packet
    gets another verdict, and 1 otherwise.
    """
    if before == after and before in ("-", _LIVE):
        raise InputError(f"only one of the two can be {'standard input' if before == '-' else 'the live firewall'}")
    config = config_for_all_tables(flags)
    sources = {path: load_all_tables(path, config) for path in (before, after) if path != _LIVE}
    if _LIVE in (before, after):
        (file,) = sources.values()
        families = tuple(family for family in FAMILIES if any(table.family == family for table in file.tables))
        sources[_LIVE] = load_all_tables(None, replace(config, families=families))
        _fill_up(file, sources[_LIVE])
    else:
        _agree_on_family(sources[before], sources[after])
        for own, other in (sources[before], sources[after]), (sources[after], sources[before]):
            lacking = {table.label for table in other.tables if table.has_rules} - {table.label for table in own.tables}
            own.notes += [f"{own.name} has no {label} table, so that counts as empty." for label in sorted(lacking)]
    answer = comparing.diff(sources[before].tables, sources[after].tables)
    answer.notes[:0] = [note for source in sources.values() for note in source.notes]
    print_answer(answer, lambda: diff_text(answer, show_all=show_all), as_json=as_json)
    if answer.changes or answer.undecided:
        raise click.exceptions.Exit(1)


def _fill_up(file: Source, live: Source) -> None:
    """Give the file what iptables-restore would leave alone: each table that it lacks.

    Legacy also keeps a policy that the file does not set. nft makes that ACCEPT.
    """
    own = {table.label: table for table in file.tables}
    for table in live.tables:
        if table.label not in own:
            file.tables.append(table)
            if table.has_rules:
                file.notes.append(f"{file.name} has no {table.name} table, so the live one stands on both sides.")
            continue
        chains = own[table.label].chains
        for name, chain in table.chains.items() if table.backend == "legacy" else ():
            if chain.policy and chains.setdefault(name, Chain(name, "-")).policy == "-":
                chains[name].policy = chain.policy


def _agree_on_family(before: Source, after: Source) -> None:
    for own, other in ((before, after), (after, before)):
        if {table.family for table in other.tables} == {"ipv6"}:
            own.tables = as_family(own.tables, "ipv6")
    if not {table.family for table in before.tables} & {table.family for table in after.tables}:
        raise InputError(f"{before.name} and {after.name} hold rules of different families, so no packet meets both")
