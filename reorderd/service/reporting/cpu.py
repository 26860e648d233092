"""The CPU time that the order saves the kernel, beside what the daemon itself takes."""

import resource
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

SECONDS_PER_EVALUATION = {"legacy": 5e-9, "nft": 26e-9}
"""For a simple rule that does not match, as measured in docs/performance.md."""
_RECENT_SECONDS = 600.0
_SAMPLE_SECONDS = 10.0


class CpuTimes(NamedTuple):
    seconds: float = 0.0
    """The time that the others cover."""
    saved: float = 0.0
    """Estimated, against the original order."""
    possible: float = 0.0
    """The same for the proposed order."""
    used: float = 0.0

    def since(self, earlier: "CpuTimes") -> "CpuTimes":
        return CpuTimes(*(now - then for now, then in zip(self, earlier, strict=True)))


class CpuBalance(NamedTuple):
    total: CpuTimes = CpuTimes()
    recent: CpuTimes = CpuTimes()


def own_cpu_seconds() -> float:
    """Return the CPU time of this process, with that of the commands that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


class CpuMeter:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._started = clock, clock()
        self._saved = self._possible = 0.0
        self._evaluations: dict[str, dict[str, float]] = {}
        self._samples: deque[CpuTimes] = deque()

    def read(self, backend: str, evaluations: Mapping[str, Mapping[str, float]]) -> CpuBalance:
        """Bring the balance up to date from each table's running totals, by order. Tables may come and go."""
        price = SECONDS_PER_EVALUATION.get(backend, 0.0)
        for label, totals in evaluations.items():
            new = {order: total - self._evaluations.get(label, {}).get(order, 0.0) for order, total in totals.items()}
            self._saved += (new["original"] - new["live"]) * price
            self._possible += (new["original"] - new["proposed"]) * price
        self._evaluations = {label: dict(totals) for label, totals in evaluations.items()}
        total = CpuTimes(self._clock() - self._started, self._saved, self._possible, own_cpu_seconds())
        samples = self._samples
        if not samples or total.seconds - samples[-1].seconds >= _SAMPLE_SECONDS:
            samples.append(total)
        while len(samples) > 1 and total.seconds - samples[1].seconds >= _RECENT_SECONDS:
            samples.popleft()
        return CpuBalance(total, total.since(samples[0]))
