from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import click

from reorderd.cli.options import config_from, settings
from reorderd.cli.output import checked_text, live_dump, write
from reorderd.config import Config
from reorderd.errors import HeldBackError
from reorderd.indexing.tree import flat
from reorderd.planning.indexer import Indexer
from reorderd.planning.planner import TablePlanner
from reorderd.rules.dumps.misprints import warnings_about
from reorderd.rules.dumps.reader import parse, read_file
from reorderd.rules.dumps.savefile import SaveFile
from reorderd.rules.model import FAMILIES, TABLE_NAMES, Family
from reorderd.service.firewall import COMMIT_ATTEMPTS, Firewall, backend_last_used
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import obstacle_to_original, original_orders
from reorderd.text import printable, source_name

Orders = Mapping[str, list[int]]


@click.command()
@click.argument("file", required=False, type=click.Path(readable=False))
@click.option("--counters", "-c", is_flag=True, help="Print the packet and byte counters too.")
@click.option("--family", type=click.Choice(FAMILIES), help="Only this one. Live, ipv4 by default.")
@click.option("--output", "-o", type=click.Path(readable=False), default="-", help="Replace this file, if all is well.")
@settings("backend", "state_dir")
def save(file: str | None, counters: bool, family: Family | None, output: str, **flags: Any) -> None:
    """Print the rules without any index, as iptables-save would.

    Without FILE, the live firewall is printed in the administrator's order. Nothing is changed.
    """
    config = config_from(flags)
    if file is None:
        dump, tables = _live(config, family or "ipv4")
    else:
        dump = read_file(file)
        if family and len({table.family for table in dump.tables}) > 1:
            dump = parse(dump.text_of(family), source_name(file), family)
        tables = [(TablePlanner(table, config), {}) for table in dump.tables]
    rewrites = {}
    for planner, orders in tables:
        survey = planner.survey
        _require_sound_indexes(planner)
        trees = {name: list(range(len(planner.rules[name]))) for name in survey.indexes} | dict(orders)
        leftovers = (survey.leftovers if file is None else survey.entangled) - planner.recalled.loads.half_filled
        if trees or leftovers:
            rewrites[planner.table.label] = Indexer(planner).rewrite(
                ((name, flat(order)) for name, order in trees.items()), leftovers
            )
        altered = [f"{planner.table.label} {name} is printed as it is: {why}" for name, why in survey.causes.items()]
        for warning in (*altered, *warnings_about(planner.stored)):
            _warn(warning)
    for note in dump.notes:
        _warn(note)
    text = checked_text(dump, dump.render({}, rewrites), config)
    write(output, text if counters else _without_counters(text))


def _require_sound_indexes(planner: TablePlanner) -> None:
    """Refuse an incomplete or damaged index: no flat chain acts like it, and the output might replace a good copy."""
    for name, skip in planner.skipped.items():
        if skip.kind in ("incomplete", "damaged"):
            raise HeldBackError(f"nothing was saved. {planner.table.label} {name}: {skip.reason}")


def _live(config: Config, family: Family) -> tuple[SaveFile, list[tuple[TablePlanner, Orders]]]:
    directory = StateDirectory(config.state_dir)
    state = directory.state_file.load(set_aside=False)
    firewall = Firewall(backend_last_used(replace(config, families=(family,)), state), config, directory, state)
    attempts_left = COMMIT_ATTEMPTS
    while True:
        planners = [firewall.look(family, name) for name in TABLE_NAMES]
        try:
            dump = live_dump(firewall.backend, [planner.stored for planner in planners], family, config)
        except HeldBackError:
            if not (attempts_left := attempts_left - 1):
                raise
        else:
            return dump, [(planner, _administrators_orders(firewall, planner)) for planner in planners]


def _administrators_orders(firewall: Firewall, planner: TablePlanner) -> Orders:
    orders = original_orders(firewall, planner)
    for name, order in orders.items():
        if obstacle := obstacle_to_original(firewall, planner, name, order):
            _warn(f"{planner.table.label} {name} is as near the original order as is safe; {obstacle}")
    for name, history in firewall.memory_of(planner.table).chains.items():
        for insertion in history.misplaced:
            _warn(f"{planner.table.label} {name} may not be in the order that you meant: {insertion}")
    return orders


def _warn(warning: str) -> None:
    click.echo(printable(f"reorderd: warning: {warning}"), err=True)


def _without_counters(text: str) -> str:
    return parse(text, "the output", "ipv4" if text.count("\nCOMMIT\n") < 2 else None).text_without_counters()
