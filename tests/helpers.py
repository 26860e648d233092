import os
import time
from pathlib import Path

import pytest

from reorderd.rules.meaning.interpret import Context, interpret

ROOT = Path(__file__).parent.parent
LONG = bool(os.environ.get("REORDERD_LONG"))
SLOWDOWN = float(os.environ.get("REORDERD_SLOWDOWN") or 1)
"""Multiplies the time limits, which only end failing tests. An emulated guest sets it."""
FILTER = Context(chains=frozenset({"SUB"}))


def cannot_run(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def peer(relative):
    """A file of the Debian packages that `make test` unpacks."""
    path = ROOT / ".venv/peers" / relative
    if not path.exists():
        cannot_run(f"{path} is missing; `make test` fetches it")
    return path


def meanings(specs, context=FILTER):
    return [interpret(spec, context) for spec in specs]


def dump(*rules, table="filter", chains=(), policy="ACCEPT [0:0]"):
    """A rule is (packets, "CHAIN spec"), or just the text."""
    builtin = ("INPUT", "FORWARD", "OUTPUT") if table in ("filter", "security") else ("PREROUTING", "OUTPUT")
    lines = [f"*{table}", f":{builtin[0]} {policy}", *(f":{name} ACCEPT [0:0]" for name in builtin[1:])]
    lines += [f":{name} - [0:0]" for name in chains]
    for rule in rules:
        packets, text = rule if isinstance(rule, tuple) else (0, rule)
        lines.append(f"[{packets}:{packets * 60}] -A {text}")
    return "\n".join([*lines, "COMMIT", ""])


def port(number, target="ACCEPT"):
    return f"-p udp -m udp --dport {number} -j {target}"


def wait_until(condition, meanwhile=lambda: time.sleep(0.02), seconds=40):
    """The time-out only ends a failing test."""
    deadline = time.monotonic() + seconds * SLOWDOWN
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        meanwhile()
    return result
