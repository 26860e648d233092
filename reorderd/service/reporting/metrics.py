"""The Prometheus metrics, made from the latest report."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from reorderd import __version__
from reorderd.planning.planner import SKIP_KINDS
from reorderd.service.reporting.cpu import SECONDS_PER_EVALUATION
from reorderd.service.reporting.report import (
    COMMIT_RESULTS,
    DURATION_BUCKETS,
    HOLD_KINDS,
    ORDERS,
    UNCOUNTED_KINDS,
    Costs,
    Durations,
    Report,
)
from reorderd.text import printable

_TABLE = ("family", "table")
_CHAIN = (*_TABLE, "chain")
Labels = tuple[str, ...]
Rows = dict[Labels, float]


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily], name: str, description: str, labels: Labels, rows: Rows
) -> Metric:
    family = kind(f"reorderd_{name}", description, labels=labels)
    for values, number in rows.items():
        family.add_metric([printable(value) for value in values], number)
    return family


_gauge, _counter = partial(_family, GaugeMetricFamily), partial(_family, CounterMetricFamily)


def _histogram(name: str, description: str, durations: Durations) -> Metric:
    buckets = list(zip([*map(str, DURATION_BUCKETS), "+Inf"], durations.counts, strict=True))
    return HistogramMetricFamily(f"reorderd_{name}", description, buckets, durations.seconds)


class ReportCollector(Collector):
    def __init__(self, latest: Callable[[], Report]) -> None:
        self._latest = latest

    def collect(self) -> Iterator[Metric]:
        report = self._latest()
        yield from _chain_metrics(report)
        yield from _table_metrics(report)
        yield from _daemon_metrics(report)


def _cost_metrics(prefix: str, scope: str, labels: Labels, costs: dict[Labels, Costs]) -> Iterator[Metric]:
    yield _gauge(
        f"{prefix}rule_evaluations_per_packet",
        f"Rules tested per recent packet in the {scope}, for each order.",
        (*labels, "order"),
        {(*key, order): cost.per_packet(order) for key, cost in costs.items() for order in ORDERS},
    )
    yield _counter(
        f"{prefix}packets",
        f"Packets that entered the {scope}.",
        labels,
        {key: cost.packets for key, cost in costs.items()},
    )
    for order in ORDERS:
        yield _counter(
            f"{prefix}{'' if order == 'live' else order + '_'}access_cost",
            f"Rule evaluations in the {scope}, in the {order} order.",
            labels,
            {key: cost.evaluations[order] for key, cost in costs.items()},
        )


def _chain_metrics(report: Report) -> Iterator[Metric]:
    chains = {
        (table.family, table.name, name): chain
        for table in report.tables.values()
        for name, chain in table.chains.items()
    }
    yield from _cost_metrics("", "chain", _CHAIN, dict(chains.items()))
    swaps: Rows = {key: chain.swaps for key, chain in chains.items()}
    yield _counter("exchange_cost", "Swaps of neighbouring rules that the commits amount to.", _CHAIN, swaps)
    yield _counter("moves", "Rules moved past others.", _CHAIN, {key: chain.moves for key, chain in chains.items()})
    yield _gauge("rules", "Rules in the chain.", _CHAIN, {key: chain.rules for key, chain in chains.items()})
    indexes = {key: chain.index for key, chain in chains.items() if chain.index}
    for name, description, part in (
        ("index_guards", "Guard chains in the chain's index.", "guards"),
        ("index_rules", "Rules that stand behind guards.", "indexed_rules"),
        ("index_depth", "The most guard chains on one path.", "depth"),
    ):
        yield _gauge(name, description, _CHAIN, {key: getattr(index, part) for key, index in indexes.items()})
    worst: Rows = {key: chain.index.worst_case if chain.index else chain.rules for key, chain in chains.items()}
    yield _gauge("worst_case_evaluations", "The most of its rules and guards that any packet meets.", _CHAIN, worst)
    shares: Rows = {
        (table.family, table.name, chain, label): share
        for table in report.tables.values()
        for chain, label, share in table.top_rules
    }
    yield _gauge("rule_hit_ratio", "A busy rule's share of its table's recent hits.", (*_CHAIN, "comment"), shares)


def _table_metrics(report: Report) -> Iterator[Metric]:
    tables = {(table.family, table.name): table for table in report.tables.values()}
    yield from _cost_metrics("table_", "table", _TABLE, dict(tables.items()))
    skipped: Rows = {}
    for key, table in tables.items():
        kinds = Counter(skip.kind for skip in table.skipped.values())
        skipped |= {(*key, kind): kinds[kind] for kind in SKIP_KINDS}
    yield _gauge("skipped_chains", "Chains that are left alone.", (*_TABLE, "reason"), skipped)
    faults: Rows = {(*key, fault.chain, fault.kind): 1 for key, table in tables.items() for fault in table.faults}
    description = "1 while packets may get other verdicts than the administrator's own chain would give them."
    yield _gauge("chain_faults", description, (*_CHAIN, "reason"), faults)
    lag: Rows = {(*key, chain): seconds for key, table in tables.items() for chain, seconds in table.lag.items()}
    yield _gauge("index_lag_seconds", "How long the chain's index has been out of date.", _CHAIN, lag)
    held: Rows = {(*key, kind): kind in table.holds for key, table in tables.items() for kind in HOLD_KINDS}
    yield _gauge("commits_held", "1 while commits are held back for this reason.", (*_TABLE, "reason"), held)
    uncounted: Rows = {
        (*key, kind): sum(chain.kind == kind for chain in table.uncounted.values())
        for key, table in tables.items()
        for kind in UNCOUNTED_KINDS
    }
    description = "Chains whose policy counter is missing or was reset, so that packets fall through uncounted."
    yield _gauge("unknown_policy_counters", description, (*_TABLE, "reason"), uncounted)
    dead: Rows = {
        (*key, level): table.dead_rules[level] for key, table in tables.items() for level in ("error", "warning")
    }
    yield _gauge("dead_rules", "Rules that were added since the start and can never match.", (*_TABLE, "level"), dead)
    unknown: Rows = {key: table.not_understood for key, table in tables.items()}
    yield _gauge("rules_not_understood", "Rules that hold something unknown.", _TABLE, unknown)
    spacing: Rows = {key: table.commit_spacing for key, table in tables.items()}
    yield _gauge("commit_spacing_seconds", "The least time between two commits.", _TABLE, spacing)
    last: Rows = {key: table.last_commit or 0 for key, table in tables.items()}
    yield _gauge("last_commit_timestamp_seconds", "When the table was last reordered, or 0.", _TABLE, last)


def _daemon_metrics(report: Report) -> Iterator[Metric]:
    commits: Rows = {(result,): report.commits[result] for result in COMMIT_RESULTS}
    yield _counter("commits", "Attempts to commit.", ("result",), commits)
    yield _counter("polls", "Polls.", ("result",), {(result,): report.polls[result] for result in ("success", "error")})
    yield _counter("conflicts", "Plans that another writer overtook.", (), {(): report.commits["conflict"]})
    yield _counter("lock_timeouts", "Waits for a lock that timed out.", (), {(): report.lock_timeouts})
    yield _counter("undos", "Times that somebody undid a committed order.", (), {(): report.undos})
    yield _counter("cpu_seconds", "CPU time of the daemon and the commands it ran.", (), {(): report.cpu.total.used})
    yield _histogram("poll_duration_seconds", "Time for a poll, with its commits.", report.poll_durations)
    yield _histogram("commit_duration_seconds", "Time to verify, record and commit.", report.commit_durations)
    last_poll: Rows = {(): report.last_good_poll or 0}
    yield _gauge("last_successful_poll_timestamp_seconds", "When every table was last read, or 0.", (), last_poll)
    yield _gauge("poll_interval_seconds", "The time from the last poll to the next.", (), {(): report.interval})
    saved: Rows = {(): report.cpu.total.saved}
    yield _gauge("estimated_cpu_saved_seconds", "CPU time that the live order has saved the kernel.", (), saved)
    price: Rows = {(): SECONDS_PER_EVALUATION.get(report.backend, 0.0)}
    description = "The CPU time that one rule evaluation is taken to cost."
    yield _gauge("estimated_rule_evaluation_seconds", description, (), price)
    is_current: Rows = {(): report.config_is_current}
    yield _gauge("config_last_reload_successful", "0 if the config on disk was refused.", (), is_current)
    build: Rows = {(__version__, report.backend, report.mode, report.algorithm): 1}
    yield _gauge("build_info", "The version and how it runs.", ("version", "backend", "mode", "algorithm"), build)
