"""What an index that hides RETURN rules does to the time of somebody else's `iptables -A ... -j CHAIN`.

nf_tables then validates the table, and older kernels walk a chain once for every path to it. As root,
`python -m benchmarks.validation 6.1` plans here and measures in a guest. Without a version it measures this kernel.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.measuring import Targets
from benchmarks.namespace import Namespace

_SCRIPTS = Path(__file__).parent.parent / "scripts"
_LISTED, _CALLERS, _ROUNDS = 10_000, (4, 8, 16), 11
_BEHIND = (0, 10, 100, 1000)


def _write(scratch: Path) -> None:
    from benchmarks.index.lists import planned
    from reorderd.demo import blocklist

    for behind in _BEHIND:
        specs = [f"-s {network} -j RETURN" for network in blocklist.prefixes(_LISTED)]
        specs += [f"-p tcp -m tcp --dport {1000 + 2 * number} -j ACCEPT" for number in range(behind)]
        rules = "".join(f"-A LIST {spec}\n" for spec in [*specs, "-j DROP"])
        flat = f"*filter\n:INPUT ACCEPT [0:0]\n:LIST - [0:0]\n-A INPUT -i eth0 -j LIST\n{rules}COMMIT\n"
        plan, indexed = planned(flat, "LIST")
        (cost,) = (index.after for table in plan.tables for index in table.indexes)
        print(f"{behind} rules behind the list: {cost.guards} guards, {cost.per_miss:.0f} tests for a miss", flush=True)
        (scratch / f"{behind}.flat").write_text(flat)
        (scratch / f"{behind}.indexed").write_text(indexed)


class _Firewall(Namespace):
    """In a namespace of its own, since older kernels validate every table that a namespace has."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        super().__init__(stack, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        subprocess.run(["iptables-nft-restore", path], check=True)

    def seconds(self, *arguments: str) -> float:
        self.enter()
        started = time.perf_counter()
        subprocess.run(["iptables-nft", *arguments], check=True)
        return time.perf_counter() - started


def _compare(targets: Targets, scratch: Path, behind: int, stack: contextlib.ExitStack) -> None:
    """The two take turns, so that other work on the machine slows both alike."""
    pair = [_Firewall(scratch / f"{behind}.{form}", stack) for form in ("flat", "indexed")]

    def on_both(*arguments: str) -> list[float]:
        return [firewall.seconds(*arguments) for firewall in pair]

    for callers in range(2, max(_CALLERS) + 1):
        append = "-A", "INPUT", "-i", f"eth{callers}", "-j", "LIST"
        if callers in _CALLERS:
            rounds = []
            for _ in range(_ROUNDS):
                rounds.append(on_both(*append))
                on_both("-D", "INPUT", str(callers))
            flat, indexed = (median(times) * 1000 for times in zip(*rounds, strict=True))
            what = f"{behind} behind, {callers} callers: {indexed:.0f} ms over the flat list's {flat:.0f} ms"
            targets.at_most(what, median(after / before for before, after in rounds), 3)
        on_both(*append)


def _measure(scratch: Path) -> int:
    targets = Targets()
    for behind in _BEHIND:
        with contextlib.ExitStack() as stack:
            _compare(targets, scratch, behind, stack)
    return int(targets.missed > 0)


def _script(name: str, argument: str) -> str:
    return subprocess.run([_SCRIPTS / name, argument], stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def main(arguments: list[str]) -> int:
    if arguments[:1] == ["--measure"]:
        return _measure(Path(arguments[1]))
    with tempfile.TemporaryDirectory() as directory:
        _write(Path(directory))
        if not arguments:
            return _measure(Path(directory))
        kernel = _script("kernel.sh", arguments[0])
        guest = [_SCRIPTS / "guest.sh", kernel, _script("accelerator.sh", kernel)]
        return subprocess.run([*guest, sys.executable, "-m", __spec__.name, "--measure", directory]).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
