import subprocess
import sys
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a small process starts and measures the command.
_MEASURER = """
import os, sys, time
started = time.perf_counter()
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ,
                        file_actions=[(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)])
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
sys.exit(bool(status))
"""


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def usage_of(*command: object) -> Usage:
    measurer = [sys.executable, "-S", "-c", _MEASURER, *map(str, command)]
    done = subprocess.run(measurer, stdout=subprocess.PIPE, text=True, check=True)
    return Usage(*map(float, done.stdout.split()))


def report(what: str, value: float) -> None:
    """A figure that has no target."""
    print(f"         {what}: {value:.4g}", flush=True)


class Targets:
    """Prints each figure beside its target, and counts the outcomes.

    A miss fails the run, unless `open_because` gives the measured cause of a target that is known to be out of reach.
    """

    def __init__(self) -> None:
        self.met = self.open = self.missed = 0

    def at_most(self, what: str, value: float, limit: float, *, open_because: str = "") -> None:
        self._note(f"{what}: {value:.4g} (target: at most {limit:g})", value <= limit, open_because)

    def at_least(self, what: str, value: float, limit: float, *, open_because: str = "") -> None:
        self._note(f"{what}: {value:.4g} (target: at least {limit:g})", value >= limit, open_because)

    def _note(self, result: str, met: bool, open_because: str) -> None:
        if met:
            self.met += 1
            print(f"  ok     {result}", flush=True)
        elif open_because:
            self.open += 1
            print(f"  OPEN   {result}\n         cause: {open_because}", flush=True)
        else:
            self.missed += 1
            print(f"  MISSED {result}", flush=True)
