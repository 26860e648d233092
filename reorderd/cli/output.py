"""The files that `plan` writes."""

import sys
from pathlib import Path

from reorderd.cli.sources import Source
from reorderd.errors import HeldBackError, InputError, KernelError
from reorderd.files import write_atomically
from reorderd.kernel.commands import run, save_command
from reorderd.planning.plan import Plan
from reorderd.planning.planner import context_for
from reorderd.rules.check.verify import check_tables, refuse
from reorderd.rules.dumps.reader import parse
from reorderd.rules.dumps.savefile import SaveFile
from reorderd.rules.model import OPAQUE_PREFIX, Family
from reorderd.text import encode


def write(path: str, text: str) -> None:
    try:
        if path == "-":
            sys.stdout.buffer.write(encode(text))
        else:
            write_atomically(Path(path), encode(text))
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def reordered_dumps(source: Source, plan: Plan, path: str) -> dict[str, str]:
    """The verified text for each path. Both live families need two files, as each has its own loader."""
    if source.file:
        return {path: _verified_text(source.file, plan)}
    dumps = [_live_dump(source, plan, family) for family in plan.config.families]
    dumps = [dump for dump in dumps if any(table.has_rules for table in dump.tables)] or dumps[:1]
    if len(dumps) > 1 and path == "-":
        raise InputError("both families have rules, and one stream can hold only one; choose with --family")
    return {name: _verified_text(dump, plan) for name, dump in zip((path, f"{path}.ip6"), dumps, strict=False)}


def _verified_text(file: SaveFile, plan: Plan) -> str:
    """What is checked is the text itself, read back."""
    text = file.render({key: order for key, order in plan.orders.items() if key in file.rule_lines})
    families = {table.family for table in file.tables} or {"ipv4"}
    written = parse(text, "the output", families.pop() if len(families) == 1 else None).tables
    if violations := check_tables(file.tables, written, lambda table: context_for(table, plan.config)):
        raise refuse(violations[0])
    return text


def _live_dump(source: Source, plan: Plan, family: Family) -> SaveFile:
    assert source.backend
    timeout = plan.config.command_timeout
    text = run([save_command(source.backend.name, family, timeout), "-c"], timeout)
    dump = parse(text, source.name, family)
    saved = {(table.label, name): chain.specs for table in dump.tables for name, chain in table.chains.items()}
    for table in (table for table in source.tables if table.family == family):
        for name, chain in table.chains.items():
            if chain.unreadable or any(spec.startswith(OPAQUE_PREFIX) for spec in chain.specs):
                raise KernelError(f"iptables-save cannot show all of {table.label} {name}, so no file is written")
            if saved.get((table.label, name), []) != chain.specs:
                raise HeldBackError(f"{table.label} {name} changed while it was planned; try again")
    return dump
