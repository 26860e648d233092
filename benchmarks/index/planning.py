"""The time and memory of `plan --index --output`, as a whole process and with its check.

Times are CPU times, which other load on the machine disturbs least.
"""

from pathlib import Path

from benchmarks.index import lists
from benchmarks.measuring import Targets
from benchmarks.planning import LARGE, plan_usage
from reorderd.rules.dumps.reader import read_file

_ROUNDS = 3


def run(targets: Targets, scratch: Path, paths: list[Path]) -> None:
    for path in paths:
        chains = (chain for table in read_file(path).tables for chain in table.chains.values())
        longest = max(chains, key=lambda chain: len(chain.rules))
        if len(longest.rules) < LARGE:
            continue
        rounds = [
            (plan_usage(path, scratch), plan_usage(path, scratch, "--index", longest.name)) for _ in range(_ROUNDS)
        ]
        plain, indexing = (min(usage.cpu_seconds for usage in side) for side in zip(*rounds, strict=True))
        what = f"{path.stem}: plan --index, {indexing:.2f} s, over plain plan, {plain:.2f} s"
        targets.at_most(what, indexing / plain, 5)


def run_scale(targets: Targets, scratch: Path) -> None:
    for in_firewall in (False, True):
        short, long = (lists.write(scratch, count, in_firewall=in_firewall) for count in (10_000, 100_000))
        before, large, after = (plan_usage(path, scratch, "--index", "INPUT") for path in (short, long, short))
        small = (before.cpu_seconds + after.cpu_seconds) / 2
        what = f"{long.stem}: plan --index, {large.cpu_seconds:.1f} s, over 10,000, {small:.2f} s"
        targets.at_most(what, large.cpu_seconds / small, 15)
        targets.at_most("its megabytes", large.megabytes, 1000)
