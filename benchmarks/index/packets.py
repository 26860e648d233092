"""Packets per second past a block list that they do not match: flat, indexed, and as the kernel's own sets."""

import contextlib
import shutil
import subprocess
from collections.abc import Sequence
from ipaddress import collapse_addresses
from pathlib import Path
from statistics import median

from benchmarks.index.lists import planned
from benchmarks.measuring import Targets, report
from reorderd.demo import blocklist
from reorderd.demo.crowd import Crowd
from reorderd.demo.firewall import as_dump
from reorderd.demo.namespace import enter_new_namespace
from reorderd.rules.model import Family

_BACKENDS = ("legacy", "nft")
_SOURCES = 4096
_ROUNDS = 15
_TURN_SECONDS = 0.2  # Every source comes round several times, so that the caches hold what a lasting flood would touch.
_EMPTY, _FLAT, _INDEX, _IPSET, _NFT_SET = "empty chain", "flat list", "index", "ipset hash:net", "nft interval set"

_Steps = list[tuple[str, str]]
"""Commands, each with its input."""


def run(targets: Targets, scratch: Path) -> None:
    for count, family in ((10_000, "ipv4"), (10_000, "ipv6"), (100_000, "ipv4")):
        networks = blocklist.prefixes(count, family)
        lengths = len({network.prefixlen for network in networks})
        print(f"{count:,} {family} prefixes of {lengths} lengths, packets from {_SOURCES:,} other addresses")
        with contextlib.ExitStack() as stack:
            crowds = _crowds(stack, scratch, networks, _variants(networks, family))
            rates = {key: [] for key in crowds}
            for _ in range(_ROUNDS):  # In turns, so that a change in the machine's speed hits them all alike.
                for key, crowd in crowds.items():
                    rates[key].append(crowd.send_for(_TURN_SECONDS))
        for backend in _BACKENDS:
            own = {name: values for (owner, name), values in rates.items() if owner in (backend, None)}
            _compare(targets if (count, family) == (10_000, "ipv4") else None, backend, own)


def _variants(networks: Sequence[blocklist.Network], family: Family) -> dict[tuple[str | None, str], _Steps]:
    six = "6" * (family == "ipv6")
    flat = as_dump(blocklist.specs(networks))
    dumps = {_EMPTY: as_dump([]), _FLAT: flat, _INDEX: planned(flat, "INPUT")[1]}
    members = "".join(f"add list {network}\n" for network in networks)
    ipset = "ipset restore", f"create list hash:net family inet{six} maxelem {len(networks)}\n{members}"
    variants = {}
    for backend in _BACKENDS:
        restore = f"ip{six}tables-{backend}-restore"
        variants |= {(backend, name): [(restore, text)] for name, text in dumps.items()}
        variants[backend, _IPSET] = [ipset, (restore, as_dump(["-m set --match-set list src -j DROP"]))]
    elements = ", ".join(map(str, collapse_addresses(networks)))
    table = (
        f"table ip{six} bench {{\nset listed {{ type {family}_addr; flags interval; elements = {{ {elements} }}; }}\n"
        f"chain input {{ type filter hook input priority 0; ip{six} saddr @listed drop; }}\n}}\n"
    )
    return variants | {(None, _NFT_SET): [("nft -f -", table)]}


def _crowds(stack: contextlib.ExitStack, scratch: Path, networks: Sequence[blocklist.Network], variants: dict) -> dict:
    """Each variant gets a namespace, so that taking turns needs no reloading."""
    sources, crowds = blocklist.unlisted(networks, _SOURCES), {}
    for (backend, name), steps in variants.items():
        enter_new_namespace(scratch)
        if problem := _load(steps):
            print(f"  skipped: {name}{f' on {backend}' if backend else ''} ({problem})")
            continue
        crowd = crowds[backend, name] = Crowd(stack, sources)
        if not crowd.gets_through(sources[0]) or crowd.gets_through(networks[-1][-1]) != (name == _EMPTY):
            raise RuntimeError(f"the {name} does not filter as it should")
    return crowds


def _load(steps: _Steps) -> str | None:
    """Returns why it could not. In a user namespace, nf_tables takes no large batch."""
    for command, text in steps:
        if not shutil.which(program := command.split()[0]):
            return f"{program} is not installed"
        done = subprocess.run(command.split(), input=text, text=True, capture_output=True, check=False)
        if done.returncode:
            return done.stderr.strip().partition("\n")[0][:200]
    return None


def _compare(targets: Targets | None, backend: str, rates: dict[str, list[float]]) -> None:
    if _INDEX not in rates:
        return
    print(f"  {backend}, µs a packet: " + ", ".join(f"{name} {1e6 / median(own):.2f}" for name, own in rates.items()))

    def gain(name: str, other: str) -> float:
        return median(ours / theirs for ours, theirs in zip(rates[name], rates[other], strict=True))

    for other in (_FLAT, _IPSET, _NFT_SET):
        if other in rates:
            what = f"{backend}: the index's packets per second over the {other}'s"
            if targets and other == _IPSET:
                targets.at_least(what, gain(_INDEX, other), 0.9)
            else:
                report(what, gain(_INDEX, other))
    if _FLAT in rates:
        rounds = zip(rates[_EMPTY], rates[_FLAT], rates[_INDEX], strict=True)
        share = median((1 / index - 1 / empty) / (1 / flat - 1 / empty) for empty, flat, index in rounds)
        what = f"{backend}: the index's time above the empty chain, over the flat list's"
        if targets:
            targets.at_most(what, share, 1 / 50)
        else:
            report(what, share)
