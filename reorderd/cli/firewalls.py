"""What lint, trace and diff share: they read every table, and print their answer as text or as JSON."""

import json
import re
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import click

from reorderd.cli.options import config_from
from reorderd.cli.sources import Source, load
from reorderd.config import Config
from reorderd.errors import InputError, StateError
from reorderd.kernel.backend import Backend
from reorderd.rules.dumps.misprints import warnings_about
from reorderd.rules.model import FAMILIES, TABLE_NAMES, Family, Table

_SIGN_OF_IPV4 = re.compile(r"\d\.\d+\.\d|icmp")


def config_for_all_tables(flags: dict[str, Any]) -> Config:
    """Read the config, but not its choice of tables and families, which says only what to reorder."""
    return replace(config_from(flags), tables=TABLE_NAMES, families=flags.get("families") or FAMILIES)


def load_all_tables(path: str | None, config: Config) -> Source:
    source = load(path, config)
    source.tables = [table for table in source.tables if table.family in config.families]
    if source.backend:
        _restore_own_order(source, source.backend, config)
    if path and not source.tables:
        raise InputError(f"{source.name} holds no {' or '.join(config.families)} rules")
    source.notes += [f"{warning}." for table in source.tables for warning in warnings_about(table)]
    return source


def _restore_own_order(source: Source, backend: Backend, config: Config) -> None:
    """Put indexed chains into the administrator's order, which only the state directory knows."""
    from reorderd.service.firewall import Firewall  # A file needs none of the service.
    from reorderd.service.memory.directory import StateDirectory
    from reorderd.service.own_order import in_own_order

    firewall = Firewall(backend, config, StateDirectory(config.state_dir))
    try:
        firewall.state = firewall.directory.state_file.load(set_aside=False)
    except StateError as error:
        source.notes.append(f"Rules are numbered in the order in which they are tested, since {error}")
        return
    for count, table in enumerate(source.tables):
        if table.label in firewall.state.tables and firewall.state.backend in (None, backend.name):
            source.tables[count] = in_own_order(firewall, firewall.look(table.family, table.name))


def as_family(tables: list[Table], family: Family) -> list[Table]:
    """Relabel a file that has no header and no sign of its family. It is read as IPv4, but serves for both."""
    specs = (rule.spec for table in tables for chain in table.chains.values() for rule in chain.rules)
    if (
        family == "ipv4"
        or any(table.family == family or table.printers for table in tables)
        or any(map(_SIGN_OF_IPV4.search, specs))
    ):
        return tables
    return [replace(table, family=family) for table in tables]


def print_answer(answer: object, text: Callable[[], str], *, as_json: bool) -> None:
    click.echo(json.dumps(answer, indent=2, default=_fields_of) if as_json else text())


def _fields_of(answer: Any) -> dict[str, object]:
    return {field.name: getattr(answer, field.name) for field in fields(answer)}
