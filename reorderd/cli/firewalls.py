"""What lint, trace and diff share: they read every table, and print their answer as text or as JSON."""

import json
import re
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import click

from reorderd.cli.sources import Source, load
from reorderd.config import Config
from reorderd.errors import InputError
from reorderd.rules.dumps.misprints import warnings_about
from reorderd.rules.model import TABLE_NAMES, Family, Table

_SIGN_OF_IPV4 = re.compile(r"\d\.\d+\.\d|icmp")


def load_all_tables(path: str | None, config: Config) -> Source:
    source = load(path, replace(config, tables=TABLE_NAMES))
    source.tables = [table for table in source.tables if table.family in config.families]
    if path and not source.tables:
        raise InputError(f"{source.name} holds no {' or '.join(config.families)} rules")
    source.notes += [f"{warning}." for table in source.tables for warning in warnings_about(table)]
    return source


def as_family(tables: list[Table], family: Family) -> list[Table]:
    """A file without a header or any sign of its family is read as IPv4, but serves for IPv6 as well."""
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
