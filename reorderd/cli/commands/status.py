import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from typing import Any

import click

from reorderd.cli.options import config_from, json_flag, settings
from reorderd.errors import ReorderdError, StateError
from reorderd.planning.planner import TROUBLE_KINDS
from reorderd.service.memory.directory import DRY_RUN, WRITER, StateDirectory
from reorderd.service.reporting.status import cost_summary
from reorderd.text import counted, printable


def _clock(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def describe_pause(until: float | None) -> str:
    if until is None:
        return "allowed"
    return f"paused until {'`reorderd resume`' if math.isinf(until) else _clock(until)}"


@click.command()
@json_flag
@settings("state_dir")
def status(as_json: bool, **flags: Any) -> None:
    """Show what the daemon manages and saves."""
    directory = StateDirectory(config_from(flags).state_dir)
    role = next((role for role in (WRITER, DRY_RUN) if directory.is_held(role)), None)
    report = (directory.published(role) if role else None) or {}
    report.pop("namespace", None)
    until = directory.paused_until()
    report |= {
        "running": role is not None,
        "paused": until is not None,
        "paused_until": None if until == math.inf else until,
        "last_commit": _last_commit(directory),
    }
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(map(printable, _lines(report, until))))
    if role is None:
        raise ReorderdError(f"no daemon is running with {directory.path}. Start one, or name its --state-dir")


def _last_commit(directory: StateDirectory) -> dict[str, Any] | None:
    try:
        tables = directory.state_file.load(set_aside=False).tables
    except StateError as error:
        click.echo(printable(f"reorderd: {error}"), err=True)
        return None
    commits = [{"table": label} | asdict(table.last_commit) for label, table in tables.items() if table.last_commit]
    return max(commits, key=lambda commit: commit["time"], default=None)


def _cpu_summary(recent: dict[str, float]) -> str:
    seconds = recent["seconds"]
    saved, possible, used = (f"{recent[key] / seconds:.3%}" for key in ("saved", "possible", "used"))
    period = f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"
    proposed = f" ({possible} in the proposed order)" if possible != saved else ""
    return f"saved an estimated {saved} of a core{proposed} and used {used}, over the last {period}"


def _lines(report: dict[str, Any], paused_until: float | None) -> Iterator[str]:
    if "mode" in report:
        costs = report["evaluations_per_packet"]
        yield f"Daemon:      running, pid {report['pid']}" + (
            f", polling every {report['poll_interval']:g} s" if "poll_interval" in report else ""
        )
        yield f"Back end:    {report['backend']}" + (f" ({report['note']})" if report["note"] else "")
        yield f"Mode:        {report['mode']}, algorithm {report['algorithm']}"
        yield f"Cost:        {cost_summary(costs)}"
        if costs["original"]:
            saved, possible = (1 - costs[order] / costs["original"] for order in ("live", "proposed"))
            yield f"Saving:      {saved:.1%} against the original order; {possible:.1%} in the proposed one"
        if (recent := report.get("cpu", {}).get("recent")) and recent["seconds"]:
            yield f"CPU:         {_cpu_summary(recent)}"
        if unknown := [chain for table in report["tables"] for chain in table.get("fall_through_unknown", ())]:
            effect = "are estimates" if all(chain["bounded"] for chain in unknown) else "may overstate the saving"
            yield f"Warning:     a policy counter is missing or was reset, so the figures {effect} (see below)"
    else:
        yield f"Daemon:      {'running, but has published no report' if report['running'] else 'not running'}"
    if paused_until or report.get("mode") != DRY_RUN:
        yield f"Commits:     {describe_pause(paused_until)}"
    if last := report["last_commit"]:
        chains = ", ".join(last["chains"])
        yield f"Last commit: {_clock(last['time'])}, {counted(last['moves'], 'move')} in {last['table']} {chains}"
    else:
        yield "Last commit: none"
    for table in report.get("tables", ()):
        yield from _table_lines(table)


def _table_lines(table: dict[str, Any]) -> Iterator[str]:
    yield ""
    yield f"{table['family']} {table['table']}" + ("" if table["managed"] or table["skipped"] else ": no chains")
    if table["error"]:
        yield f"  error    {table['error']}"
    for kind, reason in table["holds"].items():
        if kind != "paused":
            yield f"  held     {reason}"
    for chain in table.get("fall_through_unknown", ()):
        yield f"  warning  {chain['chain']}: {chain['reason']}. {chain['remedy']}"
    for chain in table["managed"]:
        summary = cost_summary(chain["evaluations_per_packet"])
        yield f"  managed  {chain['chain']} ({counted(chain['rules'], 'rule')}): {summary}"
        if index := chain.get("index"):
            shape = f"{counted(index['indexed_rules'], 'rule')} behind {counted(index['guards'], 'guard')}"
            yield f"           index: {shape}, {index['depth']} deep; at most {index['worst_case']:,} tests a packet"
        if note := chain.get("index_note"):
            yield f"           {note}"
    for chain in table["skipped"]:
        label = "ERROR" if chain["kind"] in TROUBLE_KINDS else "skipped"
        yield f"  {label:9}{chain['chain']}: {chain['reason']}"
