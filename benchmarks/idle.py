"""The CPU that a settled daemon takes with default settings, against an earlier release's on the same rules.

All the daemons run side by side, each in its own namespace.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import rulesets
from benchmarks.daemons import THIS_TREE, Daemon, send_for, unpack_release
from benchmarks.index.lists import planned
from benchmarks.measuring import Targets
from reorderd.demo import blocklist
from reorderd.demo.firewall import as_dump

RELEASE = "e8691a5"
_SETTLING_SECONDS = 75
_MEASURED_SECONDS = 180  # A whole number of polls, at the quick pace and at the settled one.


class Row(NamedTuple):
    what: str
    dump: Path
    limit: float
    flags: Sequence[str] = ()
    """For this tree's `reorderd run`."""
    indexed_dump: Path | None = None
    """What this tree's daemon gets in place of `dump`."""


def rows(scratch: Path, dump: Path | None) -> list[Row]:
    dump = dump or rulesets.write(scratch, "specific", 5000)
    flat, indexed = scratch / "idle-flat.rules", scratch / "idle-indexed.rules"
    flat.write_text(as_dump(blocklist.specs(blocklist.prefixes(10_000))))
    indexed.write_text(planned(flat.read_text(), "INPUT")[1])
    return [Row(dump.stem, dump, 0.25), Row("10,000 indexed prefixes", flat, 0.5, ("--index", "INPUT"), indexed)]


def run(targets: Targets, scratch: Path, dump: Path | None = None) -> None:
    """`dump` holds IPv4 rules. Without one, 5,000 rules are generated."""
    home = scratch / "idle"
    if not (release := unpack_release(RELEASE, scratch)):
        return
    cases = [(row, backend) for row in rows(scratch, dump) for backend in ("nft", "legacy")]
    print(f"  {_SETTLING_SECONDS} s to settle, then {_MEASURED_SECONDS} s", flush=True)
    with contextlib.ExitStack() as stack:
        daemons: list[Daemon] = []
        for row, backend in cases:
            sides = (THIS_TREE, row.indexed_dump or row.dump, row.flags), (release, row.dump, ())
            for tree, rules, flags in sides:
                daemons.append(Daemon(stack, home / str(len(daemons)), tree, backend, rules, flags))
        send_for(_SETTLING_SECONDS, daemons)
        started = [daemon.cpu_seconds() for daemon in daemons]
        send_for(_MEASURED_SECONDS, daemons)
        used = [daemon.cpu_seconds() - before for daemon, before in zip(daemons, started, strict=True)]
    for (row, backend), now, then in zip(cases, used[::2], used[1::2], strict=True):
        what = f"CPU of a settled daemon, {row.what} on {backend}, {now:.3f} s, over release {RELEASE}'s, {then:.3f} s"
        targets.at_most(what, now / then, row.limit)
