import contextlib
import json
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import datetime
from typing import Any

import click

from reorderd.cli.options import config_from, json_flag, settings
from reorderd.cli.views.words import listed
from reorderd.dropin.switch import describe_switch, switch_report
from reorderd.errors import HeldBackError, KernelError, LockTimeoutError, ReorderdError, StateError
from reorderd.locations import namespace
from reorderd.planning.planner import TROUBLE_KINDS
from reorderd.service.faults import live_faults
from reorderd.service.memory.directory import DRY_RUN, WRITER, StateDirectory
from reorderd.service.memory.state import State
from reorderd.service.reporting.status import cost_summary, fault_data
from reorderd.text import counted, printable

_NAMES_SHOWN = 3


def _clock(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds).astimezone():%Y-%m-%d %H:%M:%S %Z}"


def describe_pause(until: float | None) -> str:
    if until is None:
        return "allowed"
    return f"paused until {'`reorderd resume`' if math.isinf(until) else _clock(until)}"


@click.command()
@click.option("--check", is_flag=True, help="Read the firewall now, and exit with 4 if an index makes it act wrongly.")
@json_flag
@settings("backend", "state_dir")
def status(check: bool, as_json: bool, **flags: Any) -> None:
    """Show what the daemon manages and saves, and first of all any chain that acts wrongly."""
    config = config_from(flags)
    directory = StateDirectory(config.state_dir)
    role = next((role for role in (WRITER, DRY_RUN) if directory.is_held(role)), None)
    report = (directory.published(role) if role else None) or {}
    is_elsewhere = report.pop("namespace", namespace()) != namespace()
    until, state = directory.paused_until(), _state(directory)
    report |= {
        "faults": report.get("faults", []),
        "running": role is not None,
        "paused": until is not None,
        "paused_until": None if until == math.inf else until,
        "last_commit": _last_commit(state),
        "switch": switch_report(),
    }
    if (check or role is None) and not is_elsewhere:
        # Without --check, a user who may not read the firewall still gets the rest.
        with contextlib.suppress(*() if check else (KernelError, LockTimeoutError)):
            config = replace(config, backend=report.get("backend", config.backend))
            live = [fault_data(table.family, table.name, fault) for table, fault in live_faults(config, state)]
            unsaved = [each for each in report["faults"] if each["kind"] == "misplaced" and each not in live]
            report["faults"] = live + unsaved
    click.echo(json.dumps(report, indent=2) if as_json else "\n".join(map(printable, _lines(report, until))))
    if check and report["faults"]:
        chains = dict.fromkeys("{family} {table} {chain}".format(**fault) for fault in report["faults"])
        raise HeldBackError(f"packets may get wrong verdicts in {', '.join(chains)}")
    if role is None and not check:
        raise ReorderdError(f"no daemon is running with {directory.path}. Start one, or name its --state-dir")


def _state(directory: StateDirectory) -> State:
    try:
        return directory.state_file.load(set_aside=False)
    except StateError as error:
        click.echo(printable(f"reorderd: {error}"), err=True)
        return State()


def _last_commit(state: State) -> dict[str, Any] | None:
    commits = [{"table": label} | asdict(each.last_commit) for label, each in state.tables.items() if each.last_commit]
    return max(commits, key=lambda commit: commit["time"], default=None)


def _cpu_summary(recent: dict[str, float]) -> str:
    seconds = recent["seconds"]
    saved, possible, used = (f"{recent[key] / seconds:.3%}" for key in ("saved", "possible", "used"))
    period = f"{seconds / 60:.0f} min" if seconds >= 120 else f"{seconds:.0f} s"
    proposed = f" ({possible} in the proposed order)" if possible != saved else ""
    return f"saved an estimated {saved} of a core{proposed} and used {used}, over the last {period}"


def _lines(report: dict[str, Any], paused_until: float | None) -> Iterator[str]:
    for fault in report["faults"]:
        yield "ERROR:       {family} {table} {chain}: {reason}".format(**fault)
    for warning in report.get("warnings", ()):
        yield f"Warning:     {warning}"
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
        if memory := report.get("memory_bytes"):
            yield f"Memory:      {memory / 2**20:,.0f} MiB"
        if unknown := [chain for table in report["tables"] for chain in table.get("fall_through_unknown", ())]:
            effect = "are estimates" if all(chain["bounded"] for chain in unknown) else "may overstate the saving"
            yield f"Warning:     a policy counter is missing or was reset, so the figures {effect} (see below)"
    else:
        yield f"Daemon:      {'running, but has published no report' if report['running'] else 'not running'}"
    yield f"Switch:      {describe_switch(report['switch'])}"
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
    if unused := table.get("unused_guards"):
        when = f"after {math.ceil(unused['seconds_left'] / 60)} more min" if unused["seconds_left"] else "now"
        yield (
            f"  unused   {counted(unused['chains'], 'guard chain')} that no packet reaches. A daemon with --apply "
            f"removes them {when}, unless they change. `reorderd restore` removes them at once"
        )
    for chain in (chain for chain in table["managed"] if chain["rules"] or chain.get("index")):
        summary = cost_summary(chain["evaluations_per_packet"])
        yield f"  managed  {chain['chain']} ({counted(chain['rules'], 'rule')}): {summary}"
        if index := chain.get("index"):
            shape = f"{counted(index['indexed_rules'], 'rule')} behind {counted(index['guards'], 'guard')}"
            yield f"           index: {shape}, {index['depth']} deep; at most {index['worst_case']:,} tests a packet"
        if note := chain.get("index_note"):
            yield f"           {note}"
    names_by_cause = defaultdict(list)
    for chain in table["skipped"]:
        names_by_cause["ERROR" if chain["kind"] in TROUBLE_KINDS else "skipped", chain["reason"]].append(chain["chain"])
    for (label, reason), names in names_by_cause.items():
        yield f"  {label:9}{listed(names, _NAMES_SHOWN)}: {reason}"
