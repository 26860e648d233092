"""The CPU and memory of a settled daemon with default settings. All run side by side, each in its own namespace."""

import contextlib
from pathlib import Path

from benchmarks import rulesets
from benchmarks.daemons import Daemon, hold_memory, send_for
from benchmarks.index.lists import planned
from benchmarks.measuring import Targets
from reorderd.demo import blocklist
from reorderd.demo.firewall import as_dump
from reorderd.rules.dumps.reader import read_file

_SETTLING_SECONDS = 45
_MEASURED_SECONDS = 90  # A whole number of polls, at the quick pace and at the settled one.
_SAVES_A_MINUTE = {"nft": 3, "legacy": 10}  # iptables-legacy-save takes a seventh of the time of nft's.


def run(targets: Targets, scratch: Path, dump: Path | None = None) -> None:
    """`dump` holds IPv4 rules for a dry run. Without one, 5,000 rules are generated."""
    indexed = scratch / "27000-indexed-prefixes.rules"
    indexed.write_text(planned(as_dump(blocklist.specs(blocklist.prefixes(27_000))), "INPUT")[1])
    rows = (dump or rulesets.write(scratch, "specific", 5000), ()), (indexed, ("--apply", "--index", "INPUT"))
    print(f"  {_SETTLING_SECONDS} s to settle, then {_MEASURED_SECONDS} s", flush=True)
    with contextlib.ExitStack() as stack:
        dumps = {
            Daemon(stack, scratch / "idle" / backend / path.stem, backend, path, flags): path
            for path, flags in rows
            for backend in ("nft", "legacy")
        }
        send_for(_SETTLING_SECONDS, list(dumps))
        started = [daemon.cpu_seconds() for daemon in dumps]
        send_for(_MEASURED_SECONDS, list(dumps))
        used = [daemon.cpu_seconds() - before for daemon, before in zip(dumps, started, strict=True)]
        for (daemon, path), seconds in zip(dumps.items(), used, strict=True):
            case = f"{daemon.backend}, {path.stem}"
            a_minute, save = seconds * 60 / _MEASURED_SECONDS, daemon.save_cpu_seconds()
            what = f"{case}: CPU in a minute, {a_minute:.3f} s, over one iptables-save -c, {save:.3f} s"
            targets.at_most(what, a_minute / save, _SAVES_A_MINUTE[daemon.backend])
            rules = sum(len(chain.rules) for table in read_file(path).tables for chain in table.chains.values())
            hold_memory(targets, case, daemon, rules)
