"""The drop-ins as the system's iptables, against the real command, on a table that reorderd has not changed.

Only the kernel knows whether a saved file has brought an index, so the script has to see the chain's listing. Each
command therefore also runs through the least shell script that does so. A miss counts as open only while the drop-in
stays near that one.
"""

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from statistics import median

from benchmarks.measuring import Targets
from benchmarks.namespace import Namespace
from reorderd.dropin.directory import make_drop_ins

_ROUNDS = {20: 21, 10_000: 3}
"""By the number of rules in the table."""
_LOADS, _NEAR = 41, 2
_RUN, _READ, _LIST_FIRST = 'exec "$0" "$@"', 'x=$(exec "$0" "$@")', 'x=$(exec "$0" iptables -S LIST); exec "$0" "$@"'
_PASS_ON = 'i=$(cat batch); x=$(exec "$0" iptables -S LIST); echo "$i" | "$0" "$1" "$2"'
_WHAT_IT_DOES = {
    _RUN: "starts the command",
    _READ: "reads its output",
    _LIST_FIRST: "lists the chain first",
    _PASS_ON: "reads the batch and lists the chain first",
}
_BAN = "-s 192.0.2.1 -j DROP"
_COMMANDS = {
    f"iptables -I LIST {_BAN}": _RUN,
    f"iptables -C LIST {_BAN}": _READ,
    f"iptables -D LIST {_BAN}": _LIST_FIRST,
    "iptables -C LIST -j ACCEPT": _LIST_FIRST,
    "iptables -S LIST": _READ,
    "iptables-save -t filter": _READ,
    "iptables-restore --noflush batch": _PASS_ON,
    "iptables -F LIST": _LIST_FIRST,
}


def _table(name: str, size: int) -> str:
    rules = (f"-A LIST -s 10.{number % 250}.{number // 250}.1 -j DROP\n" for number in range(size))
    return f"*{name}\n:LIST - [0:0]\n{''.join(rules)}COMMIT\n"


def _drop_in(tool: str, backend: str) -> str:
    return tool.replace("iptables", f"bin/iptables-reorderd-{backend}")


def _seconds(*command: str) -> float:
    silence = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
    started = time.perf_counter()
    status = os.waitpid(os.posix_spawn(command[0], command, os.environ, file_actions=silence), 0)[1]
    if os.waitstatus_to_exitcode(status) > ("-C" in command):
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - started


def run(targets: Targets, scratch: Path) -> None:
    for backend in ("legacy", "nft"):
        with contextlib.ExitStack() as stack:
            Namespace(stack, scratch)
            home = scratch / f"switch-{backend}"
            make_drop_ins(home / "bin", backend=backend)
            stack.enter_context(contextlib.chdir(home))
            _index_another_table(stack, backend, home)
            Path("batch").write_text(f"*filter\n-A LIST {_BAN}\n-D LIST {_BAN}\nCOMMIT\n")
            for size, rounds in _ROUNDS.items():
                Path("rules").write_text(_table("filter", size))
                for command, (real, ours, least) in _in_turns(backend, _COMMANDS, rounds).items():
                    what = f"{backend}, {size:,} rules: {command}, over the real {1e3 * real:.1f} ms"
                    cause = f"a shell that only {_WHAT_IT_DOES[_COMMANDS[command]]} takes {least / real:.1f} times"
                    targets.at_most(what, ours / real, 2.5, open_because=cause if ours < _NEAR * least else "")
            _load(targets, backend)


def _index_another_table(stack: contextlib.ExitStack, backend: str, home: Path) -> None:
    """So that there is a config, a state and a mark to look at, as on a host that uses reorderd."""
    subprocess.run([f"iptables-{backend}-restore"], input=_table("raw", 100), text=True, check=True)
    config = home / "reorderd.yaml"
    config.write_text(f"backend: {backend}\nstate_dir: {home}/state\nfamilies: [ipv4]\ntables: [raw]\nindex: [LIST]\n")
    os.environ["REORDERD_CONFIG"] = str(config)
    stack.callback(os.environ.pop, "REORDERD_CONFIG")
    subprocess.run([sys.executable, "-m", "reorderd", "apply"], stdout=subprocess.DEVNULL, check=True)


def _in_turns(backend: str, commands: Mapping[str, str], rounds: int) -> dict[str, list[float]]:
    """The median seconds of each command: real, through the drop-in, and through its least script."""
    real = f"/usr/sbin/xtables-{backend}-multi"
    times: dict[str, list[list[float]]] = {command: [[], [], []] for command in commands}
    for _ in range(rounds):
        for side in range(3):
            _seconds(real, "iptables-restore", "rules")
            for command, least in commands.items():
                tool, *words = command.split()
                start = ([real, tool], [_drop_in(tool, backend)], ["/bin/sh", "-c", least, real, tool])[side]
                times[command][side].append(_seconds(*start, *words))
    return {command: list(map(median, sides)) for command, sides in times.items()}


def _load(targets: Targets, backend: str) -> None:
    real = [f"/usr/sbin/xtables-{backend}-multi", "iptables-restore"]
    pairs = [
        (_seconds(*real, "rules"), _seconds(_drop_in("iptables-restore", backend), "rules")) for _ in range(_LOADS)
    ]
    what = f"{backend}: loading 10,000 rules, over the real {1e3 * median(real for real, _ in pairs):.0f} ms"
    targets.at_most(what, median(ours / real for real, ours in pairs), 1.1)
