"""The files that `plan` writes."""

import sys
from collections.abc import Sequence
from pathlib import Path

from reorderd.cli.sources import Source
from reorderd.config import Config
from reorderd.errors import HeldBackError, InputError, KernelError
from reorderd.files import write_atomically
from reorderd.kernel.backend import Backend
from reorderd.kernel.commands import run, save_command
from reorderd.planning.plan import Plan
from reorderd.planning.planner import context_for
from reorderd.rules.check.verify import check_tables, refuse
from reorderd.rules.dumps.reader import parse
from reorderd.rules.dumps.savefile import SaveFile
from reorderd.rules.model import OPAQUE_PREFIX, Family, Table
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
    """Return the verified text for each path. Both live families need two files, as each has its own loader."""
    if source.file:
        return {path: checked_text(source.file, source.file.render(plan.orders, plan.rewrites), plan.config)}
    assert source.backend
    dumps = [live_dump(source.backend, source.tables, family, plan.config) for family in plan.config.families]
    dumps = [dump for dump in dumps if any(table.has_rules for table in dump.tables)] or dumps[:1]
    if len(dumps) > 1 and path == "-":
        raise InputError("both families have rules, and one stream can hold only one; choose with --family")
    texts = (checked_text(dump, dump.render(plan.orders, plan.rewrites), plan.config) for dump in dumps)
    return dict(zip((path, f"{path}.ip6"), texts, strict=False))


def checked_text(file: SaveFile, text: str, config: Config) -> str:
    """Read the text back, check it against the file, and return it."""
    families = {table.family for table in file.tables} or {"ipv4"}
    written = parse(text, "the output", families.pop() if len(families) == 1 else None).tables
    if violations := check_tables(file.tables, written, lambda table: context_for(table, config)):
        raise refuse(violations[0])
    return text


def live_dump(backend: Backend, snapshots: Sequence[Table], family: Family, config: Config) -> SaveFile:
    """Read what iptables-save prints, with its misprints put right. Raise unless that agrees with the snapshots."""
    text = run([save_command(backend.name, family, config.command_timeout), "-c"], config.command_timeout)
    source = f"the live firewall ({backend.name})"
    dump = parse(text, source, family)
    if corrections := _corrections(dump, backend, snapshots):
        dump = parse("".join(f"{corrections.get(at, line)}\n" for at, line in enumerate(dump.lines)), source, family)
    saved = {(table.label, name): chain.specs for table in dump.tables for name, chain in table.chains.items()}
    for table in (table for table in snapshots if table.family == family):
        for name, chain in table.chains.items():
            if chain.unreadable or any(spec.startswith(OPAQUE_PREFIX) for spec in chain.specs):
                raise KernelError(f"iptables-save cannot show all of {table.label} {name}, so no file is written")
            if saved.pop((table.label, name), []) != chain.specs:
                raise HeldBackError(f"{table.label} {name} changed while it was read; try again")
        if new := next((name for (label, name), specs in saved.items() if label == table.label and specs), None):
            raise HeldBackError(f"{table.label} {new} came while the rules were read; try again")
    return dump


def _corrections(dump: SaveFile, backend: Backend, snapshots: Sequence[Table]) -> dict[int, str]:
    """Map each line that differs from its snapshot only by a misprint to the line that loads what the kernel runs."""
    printed = {(table.label, name): chain.specs for table in dump.tables for name, chain in table.chains.items()}
    corrections = {}
    for table in snapshots:
        audit = backend.audit_in(table)
        for name, chain in table.chains.items():
            specs = printed.get((table.label, name), [])
            if len(specs) != len(chain.rules):
                continue
            for at, spec, rule in zip(dump.rule_lines.get((table.label, name), ()), specs, chain.rules, strict=True):
                if spec != rule.spec and audit(rule.raw, spec).spec == rule.spec:
                    counters = dump.lines[at].partition("-A ")[0]
                    corrections[at] = f"{counters}-A {name} {rule.spec}"
    return corrections
