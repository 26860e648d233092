"""`reorderd apply` on many short chains, against one chain with as many rules. Every chain is to have an index."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import Targets, Usage, usage_of
from reorderd.demo import blocklist
from reorderd.demo.namespace import enter_new_namespace
from reorderd.rules.guard_names import PREFIX

_RULES_PER_CHAIN = 40


def dump(chains: int, rules: int) -> str:
    """Deal a block list out to chains that INPUT calls in turn."""
    names = [f"list{number}" for number in range(chains)]
    specs = blocklist.specs(blocklist.prefixes(rules))
    lines = [f":{name} - [0:0]" for name in names] + [f"-A INPUT -j {name}" for name in names]
    lines += [f"-A {names[at * chains // rules]} {spec}" for at, spec in enumerate(specs)]
    return "\n".join(["*filter", *lines, "COMMIT", ""])


def _apply(scratch: Path, backend: str, chains: int, rules: int) -> Usage:
    enter_new_namespace(scratch)
    subprocess.run([f"iptables-{backend}-restore"], input=dump(chains, rules), text=True, check=True)
    flags = "--config", os.devnull, "--state-dir", tempfile.mkdtemp(dir=scratch), "--index", "list*"
    usage = usage_of(sys.executable, "-m", "reorderd", "apply", *flags)
    saved = subprocess.run([f"iptables-{backend}-save"], capture_output=True, text=True, check=True).stdout
    indexed = {line.split()[1] for line in saved.splitlines() if line.startswith("-A list") and PREFIX in line}
    if len(indexed) < chains:
        raise RuntimeError(f"only {len(indexed)} of {chains} chains were indexed on {backend}")
    return usage


def run(targets: Targets, scratch: Path) -> None:
    for backend, chains in (("nft", 750), ("legacy", 750), ("nft", 2000)):
        rules = chains * _RULES_PER_CHAIN
        many, one = (_apply(scratch, backend, count, rules) for count in (chains, 1))
        case = f"{backend}, {chains:,} chains of {_RULES_PER_CHAIN} rules over one of {rules:,}"
        what = f"{case}: memory, {many.megabytes:.0f} MB over {one.megabytes:.0f} MB"
        targets.at_most(what, many.megabytes / one.megabytes, 1.5)
        what = f"{case}: CPU, {many.cpu_seconds:.1f} s over {one.cpu_seconds:.1f} s"
        targets.at_most(what, many.cpu_seconds / one.cpu_seconds, 2)
