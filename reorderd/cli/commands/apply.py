import contextlib
import json
from typing import Any

import click

from reorderd.cli.options import PLANNING, all_flag, config_from, json_flag, settings
from reorderd.cli.sources import live_source, progress_line
from reorderd.cli.views.plan_data import plan_data
from reorderd.cli.views.plan_text import plan_text
from reorderd.errors import HeldBackError
from reorderd.kernel.detect import choose_backend
from reorderd.planning.plan import Plan
from reorderd.planning.planner import TablePlanner
from reorderd.service.firewall import Firewall, become_writer
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import apply_table, change_of, plan_live_table, repair_table
from reorderd.service.reporting.logs import set_up_logging


@click.command()
@json_flag
@all_flag
@settings(*PLANNING, "state_dir")
def apply(as_json: bool, show_all: bool, **flags: Any) -> None:
    """Commit the plan to the live firewall, once."""
    set_up_logging()
    config = config_from(flags)
    backend, note, _ = choose_backend(config)
    firewall = Firewall(backend, config, StateDirectory(config.state_dir))
    committed, held = [], []
    with contextlib.ExitStack() as stack:
        become_writer(firewall.directory, stack)
        firewall.sync_state()
        planners = [firewall.look(family, name) for family in config.families for name in config.tables]
        for at, planner in enumerate(planners):
            try:
                planners[at] = repair_table(firewall, planner)
            except HeldBackError as error:
                held.append(f"{planner.table.label} was not mended: {error}")
                planners[at] = firewall.look(planner.table.family, planner.table.name)
        source = live_source(backend, note, [planner.stored for planner in planners])
        source.require_chains(config)
        with progress_line() as progress:
            plan = Plan([plan_live_table(firewall, planner, progress) for planner in planners], config)
        plan.verify()
        data = plan_data(plan, source.name, source.notes_for(plan))
        held += [trouble for planner in planners for trouble in _unmended(planner)]
        for table in (table for table in plan.tables if any(change_of(table)[:2])):
            try:
                apply_table(firewall, table)
                committed.append(table.table.label)
            except HeldBackError as error:
                held.append(f"{table.table.label} was not changed: {error}")
    if as_json:
        click.echo(json.dumps(data | {"committed": committed}, indent=2))
    else:
        click.echo(plan_text(data, show_all=show_all))
        if committed:
            back = "removes the index and puts" if any(index.after.guards for _, index in plan.indexes) else "puts"
            click.echo(f"\nCommitted {' and '.join(committed)}. `reorderd restore` {back} the old order back.")
    if held:
        raise HeldBackError(*held)


def _unmended(planner: TablePlanner) -> list[str]:
    return [
        f"{planner.table.label} {name} was left alone: {skip.reason}"
        for name, skip in planner.skipped.items()
        if skip.kind in ("damaged", "incomplete", "failed") or name in planner.survey.causes
    ]
