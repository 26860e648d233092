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
    def __init__(self) -> None:
        self.met = self.missed = 0

    def at_most(self, what: str, value: float, limit: float) -> None:
        self._note(what, value, f"at most {limit:g}", value <= limit)

    def at_least(self, what: str, value: float, limit: float) -> None:
        self._note(what, value, f"at least {limit:g}", value >= limit)

    def _note(self, what: str, value: float, target: str, met: bool) -> None:
        self.met += met
        self.missed += not met
        print(f"  {'ok    ' if met else 'MISSED'} {what}: {value:.4g} (target: {target})", flush=True)
