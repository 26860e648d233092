"""Packets per second past a block list that they do not match: flat, indexed, and as the kernel's own sets."""

import contextlib
import shutil
import subprocess
import time
from collections.abc import Sequence
from ipaddress import collapse_addresses
from pathlib import Path
from statistics import median

import numpy as np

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
_GUARDS = "guards alone"
_COLD_ROUNDS, _COLD_PACKETS, _EVICTING_BYTES = 21, 64, 256 << 20
# Against the ipset on nft, with 10,000 prefixes: the target, and the figure below which the index has become slower.
_NFT_TARGETS = {"ipv4": (1.1, 0.9), "ipv6": (1.0, 0.7)}
_NFT_CAUSES = {
    "ipv4": "Each jump and each rule is a walk through memory in nft_do_chain, and no other shape of tree was quicker",
    "ipv6": "nf_tables loads only up to 4 bytes on its fast path, and iptables cannot print a test of other address "
    "bytes than the first, so every guard beyond /32 takes the slow path",
}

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
            cold = _cold_rates({key: crowd for key, crowd in crowds.items() if key[1] not in (_FLAT, _GUARDS)})
        for backend in _BACKENDS:
            own, own_cold = (
                {name: values for (owner, name), values in each.items() if owner in (backend, None)}
                for each in (rates, cold)
            )
            if _INDEX in own:
                _compare(targets if count == 10_000 else None, backend, family, own)
                _report_cold(backend, own_cold)


def _cold_rates(crowds: dict) -> dict:
    """Time short bursts, each after the CPU's caches have been filled with something else."""
    ballast, rates = np.ones(_EVICTING_BYTES, np.uint8), {key: [] for key in crowds}
    for _ in range(_COLD_ROUNDS):
        for key, crowd in crowds.items():
            ballast[::64] += 1
            started = time.perf_counter()
            crowd.send(_COLD_PACKETS)
            rates[key].append(_COLD_PACKETS / (time.perf_counter() - started))
    return rates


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
    # One rule stays, to show that packets do go through the guards.
    lines = dumps[_INDEX].splitlines(keepends=True)
    guards = "".join(line for line in lines if "-j DROP" not in line or f" {networks[-1]} " in line)
    variants["nft", _GUARDS] = [(f"ip{six}tables-nft-restore", guards)]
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


def _times(rates: dict[str, list[float]]) -> str:
    return ", ".join(f"{name} {1e6 / median(own):.2f}" for name, own in rates.items())


def _gain(rates: dict[str, list[float]], name: str, other: str) -> float:
    return median(ours / theirs for ours, theirs in zip(rates[name], rates[other], strict=True))


def _compare(targets: Targets | None, backend: str, family: Family, rates: dict[str, list[float]]) -> None:
    print(f"  {backend}, µs a packet: {_times(rates)}")
    for other in (_FLAT, _IPSET, _NFT_SET):
        if other in rates:
            what, gain = f"{backend}: the index's packets per second over the {other}'s", _gain(rates, _INDEX, other)
            if not targets or other != _IPSET:
                report(what, gain)
            elif backend == "legacy":
                targets.at_least(what, gain, 0.9)
            else:
                target, floor = _NFT_TARGETS[family]
                cause = f"the guards alone, without one rule behind them, reach {_gain(rates, _GUARDS, other):.2f}"
                targets.at_least(what, gain, target, open_because=f"{cause}. {_NFT_CAUSES[family]}")
                targets.at_least("the same, against falling back", gain, floor)
    if _FLAT in rates:
        rounds = zip(rates[_EMPTY], rates[_FLAT], rates[_INDEX], strict=True)
        share = median((1 / index - 1 / empty) / (1 / flat - 1 / empty) for empty, flat, index in rounds)
        what = f"{backend}: the index's time above the empty chain, over the flat list's"
        if targets and family == "ipv4":
            targets.at_most(what, share, 1 / 50)
        else:
            report(what, share)


def _report_cold(backend: str, rates: dict[str, list[float]]) -> None:
    print(f"  {backend}, µs a packet with cold caches: {_times(rates)}")
    for other in (_IPSET, _NFT_SET):
        if other in rates:
            report(f"{backend}, cold: the index's packets per second over the {other}'s", _gain(rates, _INDEX, other))
