"""What an index that hides RETURN rules does to the time of somebody else's `iptables -A ... -j CHAIN`.

nf_tables then validates the table, and older kernels walk a chain once for every path to it. As root,
`python -m benchmarks.validation 6.1` plans here and measures in a guest. Without a version it measures this kernel.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import Targets
from reorderd.demo.namespace import enter_new_namespace

_SCRIPTS = Path(__file__).parent.parent / "scripts"
_LISTED, _CALLERS, _ROUNDS = 10_000, (4, 16), 9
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


def _seconds(*arguments: str) -> float:
    started = time.perf_counter()
    subprocess.run(["iptables-nft", *arguments], check=True)
    return time.perf_counter() - started


def _append_times(path: Path) -> list[float]:
    """For each number of callers, the new one included. The least time is the one that other work disturbed least."""
    subprocess.run(["iptables-nft-restore", path], check=True)
    times, present = [], 1
    for callers in _CALLERS:
        for number in range(present, callers - 1):
            _seconds("-A", "INPUT", "-i", f"eth{number}", "-j", "LIST")
        present, rounds = callers - 1, []
        for _ in range(_ROUNDS):
            rounds.append(_seconds("-A", "INPUT", "-i", "new", "-j", "LIST"))
            _seconds("-D", "INPUT", str(callers))
        times.append(min(rounds))
    return times


def _measure(scratch: Path) -> int:
    targets = Targets()
    with tempfile.TemporaryDirectory() as directory:
        enter_new_namespace(Path(directory))
        for behind in _BEHIND:
            flat, indexed = (_append_times(scratch / f"{behind}.{form}") for form in ("flat", "indexed"))
            for callers, before, after in zip(_CALLERS, flat, indexed, strict=True):
                what = f"{behind} behind, {callers} callers: {after * 1e3:.0f} ms over the flat {before * 1e3:.0f} ms"
                targets.at_most(what, after / before, 3)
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
