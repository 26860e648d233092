import json
from collections.abc import Iterator
from typing import Any

import click

from reorderd.cli.options import json_flag
from reorderd.errors import InputError
from reorderd.ordering import Delete, DetList, Insert, Optimum, RandList, StaticList, offline_optimum
from reorderd.text import printable, read_text, source_name

_MAX_BYTES = 64 << 20
Request = str | Insert[str] | Delete[str]


@click.command()
@click.argument("file", type=click.Path(readable=False))
@click.option("--algorithm", type=click.Choice(["mrf", "rand", "static", "opt"]), default="mrf", show_default=True)
@click.option("--seed", type=int, help="Makes rand repeatable.")
@json_flag
def simulate(file: str, algorithm: str, seed: int | None, as_json: bool) -> None:
    """Serve a request sequence on an abstract list.

    \b
    FILE is JSON, in which a must stand before b:
      {"nodes": ["a", "b"], "dependencies": {"b": ["a"]},
       "requests": ["b", {"insert": "c", "after": ["a"], "before": ["b"]}, {"delete": "a"}]}
    """
    place = source_name(file)

    def numbered(requests: list[Any]) -> Iterator[Request]:
        nonlocal place
        for number, request in enumerate(requests, 1):
            place = f"{source_name(file)}, request {number}"
            yield _request(request)

    try:
        nodes, dependencies, requests = _problem(json.loads(read_text(file, _MAX_BYTES)))
        result: Optimum[str] | StaticList[str]
        if algorithm == "opt":
            result = offline_optimum(nodes, dependencies, numbered(requests))
        else:
            if algorithm == "rand":
                result = RandList(nodes, dependencies, seed=seed)
            else:
                result = (DetList if algorithm == "mrf" else StaticList)(nodes, dependencies)
            for request in numbered(requests):
                result.serve(request)
    except json.JSONDecodeError as error:
        raise InputError(f"{place}, line {error.lineno}: not valid JSON: {error.msg}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: {error}") from error
    costs = {name: getattr(result, name) for name in ("access_cost", "exchange_cost", "total_cost")}
    if as_json:
        click.echo(json.dumps({"algorithm": algorithm, "order": result.order} | costs, indent=2))
    else:
        click.echo(f"order: {printable(' '.join(result.order))}")
        click.echo("\n".join(f"{name.replace('_', ' ')}: {cost:,}" for name, cost in costs.items()))


def _names(value: Any, what: str) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        raise ValueError(f'{what} must be a list of names, like ["a", "b"]')
    return tuple(value)


def _problem(data: Any) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]], list[Any]]:
    if not isinstance(data, dict) or not {"nodes", "requests"} <= data.keys():
        raise ValueError('expected an object with "nodes", "requests" and, if there are any, "dependencies"')
    if unknown := data.keys() - {"nodes", "dependencies", "requests"}:
        raise ValueError(f'unknown key "{min(unknown)}"; the keys are nodes, dependencies and requests')
    dependencies = data.get("dependencies", {})
    if not isinstance(dependencies, dict) or not isinstance(data["requests"], list):
        raise ValueError('"dependencies" must be an object, and "requests" a list')
    needs = {name: _names(others, f'the dependencies of "{name}"') for name, others in dependencies.items()}
    return _names(data["nodes"], '"nodes"'), needs, data["requests"]


def _request(value: Any) -> Request:
    match value:
        case str():
            return value
        case {"delete": str(name)} if len(value) == 1:
            return Delete(name)
        case {"insert": str(name), **rest} if rest.keys() <= {"after", "before"}:
            return Insert(name, _names(rest.get("after", []), '"after"'), _names(rest.get("before", []), '"before"'))
    raise ValueError('expected a name, {"insert": name, "after": [...], "before": [...]} or {"delete": name}')
