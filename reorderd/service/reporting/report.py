"""What the daemon knows after a poll. The metrics and `status` read a copy, never the loop's own."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from reorderd.planning.planner import Fault, Skip
from reorderd.service.reporting.cpu import CpuBalance

ORDERS = ("original", "live", "proposed")
COMMIT_RESULTS = ("success", "conflict", "lock_timeout", "unsafe", "error")
HOLD_KINDS = ("paused", "state_reset", "limit_spacing", "state_dir", "backoff", "halted", "uncounted")
UNCOUNTED_KINDS = ("missing", "reset")
DURATION_BUCKETS = (0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0)
_LAG_WARNING_SECONDS = 45
T = TypeVar("T")


def _detached(record: T) -> T:
    """Copy a record, with lists and dicts of its own. This is several times faster than deepcopy."""
    twin = object.__new__(type(record))
    vars(twin).update(
        {name: value.copy() if isinstance(value, dict | list) else value for name, value in vars(record).items()}
    )
    return twin


@dataclass
class Durations:
    counts: list[int] = field(default_factory=lambda: [0] * (len(DURATION_BUCKETS) + 1))
    """Cumulative, as Prometheus wants them. The last is the total."""
    seconds: float = 0.0

    def observe(self, seconds: float) -> None:
        self.seconds += seconds
        for at, bound in enumerate((*DURATION_BUCKETS, seconds)):
            self.counts[at] += seconds <= bound


class Uncounted(NamedTuple):
    """Why the packets that fall through a built-in chain are unknown."""

    kind: str
    cause: str
    remedy: str
    bounded: bool
    """Whether the figures include the most that there can have been."""

    @property
    def reason(self) -> str:
        return f"{self.cause}, so the packets that fall through it are unknown"


class IndexReport(NamedTuple):
    guards: int
    indexed_rules: int
    depth: int
    worst_case: int


class IndexCosts(NamedTuple):
    """What replaces a flat chain's figures. None where those hold."""

    fresh: float | None = None
    """The evaluations of the last poll, by the counters of the rules and the guards."""
    live: float | None = None
    """For each recent packet, as is `proposed`."""
    proposed: float | None = None


class UnusedGuards(NamedTuple):
    """The guard chains of a table that nothing leads to."""

    chains: int
    seconds_left: float
    """Until the last of them may be removed."""


def _per_order() -> dict[str, float]:
    return dict.fromkeys(ORDERS, 0.0)


@dataclass
class Costs:
    recent_packets: float = 0.0
    """Decayed, as is `recent_evaluations`."""
    recent_evaluations: dict[str, float] = field(default_factory=_per_order)
    packets: float = 0.0
    """Since the daemon started, as is `evaluations`."""
    evaluations: dict[str, float] = field(default_factory=_per_order)

    def per_packet(self, order: str) -> float:
        return self.recent_evaluations[order] / self.recent_packets if self.recent_packets else 0.0


@dataclass
class ChainReport(Costs):
    rules: int = 0
    moves: int = 0
    swaps: int = 0
    index: IndexReport | None = None
    index_note: str | None = None
    """Why it has no index though it is named, or the reverse."""


@dataclass
class TableReport(Costs):
    family: str = ""
    name: str = ""
    chains: dict[str, ChainReport] = field(default_factory=dict)
    skipped: dict[str, Skip] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    lag: dict[str, float] = field(default_factory=dict)
    """For each chain whose index has yet to take in a change, the seconds that it has waited."""
    unused_guards: UnusedGuards | None = None
    holds: dict[str, str] = field(default_factory=dict)
    """What holds commits back, by kind."""
    uncounted: dict[str, Uncounted] = field(default_factory=dict)
    not_understood: int = 0
    dead_rules: Counter[str] = field(default_factory=Counter)
    """Those that have joined a chain and can never match, by lint's level."""
    commit_spacing: float = 0.0
    last_commit: float | None = None
    top_rules: list[tuple[str, str, float]] = field(default_factory=list)
    """Chain, comment, and share of the table's hits."""
    error: str | None = None

    def lag_warnings(self) -> list[str]:
        return [
            f"{self.family} {self.name} {chain}: reorderd cannot keep up, and its index has been out of date for over "
            f"{_LAG_WARNING_SECONDS} s. New rules act as usual, but each packet is tested against all of them. If this "
            "lasts, look in the log for what stops the commits, or add your rules in batches with iptables-restore"
            for chain, seconds in self.lag.items()
            if seconds > _LAG_WARNING_SECONDS
        ]


@dataclass
class Report:
    backend: str
    mode: str
    algorithm: str
    interval: float
    """The seconds until the next poll."""
    started: float
    note: str | None = None
    warnings: list[str] = field(default_factory=list)
    """About the config."""
    tables: dict[str, TableReport] = field(default_factory=dict)
    commits: Counter[str] = field(default_factory=Counter)
    polls: Counter[str] = field(default_factory=Counter)
    lock_timeouts: int = 0
    undos: int = 0
    config_is_current: bool = True
    last_good_poll: float | None = None
    poll_durations: Durations = field(default_factory=Durations)
    commit_durations: Durations = field(default_factory=Durations)
    cpu: CpuBalance = field(default_factory=CpuBalance)

    def frozen(self) -> "Report":
        twin = _detached(self)
        twin.poll_durations, twin.commit_durations = _detached(self.poll_durations), _detached(self.commit_durations)
        twin.tables = {label: _detached(table) for label, table in self.tables.items()}
        for table in twin.tables.values():
            table.chains = {name: _detached(chain) for name, chain in table.chains.items()}
        return twin

    def per_packet(self, order: str) -> float:
        packets = sum(table.recent_packets for table in self.tables.values())
        return sum(table.recent_evaluations[order] for table in self.tables.values()) / packets if packets else 0.0
