"""Real daemons, each in its own namespace.

Packets go to 127.0.0.1 alone, whatever the rules name.
"""

import contextlib
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

from benchmarks.measuring import Targets, usage_of
from benchmarks.namespace import Namespace
from reorderd.rules.dumps.reader import read_file

_PACKETS_PER_SECOND = 200
_BASE_MEGABYTES, _KILOBYTES_PER_RULE = 60, 3.5
_SAVES_A_MINUTE = {"nft": 3, "legacy": 10}  # iptables-legacy-save takes a seventh of the time of nft's.
_DESTINATION = ("127.0.0.1", 5000)


class Daemon(Namespace):
    def __init__(self, stack: contextlib.ExitStack, home: Path, backend: str, dump: Path, flags: Sequence[str]) -> None:
        home.mkdir(parents=True)
        super().__init__(stack, home)
        self.backend, self.dump = backend, dump
        subprocess.run([f"iptables-{backend}-restore", "-c", dump], check=True)
        self._socket = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._socket.bind(_DESTINATION)  # Never read. It is there so that no ICMP reply is sent.
        self.log = home / "log"
        command = [sys.executable, "-m", "reorderd", "run", "--config", os.devnull, "--state-dir", home / "state"]
        with self.log.open("w") as log:
            self._process = subprocess.Popen([*command, *flags], stdout=log, stderr=log)
        stack.callback(self._process.wait)
        stack.callback(self._process.kill)

    def send(self) -> None:
        with contextlib.suppress(PermissionError):  # The rules may drop it on its way out.
            self._socket.sendto(b"x", _DESTINATION)

    def cpu_seconds(self) -> float:
        """With its children."""
        fields = self._about("stat").rpartition(")")[2].split()
        children = (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
        # As clock_getcpuclockid(3) makes it. The ticks in /proc are too coarse for a few polls.
        return time.clock_gettime(~self._process.pid << 3 | 2) + children

    def save_cpu_seconds(self) -> float:
        """Measure one `iptables-save -c` of its rules, the least that a script which reads the counters would take."""
        self.enter()
        return median(usage_of(f"iptables-{self.backend}-save", "-c").cpu_seconds for _ in range(5))

    def megabytes(self, *, peak: bool = False) -> float:
        """Resident."""
        return int(re.findall(rf"Vm{'HWM' if peak else 'RSS'}:\s*(\d+)", self._about("status"))[0]) * 1024 / 1e6

    def _about(self, what: str) -> str:
        if self._process.poll() is not None:
            raise RuntimeError(f"a daemon has ended:\n{self.log.read_text()}")
        return Path(f"/proc/{self._process.pid}/{what}").read_text()


def send_for(seconds: float, daemons: Sequence[Daemon], until: Callable[[], bool] = lambda: False) -> bool:
    """Returns whether `until` came true."""
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        if until():
            return True
        for daemon in daemons:
            for _ in range(_PACKETS_PER_SECOND // 10):
                daemon.send()
        time.sleep(0.1)
    return False


def hold_memory(targets: Targets, what: str, daemon: Daemon, rules: int) -> None:
    """Hold a daemon to a fixed amount for Python and its libraries, and an amount for each rule."""
    limit = _BASE_MEGABYTES + rules * _KILOBYTES_PER_RULE / 1000
    targets.at_most(f"{what}: resident MB, with {rules:,} rules", daemon.megabytes(), round(limit))


def hold_settled(targets: Targets, daemon: Daemon, cpu_share: float) -> None:
    """Hold its share of one core against iptables-save, and its memory against the number of rules."""
    case, save = f"settled on {daemon.backend}, {daemon.dump.stem}", daemon.save_cpu_seconds()
    what = f"{case}: CPU in a minute, {60 * cpu_share:.3f} s, over one iptables-save -c, {save:.3f} s"
    targets.at_most(what, 60 * cpu_share / save, _SAVES_A_MINUTE[daemon.backend])
    chains = (chain for table in read_file(daemon.dump).tables for chain in table.chains.values())
    hold_memory(targets, case, daemon, sum(len(chain.rules) for chain in chains))
