"""The flags that several commands share. Each overrides the config key of the same meaning."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import click

from reorderd.config import ALGORITHMS, BACKENDS, DEFAULT_PATH, PARSERS, Config, load_config
from reorderd.errors import InputError
from reorderd.locations import CONFIG_VARIABLE
from reorderd.rules.model import FAMILIES, TABLE_NAMES

Command = TypeVar("Command", bound=Callable[..., Any])

_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "apply": ("--apply/--dry-run", {"help": "Commit the moves, or only log them (the default)."}),
    "backend": ("--backend", {"type": click.Choice(BACKENDS), "help": "The iptables back end."}),
    "families": ("--family", {"type": click.Choice(FAMILIES), "multiple": True, "help": "Only this family."}),
    "tables": (
        "--table",
        {"type": click.Choice(TABLE_NAMES), "multiple": True, "help": "Instead of filter; repeat for several."},
    ),
    "include": ("--chain", {"metavar": "PATTERN", "multiple": True, "help": "Only these chains."}),
    "index": ("--index", {"metavar": "PATTERN", "multiple": True, "help": "Give these chains an index."}),
    "algorithm": ("--algorithm", {"type": click.Choice(ALGORITHMS), "help": "The default is mrf."}),
    "seed": ("--seed", {"metavar": "NUMBER", "help": "Makes rand repeatable."}),
    "preserve_accounting": ("--preserve-accounting", {"is_flag": True, "help": "Never shift hits between rules."}),
    "allow_state_reset": (
        "--allow-state-reset",
        {"is_flag": True, "help": "Let a commit refill quotas and limits."},
    ),
    "interval": (
        "--interval",
        {"metavar": "SECONDS", "help": "Between polls; by default 10, or 45 while nothing changes."},
    ),
    "min_commit_interval": (
        "--min-commit-interval",
        {"metavar": "SECONDS", "help": "Between commits; 3 intervals by default."},
    ),
    "listen": ("--listen", {"metavar": "HOST:PORT", "help": "For /metrics; 127.0.0.1:9877 by default, or off."}),
    "state_dir": ("--state-dir", {"metavar": "DIR", "help": "/var/lib/reorderd by default."}),
}
PLANNING = (
    "backend",
    "families",
    "tables",
    "include",
    "index",
    "algorithm",
    "seed",
    "preserve_accounting",
    "allow_state_reset",
)

json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
all_flag = click.option("--all", "show_all", is_flag=True, help="Show every chain and every move.")


def settings(*keys: str) -> Callable[[Command], Command]:
    """Add --config and the flags for these config keys. Pass what they give to `config_from`."""

    def decorate(command: Command) -> Command:
        for key in reversed(keys):
            flag, details = _FLAGS[key]
            default = () if details.get("multiple") else None
            command = click.option(flag, key, default=default, **details)(command)
        described = f"The YAML config; {DEFAULT_PATH} by default, if it exists."
        return click.option("--config", type=click.Path(readable=False), help=described)(command)

    return decorate


def config_from(flags: dict[str, Any]) -> Config:
    path = (
        flags["config"] or os.environ.get(CONFIG_VARIABLE) or (DEFAULT_PATH if os.path.exists(DEFAULT_PATH) else None)
    )
    overrides = {}
    for key, value in flags.items():
        if key != "config" and value not in (None, ()):
            try:
                overrides[key] = PARSERS[key](value) if isinstance(value, str) else value
            except ValueError as error:
                raise InputError(f"{_FLAGS[key][0]} is `{value}`, but must be {error}") from error
    for key in overrides.keys() & {"families", "tables"}:
        overrides[key] = tuple(dict.fromkeys(overrides[key]))
    return replace(load_config(Path(path)) if path else Config(), **overrides)
