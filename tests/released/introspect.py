"""Prints, a fact to a line, the flags, config values and signatures of whichever reorderd is on the path.

Usage: introspect.py CONFIG... It is a script, so that one process never holds two releases.
"""

import dataclasses
import inspect
import pkgutil
import sys
from pathlib import Path

import click

from reorderd.cli.main import reorderd
from reorderd.config import Config, load_config

LIST_METHODS = ("", ".access", ".insert", ".delete", ".serve", ".dependencies_of")
CALLABLES = [
    *(f"ordering:{kind}{method}" for kind in ("DetList", "RandList", "StaticList") for method in LIST_METHODS),
    *("ordering:Insert", "ordering:Delete", "ordering:Optimum", "ordering:offline_optimum"),
    *("rules.reader:parse", "rules.reader:read_file", "rules.owners:context_of", "rules.verify:check_tables"),
    *("config:load_config", "planning.plan:make_plan"),
    *("planning.plan:Plan.verify", "rules.verify:Violation"),
]


def flags():
    context = click.Context(reorderd)
    commands = {name: reorderd.get_command(context, name) for name in reorderd.list_commands(context)}
    for name, command in ({"reorderd": reorderd} | commands).items():
        yield f"command {name} needs {sum(parameter.required for parameter in command.params)} arguments"
        arguments = [parameter for parameter in command.params if isinstance(parameter, click.Argument)]
        yield from (f"command {name} takes argument {number + 1}" for number in range(len(arguments)))
        for option in (parameter for parameter in command.params if isinstance(parameter, click.Option)):
            for flag in option.opts + option.secondary_opts:
                yield f"flag {name} {flag}{' VALUE' * (not option.is_flag)}{', repeatable' * option.multiple}"
                yield from (f"flag {name} {flag} {choice}" for choice in getattr(option.type, "choices", ()))


def config_values(paths):
    for kind, config in zip(("default", "given", "given later"), (Config(), *map(load_config, paths)), strict=False):
        for field in dataclasses.fields(config):
            yield f"config {field.name}, {kind}: {getattr(config, field.name)}"


def signatures():
    for name in CALLABLES:
        parameters = inspect.signature(pkgutil.resolve_name(f"reorderd.{name}")).parameters.values()
        yield f"api {name} needs {[each.name for each in parameters if each.default is each.empty]}"
        for place, each in enumerate(parameters):
            yield f"api {name} takes {each.name}" + f" in place {place}" * (each.kind is not each.KEYWORD_ONLY)
    yield from (f"api name {name}" for name in getattr(pkgutil.resolve_name("reorderd"), "__all__", ()))
    for name, error in inspect.getmembers(pkgutil.resolve_name("reorderd.errors"), inspect.isclass):
        yield from (f"api errors:{name} is a {base.__name__}" for base in error.__mro__[1:-2])


if __name__ == "__main__":
    print(*flags(), *config_values(map(Path, sys.argv[1:])), *signatures(), sep="\n")
